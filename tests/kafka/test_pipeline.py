"""Real workers on Apache Kafka."""

import json

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from streambma import OnlineBMA
from support.commands import fit_json, refusal, streambma
from support.data import CRASH_FILE, CRASH_FORMULA, CRASH_LEVELS, worst_errors
from support.oracle import simulate
from support.ordered import errors, exact, on_four_partitions
from support.pipeline import JSON, SMALL, assert_same_posterior

pytestmark = pytest.mark.kafka

CRASHES = {"formula": CRASH_FORMULA, "family": "binomial", "levels": CRASH_LEVELS}


@pytest.fixture(scope="module")
def fitted():
    levels = [f"--set=levels.{column}={json.dumps(names)}" for column, names in CRASH_LEVELS.items()]
    as_a_worker = "--passes", 1, "--batch-size", 500
    return fit_json(CRASH_FILE, "--formula", CRASH_FORMULA, "--family", "binomial", *as_a_worker, *levels)


def assert_same_update(update, expected):
    assert_same_posterior(update, expected)
    assert update["stability"] == pytest.approx(expected["stability"], abs=1e-9)


def committed(pipeline, partition=0):
    observer = Consumer({"bootstrap.servers": pipeline.address, "group.id": pipeline.name})
    (place,) = observer.committed([TopicPartition(pipeline.topic, partition)], 10)
    observer.close()
    return place.offset


def test_one_partition_gives_the_posterior_of_fit(pipeline, fitted):
    pipeline.configure(CRASHES)
    worker = pipeline.start_worker()
    streambma("send", pipeline.path, CRASH_FILE)
    final = pipeline.wait_for_rows(26217)
    assert_same_update(final, fitted)
    assert final["provisional"]
    assert final["positions"] == [{"topic": pipeline.topic, "partition": 0, "offset": 26217}]
    closed = [update["n"] for update in pipeline.read("posteriors") if not update["provisional"]]
    assert closed == list(range(500, 26001, 500))
    alerts = [(alert["kind"], *alert["terms"]) for alert in pipeline.read("alerts")]
    assert {("term_entered", "seatbelt"), ("settled",)} <= set(alerts)
    worker.terminate()
    assert worker.wait(30) == 0
    assert committed(pipeline) == 26217

    lines = streambma("tail", pipeline.path, "--json", "--no-follow").stdout.splitlines()
    assert json.loads(lines[-1]) == final
    assert "26,216 rows used, 1 rejected" in streambma("tail", pipeline.path, "--no-follow").stdout
    assert "yearVeh is missing" in streambma("tail", pipeline.path, "--topic", "rejected", "--no-follow").stdout


def test_four_partitions_and_two_workers(pipeline):
    pipeline.configure(CRASHES, JSON | {"partitions": 4})
    workers = [pipeline.start_worker() for _ in range(2)]
    pipeline.wait_until(lambda: all(f"reading {pipeline.topic}" in worker.log.read_text() for worker in workers))
    streambma("send", pipeline.path, CRASH_FILE)
    final = pipeline.wait_for_rows(26217)
    assert (final["n"], final["rejected"], len(final["positions"])) == (26216, 1, 4)
    assert worst_errors(final, "nasscds_logit_bic_factors_whole")[0] < 0.05
    assert [rejection["reason"] for rejection in pipeline.read("rejected")] == ["yearVeh is missing"]


def test_sigkill_mid_stream_changes_nothing(pipeline, fitted):
    pipeline.configure(CRASHES, {"checkpoint_interval": 0.1})
    streambma("send", pipeline.path, CRASH_FILE)
    for rows in (4000, 15000):
        worker = pipeline.start_worker()
        pipeline.wait_for_rows(rows)
        worker.kill()
        assert pipeline.read("posteriors")[-1]["n"] < 26216
    pipeline.start_worker()
    assert_same_update(pipeline.wait_for_rows(26217), fitted)
    assert [update["windows"] for update in pipeline.read("posteriors") if not update["provisional"]] == [*range(1, 53)]
    assert len(pipeline.read("rejected")) == 1


