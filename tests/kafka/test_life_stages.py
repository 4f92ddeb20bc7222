"""The variants of the events in test_life.py, through both stages with no broker."""

import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA
from streambma.stream.stages.events import Notice, SeenIds
from streambma.stream.stages.placement import IdIndex
from support.oracle import figures, simulate, sloped
from support.pipeline import SMALL, assert_same_posterior, caveats
from support.stages import SENT_AT, Stages

LINE = {"formula": "y ~ x"}
MINUTE = 60_000


def stamped(stages, stamps, fetch):
    return stages.feed(sloped(1, len(stamps)), fetch=fetch, sent_at=stamps).pause()


def critical(stages):
    return [alert["kind"] for alert in stages.outputs["alerts"] if alert["severity"] == "critical"]


@pytest.mark.parametrize(("ago", "fetch"), [(0, 1), (0, 1000), (600 * MINUTE, 1000)])
@pytest.mark.parametrize("ahead", [[0], [50], [50, 51, 52, 70]])
@pytest.mark.parametrize(("ageing", "window"), [({"half_life": 300}, {}), ({"rolling_windows": 9}, {"seconds": 10})])
def test_messages_stamped_ahead_age_no_row_and_make_none_late(ageing, window, ahead, ago, fetch):
    stamps = round(1000 * time.time()) - ago - 100 * np.arange(100)[::-1]
    stamps[ahead] += 55 * MINUTE
    update = stamped(Stages(LINE | ageing, window=window), stamps, fetch)
    assert (update["n"], update["late"], caveats(update)) == (100, 0, {})
    assert update["effective_n"] > 97


def test_a_producer_whose_clock_is_always_ahead_ages_nobody_else_s_rows():
    now, stages = round(1000 * time.time()), Stages(LINE | {"half_life": 300})
    stages.feed(sloped(1, 100), 1, sent_at=now)
    assert stamped(stages, now + 55 * MINUTE + np.arange(100), 7)["effective_n"] > 190


def test_a_real_silence_ages_the_rows_before_it_at_once():
    update = stamped(Stages(LINE | {"half_life": 60}), [SENT_AT] * 80 + [SENT_AT + 3 * MINUTE], 1)
    assert update["effective_n"] == pytest.approx(11)


def test_a_leap_that_was_believed_wrongly_leaves_a_caveat():
    stamps = SENT_AT + np.arange(100)
    stamps[49] += 55 * MINUTE
    assert "clock_ahead" in caveats(stamped(Stages(LINE | {"half_life": 300}), stamps, 50))


def keyed_by_id(rows):
    return [(str(row["id"]).encode(), row) for row in rows]


@pytest.mark.parametrize("again", [sloped(1, 1, id=7, k="a")[0], None], ids=["record", "tombstone"])
def test_one_record_in_two_partitions_warns_every_key_of_every_owner(again):
    rows = keyed_by_id(sloped(1, 120, id=range(120), k=[*"abcdef"] * 20))
    stages = Stages(LINE, {"summary_partitions": 3}, window={"group_by": "k"}, records={"id": "id"})
    stages.feed(rows[:60]).feed(rows[60:], 1).feed(rows[:60]).restart().pause()
    assert not critical(stages)
    stages.feed([(b"7", again)], 1).restart().pause()
    assert all("misplaced_records" in caveats(stages.latest[key]) for key in "abcdef")
    assert set(critical(stages)) == {"misplaced_records"}


def test_the_index_of_ids_stays_bounded_and_finds_any_recent_id():
    index, hashes = IdIndex(), np.random.default_rng(0).integers(2**62, size=(1000, 30))
    for number, own in enumerate(hashes):
        index, other = index.including(SeenIds("ab"[number % 2], np.unique(own)), 2000)
        assert other is None
    assert sum(len(run.hashes) for run in index.runs) < 8000
    assert len(index.runs) < 12
    assert {index.including(SeenIds("b", own[:1]), 2000)[1] for own in hashes[-132::2]} == {"a"}


def test_a_feed_warning_raises_one_critical_alert():
    stages = Stages(LINE).feed([*sloped(1, 10), (b"1", None)])
    assert "change_feed" in caveats(stages.pause())
    stages.restart().feed(sloped(1, 10)).pause()
    assert critical(stages) == ["change_feed"]


