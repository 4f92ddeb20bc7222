# Run with: promtool test rules infra/monitoring/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: a worker that stays down, and not one that restarts
    interval: 1m
    input_series:
      - { series: 'up{job="streambma", instance="a"}', values: "1 0 0 0 0" }
      - { series: 'up{job="streambma", instance="b"}', values: "1 1 1 0 1" }
      - { series: 'up{job="other", instance="c"}', values: "0 0 0 0 0" }
    alert_rule_test:
      - alertname: StreambmaWorkerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: streambma, instance: a }
            exp_annotations: { summary: a does not answer. Its last log line gives the cause. }

  - name: a large lag that grows, and not one that is small or shrinks
    interval: 1m
    input_series:
      - { series: 'streambma_lag{topic="t", partition="0"}', values: "20000+1000x15" }
      - { series: 'streambma_lag{topic="t", partition="1"}', values: "900000-1000x15" }
      - { series: 'streambma_lag{topic="t", partition="2"}', values: "0+10x15" }
    alert_rule_test:
      - { alertname: StreambmaFallingBehind, eval_time: 5m, exp_alerts: [] }
      - alertname: StreambmaFallingBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: { topic: t, partition: "0" }
            exp_annotations: { summary: "Lag keeps growing on t, partition 0." }

  - name: work that stays unstored, and not the wait of a failover
    interval: 1m
    input_series:
      - { series: 'streambma_checkpoint_age_seconds{topic="t", partition="0"}', values: "1+60x4" }
      - { series: 'streambma_checkpoint_age_seconds{topic="t", partition="1"}', values: "0 1 1 70 1" }
    alert_rule_test:
      - alertname: StreambmaCheckpointOverdue
        eval_time: 3m
        exp_alerts:
          - exp_labels: { topic: t, partition: "0" }
            exp_annotations: { summary: "Work on t, partition 0, has not been stored." }

  - name: lost rows, at once
    interval: 1m
    input_series:
      - { series: 'streambma_lost_offsets_total{instance="a"}', values: "0 0 50" }
    alert_rule_test:
      - { alertname: StreambmaRowsLost, eval_time: 1m, exp_alerts: [] }
      - alertname: StreambmaRowsLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: a }
            exp_annotations: { summary: Retention deleted records before a read them. }

  - name: an open alert, whichever worker has it
    interval: 1m
    input_series:
      - { series: 'streambma_open_alerts{instance="a", kind="excess", severity="warning"}', values: "_ 2 stale" }
    alert_rule_test:
      - alertname: StreambmaAlertOpen
        eval_time: 1m
        exp_alerts:
          - exp_labels: { kind: excess, severity: warning }
            exp_annotations: { summary: "The alert excess is open. `streambma status` shows it." }
      - { alertname: StreambmaAlertOpen, eval_time: 2m, exp_alerts: [] }
