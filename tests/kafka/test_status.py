"""`status`, `tail --latest` and `--brokers`, as an operator uses them."""

import json
import os
from dataclasses import replace

import pytest

from streambma import OnlineBMA
from streambma.kafka.clients import Publisher
from streambma.kafka.outputs import Outputs
from streambma.results import Alert
from streambma.stream.stages.overall import identified
from support.commands import refusal, streambma
from support.oracle import simulate
from support.pipeline import JSON, SMALL

pytestmark = pytest.mark.kafka


def status(pipeline, *flags, code):
    return json.loads(streambma("status", pipeline.path, "--json", *flags, code=code).stdout)


def test_status_follows_a_pipeline_from_before_its_start_to_after_its_end(pipeline):
    rows = simulate("binomial", 300).to_dict("records")
    pipeline.write_config(SMALL, JSON | {"partitions": 2})
    assert status(pipeline, code=1)["problems"][0] == "no worker is running"

    pipeline.configure(SMALL, JSON | {"partitions": 2, "checkpoint_interval": 0})
    pipeline.produce(rows[:200], 1)
    worker = pipeline.start_worker()
    update = pipeline.wait_for_rows(200)
    report = status(pipeline, code=0)
    (member,) = report["members"]
    assert (report["status"], report["open_alerts"], member["host"]) == ("ok", [], "127.0.0.1")
    assert [each["member"] for each in report["partitions"]] == [member["id"]] * 3
    assert (report["last_update"]["id"], report["last_update"]["n"]) == (update["id"], 200)
    assert len(report["topics"]) == 9

    pipeline.produce([b"bad"] * 400)
    pipeline.wait_until(lambda: "reject_rate" in [alert["kind"] for alert in pipeline.read("alerts")])
    text = streambma("status", pipeline.path, code=3).stdout
    assert "critical; 1 worker(s)" in text
    assert "200 rows used, 400 rejected\nOpen alerts: 1\ncritical: The reject rate rose" in text

    worker.terminate()
    assert worker.wait(60) == 0
    pipeline.produce(rows[200:], 1)
    report = status(pipeline, "--max-lag", 99, code=1)
    assert [each["lag"] for each in report["partitions"][:2]] == [0, 100]
    assert report["problems"] == ["no worker is running", f"{pipeline.topic}, partition 1, is 100 offsets behind"]


def test_the_latest_update_of_each_key_and_the_alerts_that_have_not_ended(pipeline):
    pipeline.configure(SMALL, window={"group_by": "site"})
    publisher = Publisher(pipeline.config.kafka)
    outputs = Outputs(pipeline.config)
    update = OnlineBMA("y ~ x0").update(simulate("gaussian", 50)).posterior()
    # The last but one is a restart's repeat, which is out of date.
    for key, rows in [("b", 7), *(("a", rows) for rows in range(1, 251)), ("a", 249)]:
        publisher.send(outputs.message(replace(update, id=f"{key}{rows}", key=key, n=rows)))
    publisher.publish(f"{pipeline.name}.posteriors", b"foreign")
    story = [("drift", "a"), ("drift", "b"), ("feed_quiet", None), ("sign_flipped", "a"), ("drift_cleared", "a")]
    for kind, key in [*story, ("feed_resumed", None)]:
        severity = "info" if kind in ("drift_cleared", "feed_resumed") else "warning"
        alert = Alert(n=1, kind=kind, severity=severity, terms=[], message="m", evidence={})
        publisher.send(outputs.message(identified(alert, pipeline.name, "u", key)))
    publisher.flush()

    # The config and the environment name a port where nothing listens.
    pipeline.path.write_text(pipeline.path.read_text().replace(pipeline.address, "127.0.0.1:1"))
    nowhere = os.environ | {"STREAMBMA_BROKERS": "127.0.0.1:1"}
    result = streambma("tail", pipeline.path, "--latest", "--json", "--brokers", pipeline.address, env=nowhere)
    assert [json.loads(line)["id"] for line in result.stdout.splitlines()] == ["a250", "b7"]
    assert "offset 252, is not a streambma posterior" in result.stderr
    result = streambma(
        "status", pipeline.path, "--json", code=1, env=os.environ | {"STREAMBMA_BROKERS": pipeline.address}
    )
    assert [(alert["kind"], alert["key"]) for alert in json.loads(result.stdout)["open_alerts"]] == [("drift", "b")]
    assert "--latest" in refusal("tail", pipeline.path, "--latest", "--topic", "alerts")
