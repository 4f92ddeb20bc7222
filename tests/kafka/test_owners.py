"""Keys spread over the summaries topic's partitions, deltas, and updates that wait for their interval."""

import time
from itertools import pairwise

import pytest

from streambma import InputError, OnlineBMA
from streambma.errors import BrokerError
from streambma.kafka.admin.export import live_session
from streambma.kafka.admin.replay import replay
from streambma.stream.stages.partials import owner_of
from streambma.stream.stages.state import PosteriorState
from support.oracle import simulate
from support.pipeline import JSON, assert_same_posterior
from support.stages import Stages

LINEAR = {"formula": "y ~ x0 + x1"}
SAMPLED = {"formula": "y ~ x0 + x1 + g", "family": "binomial", "open_factors": ["g"], "keep_rows": 400}
KEYED = {"group_by": "k", "rows": 20}
KEYS = "abcdefgh"


def keyed(count):
    return [row | {"k": KEYS[at % len(KEYS)]} for at, row in enumerate(simulate("gaussian", count).to_dict("records"))]


def by_id(records):
    return sorted(records, key=lambda record: record["id"])


def kinds(stages):
    return [alert["kind"] for alert in stages.outputs["alerts"] if alert["key"] is None]


def test_owners_publish_what_one_owner_would_lost_keys_included():
    assert {owner_of(key, 3) for key in KEYS} == {0, 1, 2}
    runs = []
    for partitions in (1, 3):
        stages = Stages(LINEAR, {"summary_partitions": partitions}, window=KEYED | {"max_keys": 6})
        stages.feed(keyed(400), fetch=50).restart().feed(keyed(200)[::-1], 1).pause()
        runs.append(stages)
    assert runs[1].latest == runs[0].latest
    assert runs[1].latest["a"]["rejected"] == 25
    assert by_id(runs[1].closed) == by_id(runs[0].closed)
    assert {key for state in runs[1].others.values() for key in state.models} > {""}


def test_the_whole_feed_is_watched_once_whoever_owns_its_keys():
    elsewhere = [row for row in keyed(1600) if owner_of(row["k"], 3)]
    stages = Stages(LINEAR, {"summary_partitions": 3}, window=KEYED).feed(elsewhere[:400])
    for partition, state in [(0, stages.combined), *stages.others.items()]:
        stages.fall_silent(state, partition)
    stages.restart().feed(elsewhere[400:])
    assert kinds(stages) == ["feed_quiet", "feed_resumed"]
    stages.feed([row | {"y": None} for row in elsewhere] * 4)
    assert kinds(stages)[2:] == ["reject_rate"]


def test_a_key_cannot_change_its_owner():
    stored = Stages(LINEAR, window=KEYED).feed(keyed(40))
    with pytest.raises(InputError, match="summary_partitions is unset, not 2"):
        Stages(LINEAR, {"summary_partitions": 2}, window=KEYED).restart(stored)
    with pytest.raises(InputError, match=r"needs window\.group_by"):
        Stages(LINEAR, {"summary_partitions": 2})


@pytest.mark.parametrize("model", [SAMPLED, SAMPLED | {"forgetting": 0.95}, SAMPLED | {"rolling_windows": 30}])
def test_deltas_give_the_updates_of_whole_ones(model):
    rows = simulate("binomial", 1000).to_dict("records")
    rows[700]["g"], rows[500]["x0"] = "late", None
    whole, deltas = (Stages(model, window={"rows": 20}).feed(rows, fetch=fetch) for fetch in (20, 200))
    assert deltas.outputs == whole.outputs
    assert sum(len(own.value) for own in deltas.summaries) < 0.5 * sum(len(own.value) for own in whole.summaries)


def test_the_owner_does_not_thin_again_what_a_window_agent_has_thinned():
    stages = Stages(SAMPLED, window={"rows": 20}).feed(simulate("binomial", 1000).to_dict("records"), fetch=1000)
    _, sent = stages.posteriors.read(PosteriorState({}), stages.owner(), stages.summaries)
    # The kept rows pass 400, are cut to 200, and pass 400 again 220 rows later. The fetch's last goes whole too.
    assert [own.summary.count for own in sent if own.summary.count > 160 and not own.is_delta] == [420, 640, 860, 1000]