def test_a_restart_resumes_from_the_changelog_and_not_from_the_input(pipeline):
    """The state is over 1 MB, and holds an open window whose rows the input topic no longer has."""
    model = {"formula": "y ~ " + " + ".join(f"x{i}" for i in range(50)), "family": "binomial"}
    frame = simulate("binomial", 5000, slopes=[0.5, -0.5] + [0] * 48)
    pipeline.configure(model, JSON, window={"rows": 1500})
    pipeline.produce(frame[:3700].to_dict("records"))
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(3700)
    pipeline.wait_until(lambda: committed(pipeline) == 3700)
    worker.kill()
    pipeline.delete_records(3700)
    pipeline.produce(frame[3700:].to_dict("records"))
    pipeline.start_worker()
    expected = OnlineBMA(**model).update(frame, batch_size=1500).posterior().to_dict()
    assert_same_update(pipeline.wait_for_rows(5000), expected)


def test_bad_and_aborted_messages_never_count(pipeline):
    frame = simulate("binomial", 250)
    good = frame.to_dict("records")
    bad = [b"\xff\xfe", b"", None, b'{"y": 1}', json.dumps(good[0] | {"x0": "high"}).encode(), b"x" * 990_000]
    pipeline.configure(SMALL, JSON, window={"rows": 100})
    pipeline.produce([*good[:50], *bad, *good[50:200]])
    producer = Producer({"bootstrap.servers": pipeline.address, "transactional.id": pipeline.name})
    producer.init_transactions(30)
    for rows, finish in ((good, producer.abort_transaction), (good[200:], producer.commit_transaction)):
        producer.begin_transaction()
        for row in rows:
            producer.produce(pipeline.topic, json.dumps(row))
        producer.flush(30)
        finish(30)
    pipeline.start_worker()
    expected = OnlineBMA(**SMALL).update(frame, batch_size=100).posterior().to_dict()
    assert_same_update(pipeline.wait_for_rows(256), expected | {"rejected": 6})
    rejections = pipeline.read("rejected")
    assert [(rejection["offset"], rejection["value"]) for rejection in rejections[:5]] == list(enumerate(bad[:5], 50))
    assert rejections[4]["reason"].startswith("x0 is 'high', not a number")
    assert [rejection["truncated"] for rejection in rejections] == [False] * 5 + [True]


def test_a_worker_stops_rather_than_miscount(pipeline):
    rows = simulate("binomial", 100).to_dict("records")
    pipeline.configure(SMALL, JSON)
    pipeline.produce(rows)
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(100)
    worker.terminate()
    worker.wait(30)

    pipeline.configure(SMALL | {"formula": "y ~ x0 + g"}, JSON)
    assert "built for another model: its formula is 'y ~ x0 + x1 + g'" in refusal("run", pipeline.path)

    pipeline.configure(SMALL, JSON)
    pipeline.produce(rows)
    pipeline.delete_records(150)
    assert "deleted before they were read" in refusal("run", pipeline.path, code=1)

    pipeline.configure(SMALL, JSON | {"on_lost_rows": "skip"})
    pipeline.start_worker()
    assert pipeline.wait_for_rows(150)["n"] == 150
    (lost,) = [alert for alert in pipeline.read("alerts") if alert["kind"] == "rows_lost"]
    assert (lost["severity"], lost["evidence"]["first_offset"], lost["evidence"]["offsets"]) == ("critical", 100, 50)


def test_send_sends_nothing_from_a_file_with_a_broken_line(pipeline, tmp_path):
    pipeline.configure(SMALL)
    (tmp_path / "rows.csv").write_text("y,x0,x1,g\n" + "1,2,3,a\n" * 9 + "1,2,3,a,7,7\n0,1,1,b\n")
    assert "nothing was sent" in refusal("send", pipeline.path, tmp_path / "rows.csv")
    result = streambma("send", pipeline.path, tmp_path / "rows.csv", "--skip-unreadable")
    assert "line 11" in result.stderr
    pipeline.start_worker()
    assert pipeline.wait_for_rows(10)["n"] == 10


def test_partitions_that_hold_other_values_of_a_strong_predictor(pipeline):
    update = on_four_partitions(pipeline, "VietNamI")
    pip, slope = errors(update, exact("VietNamI"))
    assert (len(update["positions"]), pip < 0.1, slope < 0.25) == (4, True, True)
