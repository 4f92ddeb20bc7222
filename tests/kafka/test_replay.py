"""Replay, export and initial states, beside a live worker."""

import json
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from streambma.kafka.admin.export import live_session
from streambma.kafka.admin.replay import replay
from support.commands import refusal, streambma
from support.oracle import figures, simulate
from support.ordered import errors
from support.pipeline import JSON, SMALL, Pipeline, assert_same_posterior

pytestmark = pytest.mark.kafka

MODEL = SMALL | {"keep_rows": 100}
WINDOW = {"rows": 100}


def replayed(pipeline, suffix, start=None, end=None, **changes):
    return replay(pipeline.config.changed(name=f"{pipeline.name}-{suffix}", **changes), start, end, lambda _: None, "1")


def test_two_replays_are_identical_and_equal_the_live_run(pipeline, tmp_path):
    rows = simulate("binomial", 2400).to_dict("records")
    pipeline.configure(MODEL, JSON | {"partitions": 3}, window=WINDOW)
    worker = pipeline.start_worker()
    for partition in range(3):
        pipeline.produce([*rows[partition:2000:3], b"bad"], partition)
    live = pipeline.wait_for_rows(2003)
    assert_same_posterior(live_session(pipeline.config, None).posterior().to_dict(), live)
    pipeline.produce(rows[2000:])

    end = ",".join(f"{place['partition']}={place['offset']}" for place in live["positions"])
    result = streambma(
        "replay", pipeline.path, "--as", f"{pipeline.name}-a", "--from", 0, "--to", end, "--passes", 1, "--json"
    )
    first, (second,) = json.loads(result.stdout), replayed(pipeline, "b", end=end)
    assert "replayed 100%" in result.stderr
    assert first | {"id": "", "pipeline": ""} == second | {"id": "", "pipeline": ""}
    assert_same_posterior(first, live)
    assert figures(first).tolist() == figures(live).tolist()
    with pytest.raises(InputError, match="has been used"):
        replayed(pipeline, "a")
    assert "a name other than" in refusal("replay", pipeline.path, "--as", pipeline.name)

    final = pipeline.wait_for_rows(2403)
    assert (final["n"], worker.poll()) == (2400, None)
    streambma("export", pipeline.path, "-o", tmp_path / "live.state")
    assert_same_posterior(OnlineBMA.load(tmp_path / "live.state").posterior().to_dict(), final)

    with closing(Pipeline(pipeline.address, tmp_path)) as successor:
        successor.name = f"{pipeline.name}-a"
        successor.configure(MODEL, JSON | {"topics": [pipeline.topic]}, window=WINDOW)
        log = successor.start_worker().log
        assert_same_posterior(successor.wait_for_rows(2403), final)
        assert "partition 0, from offset 668" in log.read_text()


def test_a_range_of_times_or_offsets_with_another_model(pipeline):
    frame = simulate("binomial", 900)
    pipeline.configure(MODEL, JSON, window=WINDOW)
    first = datetime.now(UTC).replace(microsecond=0) - timedelta(days=3)
    days = [first + timedelta(days=day) for day in range(4)]
    for day in range(3):
        rows = frame[300 * day : 300 * day + 300].to_dict("records")
        pipeline.produce(rows, timestamp=1000 * int(days[day].timestamp()))
    other = {"formula": "x0 ~ x1 + x2"}
    expected = OnlineBMA(**other).update(frame[300:600], batch_size=100).posterior().to_dict()
    assert_same_posterior(
        replayed(pipeline, "time", str(days[1].replace(tzinfo=None)), days[2].isoformat(), model=other)[0], expected
    )
    assert_same_posterior(replayed(pipeline, "offset", "300", "600", model=other)[0], expected)
    pipeline.delete_records(100)
    for start, words in (
        ("50", "have been deleted"),
        (days[3].isoformat(), "holds no record"),
        ("noon", "takes an offset"),
    ):
        with pytest.raises(InputError, match=words):
            replayed(pipeline, "none", start)


