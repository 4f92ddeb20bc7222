"""Slow, uneven and revised feeds, on Apache Kafka."""

import json
import re
import signal
import subprocess
import time
from urllib.request import urlopen

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.kafka.admin.replay import replay
from streambma.kafka.scan import Scanner
from support.commands import COMMAND, refusal, streambma
from support.data import ROOT
from support.oracle import figures, simulate, sloped
from support.pipeline import JSON, SMALL, caveats
from support.revising import errors, remeasured, revised, revised_crashes, through_kills

pytestmark = pytest.mark.kafka

LINE = {"formula": "y ~ x"}
HOUR = 3_600_000


def now():
    return round(1000 * time.time())


@pytest.mark.parametrize("ageing", [{"half_life": 3600}, {"rolling_windows": 5}])
def test_an_idle_partition_fades_or_is_said_to_be_stale(pipeline, ageing):
    pipeline.configure(LINE | ageing, JSON | {"partitions": 4})
    for partition in range(4):
        pipeline.produce(sloped(1, 500, partition), partition, timestamp=now() - 12 * HOUR)
    pipeline.produce(sloped(-1, 5000, 4))
    pipeline.start_worker()
    update = pipeline.wait_for_rows(7000)
    assert ("stale_partition" in caveats(update)) == ("rolling_windows" in ageing)
    if "half_life" in ageing:
        assert update["coefficients"][1]["mean"] == pytest.approx(-1, abs=0.03)


def test_small_keys_get_their_alerts_and_own_up_to_lost_rows(pipeline):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(sloped(1, 20_000, k=random.integers(150, size=20_000).astype(str)))
    pipeline.configure(
        LINE, JSON | {"partitions": 4}, window={"group_by": "k", "max_keys": 100, "close_after": 1, "idle_seconds": 2}
    )
    for partition in range(4):
        pipeline.produce(frame[partition::4].to_dict("records"), partition)
    pipeline.start_worker()
    sizes = frame["k"].value_counts()

    def settled():
        latest = {update["key"]: update for update in pipeline.read("posteriors")}
        lost = latest.pop(None, {"rejected": 0})["rejected"]
        read = sum(own["n"] for own in latest.values()) + lost == len(frame)
        return read and all(own["n"] + own["rejected"] == sizes[key] for key, own in latest.items()) and latest

    latest = pipeline.wait_until(settled)
    assert sum(own["rejected"] > 0 for own in latest.values()) > 50
    assert all(("partial_key" in caveats(own)) == (own["rejected"] > 0) for own in latest.values())
    pipeline.wait_until(lambda: {own["key"] for own in pipeline.read("alerts") if own["terms"] == ["x"]} == set(latest))


def test_an_event_time_feed_with_a_row_dated_ahead_stops_and_still_alerts(pipeline):
    window = {"seconds": 3600, "time_column": "t", "time_unit": "ms", "close_after": 1}
    pipeline.configure(LINE, JSON, window=window, alerts={"quiet_seconds": 2})
    pipeline.produce([*sloped(1, 1, t=now() + 20 * HOUR), *sloped(1, 300, t=now() - 1000)])
    worker = pipeline.start_worker("--http-port", "0")
    pipeline.wait_until(lambda: {"term_entered", "feed_quiet"} <= {own["kind"] for own in pipeline.read("alerts")})
    update = pipeline.read("posteriors")[-1]
    assert (update["n"], update["rejected"], update["late"], update["provisional"]) == (301, 0, 0, False)
    address = re.search(r"http://127\.0\.0\.1:\d+", worker.log.read_text())[0]
    line = b'streambma_open_alerts{kind="feed_quiet",severity="warning"} 1.0'
    pipeline.wait_until(lambda: line in urlopen(f"{address}/metrics").read())


