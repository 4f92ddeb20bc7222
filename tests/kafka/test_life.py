"""Ordinary events in a pipeline's long life, with real workers: its figures are right, or it says that they are not."""

import json
import signal
import time

import pandas as pd
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewPartitions
from numpy.testing import assert_allclose
from typer import Exit

from streambma import OnlineBMA
from streambma.cli.status import status as print_status
from streambma.kafka.admin.replay import replay
from streambma.kafka.admin.sender import Sender
from streambma.kafka.scan import Scanner
from streambma.kafka.topics import Topics
from support.commands import streambma
from support.oracle import figures, simulate, sloped
from support.pipeline import JSON, SMALL, UNTRIMMED, caveats

pytestmark = pytest.mark.kafka

LINE = {"formula": "y ~ x"}
BY_ID = {"records": {"id": "id"}}


@pytest.fixture
def status(pipeline, capsys):
    """The status and the exit code."""

    def look():
        capsys.readouterr()
        with pytest.raises(Exit) as ended:
            print_status(pipeline.path, as_json=True)
        return json.loads(capsys.readouterr().out)["status"], ended.value.exit_code

    return look


def produce_by_id(pipeline, rows, partitioner="consistent_random"):
    """By default as confluent-kafka's producer does."""
    producer = Producer({"bootstrap.servers": pipeline.address, "partitioner": partitioner})
    for row in rows:
        producer.produce(pipeline.topic, json.dumps(row), str(row["id"]))
    assert producer.flush(60) == 0


def wait_for(pipeline, condition):
    return pipeline.wait_until(lambda: next(filter(condition, pipeline.read("posteriors")), None))


def test_a_message_stamped_ahead_moves_no_clock(pipeline, status):
    now = round(1000 * time.time())
    pipeline.configure(LINE | {"half_life": 300}, JSON)
    pipeline.produce(sloped(1, 4500), timestamp=now)
    pipeline.produce(sloped(1, 1), timestamp=now + 55 * 60_000)
    pipeline.start_worker()
    assert pipeline.wait_for_rows(4501)["effective_n"] == pytest.approx(4501)
    pipeline.produce(sloped(1, 4500, 1), timestamp=now + 3000)
    assert pipeline.wait_for_rows(9001)["effective_n"] == pytest.approx(4500 + 4501 * 0.5 ** (3 / 300))
    assert status() == ("ok", 0)


def test_records_count_once_under_two_producers_or_a_critical_alert_says_not(pipeline, status, tmp_path):
    rows, path = sloped(1, 900, id=range(900)), tmp_path / "rows.csv"
    pd.DataFrame(rows).to_csv(path, index=False)
    pipeline.configure(LINE, JSON | {"partitions": 3}, **BY_ID)
    pipeline.start_worker()
    produce_by_id(pipeline, rows)
    streambma("send", pipeline.path, path)
    update = wait_for(pipeline, lambda own: own["n"] + own["repeats"] >= 1800)
    assert (update["n"], update["repeats"], caveats(update), status()) == (900, 900, {}, ("ok", 0))

    produce_by_id(pipeline, rows, "murmur2")
    assert (
        "counts twice"
        in caveats(wait_for(pipeline, lambda own: own["n"] + own["repeats"] == 2700))["misplaced_records"]
    )
    alerts = pipeline.wait_until(lambda: [own for own in pipeline.read("alerts") if own["severity"] == "critical"])
    assert ([own["kind"] for own in alerts], status()) == (["misplaced_records"], ("critical", 3))


def test_records_that_come_again_after_partitions_were_added(pipeline, status):
    rows = sloped(1, 3000, id=range(3000))
    pipeline.write_config(LINE, JSON | {"partitions": 2}, **BY_ID)
    Topics(pipeline.config).ensure_inputs()
    produce_by_id(pipeline, rows, "murmur2")
    replay(pipeline.config, None, None, id)
    admin = AdminClient({"bootstrap.servers": pipeline.address})
    admin.create_partitions([NewPartitions(pipeline.topic, 4)])[pipeline.topic].result()
    while (sender := Sender(pipeline.config)).partitions < 4:
        time.sleep(0.05)
    assert "its first 2 partition(s)" in sender.follow_topic()
    produce_by_id(pipeline, rows, "murmur2")
    pipeline.start_worker()
    assert "misplaced_records" in caveats(wait_for(pipeline, lambda own: own["n"] + own["repeats"] == 6000))
    assert status() == ("critical", 3)