def test_a_worker_starts_from_a_state_of_fit_and_reads_arrow_from_send(pipeline, tmp_path):
    frame = simulate("binomial", 3000)
    OnlineBMA(**MODEL).update(frame[:1000], batch_size=100).save(tmp_path / "history.state")
    frame[1000:].to_csv(tmp_path / "new.csv", index=False)
    pipeline.configure(MODEL, {"format": "arrow"}, window=WINDOW, initial_state="history.state")
    pipeline.start_worker()
    assert "sent 2,000 rows" in streambma("send", pipeline.path, tmp_path / "new.csv").stderr
    final = pipeline.wait_for_rows(3000)
    assert_same_posterior(final, OnlineBMA(**MODEL).update(frame, batch_size=100).posterior().to_dict())
    assert final["positions"][0]["offset"] == 2


def test_keys_and_event_time_survive_a_kill_and_export_one_model_each(pipeline):
    frame = simulate("gaussian", 800).assign(t=range(800))
    model, rows = {"formula": "y ~ x0 + x1"}, frame.to_dict("records")
    window = {"group_by": "g", "seconds": 100, "time_column": "t", "time_unit": "s", "allowed_lateness": 20}
    pipeline.configure(model, JSON | {"partitions": 2, "checkpoint_interval": 0}, window=window)

    def latest(rows):
        last = {update["key"]: update for update in pipeline.read("posteriors")}
        return sum(update["n"] + update["late"] for update in last.values()) == rows and last

    worker = pipeline.start_worker()
    pipeline.produce(rows[:450:2], 0)
    pipeline.produce(rows[1:450:2], 1)
    pipeline.wait_until(lambda: latest(450))
    worker.kill()
    pipeline.start_worker()
    pipeline.produce([rows[0], *rows[450:]], 1)
    last = pipeline.wait_until(lambda: latest(801))
    assert last[rows[0]["g"]]["late"] == 1
    for (key, own), again in zip(frame.groupby("g"), replayed(pipeline, "keys"), strict=True):
        expected = figures(OnlineBMA(**model).update(own).posterior())
        for update in (last[key], again, live_session(pipeline.config, key).posterior()):
            assert_allclose(figures(update), expected, atol=1e-9)
    with pytest.raises(InputError, match="one of: a, b, c"):
        live_session(pipeline.config, "no such key")


def test_a_replay_reads_again_until_each_key_is_exact_and_a_worker_goes_on(pipeline, tmp_path):
    frame = simulate("poisson", 8200).assign(k=["north", "south"] * 4100)
    model, window = {"formula": "y ~ x0 + x1 + g", "family": "poisson", "open_factors": ["g"]}, {"group_by": "k"}
    pipeline.configure(model | {"keep_rows": 200}, JSON | {"partitions": 2}, window=window)
    early = frame[:8000].sort_values("y").to_dict("records")
    pipeline.produce([b"bad", *early[::2]], 0)
    pipeline.produce(early[1::2], 1)

    def assert_exact(updates, rows):
        for (key, own), update in zip(rows.groupby("k"), updates, strict=True):
            pip, slope = errors(update, OnlineBMA(**model, method="offline").update(own).posterior())
            assert (update["key"], update["n"], pip < 0.02, slope < 0.1) == (key, len(own), True, True)

    result = streambma("replay", pipeline.path, "--as", f"{pipeline.name}-a", "--json")
    assert "pass 2: reading again" in result.stderr
    assert_exact(list(map(json.loads, result.stdout.splitlines()))[1:], frame[:8000])
    with closing(Pipeline(pipeline.address, tmp_path)) as successor:
        successor.name = f"{pipeline.name}-a"
        successor.configure(model | {"keep_rows": 200}, JSON | {"topics": [pipeline.topic]}, window=window)
        kinds = [alert["kind"] for alert in successor.read("alerts") if alert["key"] == "north"]
        assert [kind for kind in kinds if kind.startswith("approximate")] == ["approximate", "approximate_cleared"]
        assert len(successor.read("rejected")) == 1
        pipeline.produce(frame[8000:].to_dict("records"))
        successor.start_worker()

        def latest():
            last = {update["key"]: update for update in successor.read("posteriors")}
            return last["north"]["n"] + last["south"]["n"] == 8200 and [last["north"], last["south"]]

        assert_exact(successor.wait_until(latest), frame)