def test_counts_stay_exact_through_a_crash_as_a_timer_closes_a_window(pipeline, tmp_path):
    model, frame, order = SMALL | {"method": "offline"}, simulate("binomial", 250), tmp_path / "order"
    pipeline.configure(model, JSON | {"checkpoint_interval": 600}, window={"rows": 100, "close_after": 1})
    pipeline.produce(frame[:130].to_dict("records"))
    # The only checkpoint is the one that follows the timer. By then its window has been handed off.
    order.write_text(json.dumps(["crash before the manifest", "windows"]))
    script = "import sys, pathlib, support.crashing as c; c.run_worker(*map(pathlib.Path, sys.argv[1:]))"
    crashed = subprocess.run([COMMAND[0], "-c", script, pipeline.path, order], cwd=ROOT / "tests", timeout=300)
    assert crashed.returncode == -signal.SIGKILL
    pipeline.produce(frame[130:].to_dict("records"))
    pipeline.start_worker()
    pipeline.wait_until(
        lambda: [own for own in pipeline.read("posteriors") if own["n"] >= 250 and not own["provisional"]]
    )
    closed = [update for update in pipeline.read("posteriors") if not update["provisional"]]
    assert [update["n"] for update in closed] == [100, 130, 200, 250]
    assert_allclose(figures(closed[-1]), figures(OnlineBMA(**model).update(frame).posterior()), atol=1e-4)


def test_nig_ends_at_the_final_records_through_a_kill(pipeline):
    model = {"formula": "y ~ x0 + x1 + g", "levels": {"g": ["a", "b", "c"]}}
    feed = revised(simulate("gaussian", 6000), remeasured)
    assert errors(through_kills(pipeline, model, feed, "plain", kills=1), model, feed.final)[0] < 1e-8
    (again,) = replay(pipeline.config.changed(name=f"{pipeline.name}-again"), None, None, lambda _: None)
    assert feed.counts.items() <= again.items()
    assert errors(again, model, feed.final)[0] < 1e-8


def test_adaptive_ends_at_the_final_records_of_debezium_events_through_a_kill(pipeline):
    model, feed = revised_crashes()
    model["keep_rows"] = 4000
    assert errors(through_kills(pipeline, model, feed, "avro", kills=1, rows=2000), model, feed.final)[1] < 0.25


def on_topic(pipeline):
    with Scanner(pipeline.config) as scanner:
        return [list(scanner.read(pipeline.topic, at, *scanner.bounds(pipeline.topic, at))) for at in range(3)]


def test_a_send_that_is_interrupted_and_killed_resumes_with_no_row_twice(pipeline, tmp_path):
    pipeline.configure(LINE, JSON | {"partitions": 3})
    path = tmp_path / "rows.csv"
    pd.DataFrame(sloped(1, 2000, row=range(2000))).to_csv(path, index=False)

    def numbers():
        return sorted(int(json.loads(record.value)["row"]) for own in on_topic(pipeline) for record in own)

    def interrupted(number):
        command, before = [*COMMAND, "send", pipeline.path, path, "--rate", "100", "--resume"], len(numbers())
        sender = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        while len(numbers()) <= before and sender.poll() is None:
            time.sleep(0.2)
        sender.send_signal(number)
        return sender.communicate()[1], sender.returncode

    said, code = interrupted(signal.SIGINT)
    assert (code, f"interrupted: sent {len(numbers()):,} of 2,000 rows" in said) == (130, True)
    interrupted(signal.SIGKILL)
    content = path.read_text()
    path.write_text(content + "1,1,2000\n")
    assert "has changed since" in refusal("send", pipeline.path, path, "--resume")
    path.write_text(content)
    assert "resume with the same" in refusal("send", pipeline.path, path, "--resume", "--partition", 0)
    there = len(numbers())
    said = streambma("send", pipeline.path, path, "--resume").stderr
    assert f"sent {2000 - there:,} rows to {pipeline.topic}; {there:,} were there already" in said
    assert numbers() == list(range(2000))


def test_send_puts_a_record_where_javas_client_would(pipeline, tmp_path):
    pipeline.configure(LINE, JSON | {"partitions": 3}, records={"id": "case"})
    rows = sloped(1, 30, case=[f"c{number}" for number in range(30)])
    pd.DataFrame(rows).to_csv(tmp_path / "rows.csv", index=False)
    streambma("send", pipeline.path, tmp_path / "rows.csv")
    pipeline.produce([(row["case"], None) for row in rows], -1, settings={"partitioner": "murmur2"})
    for own in on_topic(pipeline):
        assert own and [record.key for record in own if record.value] == [
            record.key for record in own if not record.value
        ]
