# Prometheus rules for workers that are scraped under the job name "streambma". See docs/how-to/operations.md.
groups:
  - name: streambma
    rules:
      - alert: StreambmaWorkerDown
        expr: up{job="streambma"} == 0
        for: 2m
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its last log line gives the cause."
      - alert: StreambmaFallingBehind
        expr: streambma_lag > 10000 and deriv(streambma_lag[10m]) > 0
        for: 10m
        annotations:
          summary: "Lag keeps growing on {{ $labels.topic }}, partition {{ $labels.partition }}."
      - alert: StreambmaCheckpointOverdue
        expr: streambma_checkpoint_age_seconds > 60
        for: 2m
        annotations:
          summary: "Work on {{ $labels.topic }}, partition {{ $labels.partition }}, has not been stored."
      - alert: StreambmaAlertOpen
        expr: max by (kind, severity) (streambma_open_alerts) > 0
        annotations:
          summary: "The alert {{ $labels.kind }} is open. `streambma status` shows it."
      - alert: StreambmaRowsLost
        expr: streambma_lost_offsets_total > 0
        annotations:
          summary: "Retention deleted records before {{ $labels.instance }} read them."