def test_a_partition_with_rows_waiting_has_not_paused(pipeline):
    """A posterior for each of these windows takes the thread far longer than `idle_seconds`."""
    pipeline.configure(LINEAR, JSON, window={"rows": 7, "idle_seconds": 0.05})
    pipeline.produce(row | {"unused": "x" * 3000} for row in keyed(3000))
    pipeline.start_worker()
    pipeline.wait_for_rows(3000)
    assert [update["n"] for update in pipeline.read("posteriors") if update["provisional"]] == [3000]


def test_a_delta_after_other_cuts_is_not_added_to_them():
    rows, window = simulate("binomial", 800).to_dict("records"), {"rows": 20, "close_after": 60}
    stages = Stages(SAMPLED, window=window).feed(rows[:400])
    checkpoint = stages.states[0]
    stages.feed(rows[400:407]).time_out().feed(rows[407:450])
    stages.states[0], stages.ends[0] = checkpoint, 400
    stages.feed(rows[400:])
    expected = OnlineBMA(**SAMPLED).update(rows, batch_size=20).posterior().to_dict()
    assert_same_posterior(stages.closed[-1], expected)


def test_only_each_key_s_latest_update_waits_and_a_restart_keeps_it():
    every = Stages(LINEAR, window=KEYED).feed(keyed(800))
    stages = Stages(LINEAR, {"update_interval": 5}, window=KEYED).feed(keyed(800)).restart()
    assert not stages.outputs["posteriors"]
    assert stages.outputs["alerts"] == every.outputs["alerts"]
    waiting = stages.posteriors.open_windows(stages.combined)
    stages.run(stages.posteriors.close(stages.combined, stages.owner(), 0, waiting))
    assert not stages.combined.held
    assert by_id(stages.outputs["posteriors"]) == by_id(every.latest.values())


def test_workers_share_the_keys_through_a_kill_and_keep_the_interval(pipeline):
    rows, kafka = keyed(4000), JSON | {"summary_partitions": 3, "update_interval": 1.5}
    pipeline.configure(LINEAR, kafka, window=KEYED)
    first, second = pipeline.start_worker(), pipeline.start_worker()
    pipeline.wait_until(lambda: all(".summaries, partition" in own.log.read_text() for own in (first, second)))
    pipeline.produce(rows[:2000])

    def latest(count):
        updates = {update["key"]: update for update in pipeline.read("posteriors")}
        return [updates.get(key, {}).get("n") for key in KEYS] == [count] * len(KEYS) and updates

    pipeline.wait_until(lambda: latest(250))
    first.kill()
    for start in range(2000, 4000, 400):
        pipeline.produce(rows[start : start + 400])
        time.sleep(0.3)
    updates = pipeline.wait_until(lambda: latest(500))
    replayed = {own["key"]: own for own in replay(pipeline.config.changed(name=f"{pipeline.name}-2"), None, None, id)}
    for key in KEYS:
        model = OnlineBMA(**LINEAR).update([row for row in rows if row["k"] == key], batch_size=20)
        for found in (updates[key], replayed[key], live_session(pipeline.config, key).posterior().to_dict()):
            assert_same_posterior(found, model.posterior().to_dict())
    counts = [update["n"] for update in pipeline.read("posteriors") if update["key"] == "a"]
    assert len(counts) < 10
    assert all(before < after for before, after in pairwise(counts))
    assert live_session(pipeline.config, None).keys == list(KEYS)
    with pytest.raises(InputError, match="one of: a, b, c, d, e, f, g, h"):
        live_session(pipeline.config, "z")
    with pytest.raises(BrokerError, match="has 3 of the 4 partitions"):
        pipeline.configure(LINEAR, kafka | {"summary_partitions": 4}, window=KEYED)