@pytest.mark.parametrize("partitioner", ["murmur2", "consistent", "fnv1a", "random"])
def test_send_deals_keys_as_the_topic_s_producer_has(pipeline, partitioner):
    pipeline.write_config(LINE, JSON | {"partitions": 5}, **BY_ID)
    sender = Sender(pipeline.config)
    produce_by_id(pipeline, sloped(1, 200, id=range(200)), partitioner)
    line = sender.follow_topic()
    if partitioner == "random":
        assert "may count twice" in line
        return
    with Scanner(pipeline.config) as scanner:
        homes = {own.key: at for at in range(5) for own in scanner.read(pipeline.topic, at, 0)}
    assert (line, {key: sender.partitioner.of(key) for key in homes}) == (None, homes)


def test_junk_levels_on_many_partitions_keep_to_the_limit(pipeline, status):
    frame = pd.DataFrame(sloped(1, 6000, g=[f"junk {at % 24} {at % 2400}" for at in range(6000)]))
    model = {"formula": "y ~ x + g", "open_factors": ["g"]}
    pipeline.configure(model, JSON | {"partitions": 24})
    for partition in range(24):
        pipeline.produce(frame[partition::24].to_dict("records"), partition)
    pipeline.start_worker()
    update = pipeline.wait_for_rows(6000)
    # Two partitions have filled the 200 levels of a factor, with 100 each.
    assert (len(update["coefficients"]), update["n"], update["rejected"]) == (201, 500, 5500)
    assert "too_many_levels" in caveats(update)
    assert status()[0] != "ok"


def test_a_frozen_worker_that_wakes_publishes_no_update_that_has_been_overtaken(pipeline):
    rows = sloped(1, 10_500)
    pipeline.configure(LINE, JSON | {"update_interval": 2, "checkpoint_interval": 0})
    pipeline.produce(rows[:1000])
    frozen = pipeline.start_worker()
    pipeline.wait_for_rows(1000)
    pipeline.produce(rows[1000:2000])
    # The update for 2,000 rows now waits for its interval.
    time.sleep(1)
    frozen.send_signal(signal.SIGSTOP)
    pipeline.produce(rows[2000:10_000])
    pipeline.start_worker()
    pipeline.wait_for_rows(10_000)
    frozen.send_signal(signal.SIGCONT)
    pipeline.produce(rows[10_000:])
    pipeline.wait_for_rows(10_500)
    counts = [update["n"] for update in pipeline.read("posteriors")]
    assert counts == sorted(counts)


def test_a_quiet_feed_writes_little_and_hears_of_a_new_prior(pipeline):
    frame = simulate("binomial", 9810)
    pipeline.configure(SMALL, {"format": "json", "checkpoint_interval": 0}, window={"idle_seconds": 0.1})
    rows = frame.to_dict("records")
    pipeline.produce(rows[:9800])
    worker = pipeline.start_worker(command=UNTRIMMED)
    pipeline.wait_for_rows(9800)
    pipeline.wait_until_stored()
    since = pipeline.offsets()
    for count in range(9800, 9810):
        pipeline.produce([rows[count]])
        old = pipeline.wait_for_rows(count + 1)
    worker.terminate()
    assert worker.wait(30) == 0
    assert pipeline.bytes_written(since).total() < 100_000

    pipeline.write_config(SMALL | {"prior": "g"}, {"format": "json"})
    pipeline.start_worker()
    new = wait_for(pipeline, lambda own: own["prior"] != old["prior"])
    assert_allclose(figures(new), figures(OnlineBMA(**SMALL, prior="g").update(frame).posterior()), atol=1e-4)


def test_rows_that_were_deleted_unread_leave_a_lasting_caveat(pipeline, status):
    pipeline.write_config(LINE, JSON | {"on_lost_rows": "skip"})
    Topics(pipeline.config).ensure_inputs()
    pipeline.produce(sloped(1, 1400))
    replay(pipeline.config, None, "100", id)
    pipeline.delete_records(1300)
    pipeline.start_worker()
    assert "lack 1,200 offsets" in caveats(pipeline.wait_for_rows(200))["rows_lost"]
    pipeline.produce(sloped(1, 100))
    assert "lack 1,200 offsets" in caveats(pipeline.wait_for_rows(300))["rows_lost"]
    assert status() == ("critical", 3)

    for number, start in enumerate([None, "2020-01-01", "1300"]):
        (update,) = replay(pipeline.config.changed(name=f"{pipeline.name}-{number}"), start, None, id)
        assert (update["n"], "lack 1,300 offsets" in caveats(update).get("rows_lost", "")) == (200, start != "1300")


def test_a_new_pipeline_on_a_topic_that_has_lost_its_start_says_so(pipeline, status):
    pipeline.configure(LINE, JSON)
    pipeline.produce(sloped(1, 300))
    pipeline.delete_records(200)
    pipeline.start_worker()
    assert "the first 200 offsets" in caveats(pipeline.wait_for_rows(100))["rows_expired"]
    assert status() == ("warning", 0)