@pytest.mark.parametrize("window", [{}, {"close_after": 1}])
@pytest.mark.parametrize("method", ["nig", "offline"])
def test_the_limit_on_levels_holds_over_partitions_and_the_other_rows_still_count(method, window):
    model = {"formula": "y ~ x + g", "open_factors": ["g"], "method": method}
    frames = [pd.DataFrame(sloped(1, 330, at, g=[f"{row % 110 + 110 * at}" for row in range(330)])) for at in range(2)]
    stages = Stages(model, window=window | {"rows": 150}).feed(frames[0].to_dict("records"))
    for start in (0, 160, 320):
        stages.feed(frames[1][start : start + 160].to_dict("records"), 1).pause()
        stages.restart()
    update, used = stages.pause(), pd.concat(frames).query("g.astype('int') < 200")
    assert (update["n"], update["rejected"]) == (600, 60)
    assert update["rejections"] == [{"column": "g", "cause": "too_many_levels", "rows": 60}]
    assert_allclose(figures(update), figures(OnlineBMA(**model).update(used).posterior()), atol=1e-6)


def test_the_limit_on_columns_holds_over_partitions():
    # With clusters the limit is 250 columns, and each factor stays within its own.
    stages = Stages({"formula": "y ~ x + g + h", "open_factors": ["g", "h"], "cluster": "site"})
    for partition in range(3):
        labels = [f"{partition} {row % 50}" for row in range(100)]
        stages.feed(sloped(1, 100, g=labels, h=labels[::-1], site=[*range(10)] * 10), partition)
    update = stages.pause()
    assert (update["n"], update["rejected"], "too_many_levels" in caveats(update)) == (248, 52, True)


@pytest.mark.parametrize("owners", [1, 3])
def test_the_limit_on_keys_holds_over_partitions(owners):
    stages = Stages(LINE, {"summary_partitions": owners}, window={"group_by": "k", "max_keys": 4})
    for partition, keys in enumerate(["abc", "def", "afg"]):
        stages.feed(sloped(1, 30, k=[*keys] * 10), partition).restart().pause()
    counts = {key: (own["n"], own["rejected"]) for key, own in stages.latest.items()}
    assert counts == {"a": (20, 0), "b": (10, 0), "c": (10, 0), "d": (10, 0), None: (0, 40)}
    assert "The 40 rows" in caveats(stages.latest[None])["too_many_keys"]


def test_each_change_of_settings_gives_every_key_one_new_update():
    rows, window = sloped(1, 60, k=[*"abc"] * 20), {"group_by": "k"}
    stages = Stages(LINE, {"summary_partitions": 2}, window=window).feed(rows)
    ids = {stages.pause()["id"]}
    for prior, updates in (("g", 3), ("g", 0), ("flat", 3), ("g", 3)):
        stages = Stages(LINE | {"prior": prior}, {"summary_partitions": 2}, window=window).restart(stages)
        stages.pause()
        assert len(stages.outputs["posteriors"]) == updates
        for key, update in stages.latest.items():
            expected = OnlineBMA(**LINE, prior=prior).update([row for row in rows if row["k"] == key]).posterior()
            assert_allclose(figures(update), figures(expected), atol=1e-9)
            assert update["id"] not in ids
            ids.add(update["id"])


def test_lost_offsets_count_once_when_a_crash_has_them_skipped_again():
    stages = Stages(LINE).feed(sloped(1, 10))
    stages.pause()
    for start, end in ((10, 50), (10, 50), (10, 60), (100, 110)):
        for message in stages.windows.writer.internal(Notice("rows_lost", "t/0", start, end)):
            stages.restart().publish(*message)
    assert "lack 60 offsets of t/0" in caveats(stages.latest[None])["rows_lost"]


@pytest.mark.parametrize("tables", [{}, {"records": {"id": "id"}}])
@pytest.mark.parametrize("model", [SMALL | {"keep_rows": 200}, SMALL | {"keep_rows": 200, "forgetting": 0.9}])
def test_rows_that_trickle_in_give_the_updates_of_rows_that_come_at_once(model, tables):
    rows = simulate("binomial", 260).assign(id=np.arange(260) % 230).to_dict("records")
    rows[205]["g"], rows[215]["x0"] = "new", None
    stages = Stages(model, window={"rows": 50}, **tables).feed(rows[:190])
    for end in range(200, 261, 10):
        (stages.restart() if end == 240 else stages).feed(rows[end - 10 : end])
        assert_same_posterior(stages.pause(), Stages(model, window={"rows": 50}, **tables).feed(rows[:end]).pause())


def test_windows_that_a_timer_closes_go_without_their_summary():
    rows, model = simulate("binomial", 2005).to_dict("records"), SMALL | {"half_life": 600}
    stages = Stages(model, window={"close_after": 1}).feed(rows[:2000])
    whole = len(stages.summaries[-1].value)
    for row in rows[2000:]:
        stages.feed([row]).pause()
        assert len(stages.time_out().summaries[-1].value) < whole / 10
    assert_allclose(figures(stages.closed[-1]), figures(OnlineBMA(**SMALL).update(rows).posterior()), atol=1e-4)
