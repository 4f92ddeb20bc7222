"""Event time, keys, initial states and feed alerts, through both stages."""

from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from support.oracle import brute_force, figures, inclusion, simulate
from support.pipeline import SMALL, assert_same_posterior
from support.stages import SENT_AT, Stages

LINEAR = {"formula": "y ~ x0 + x1"}
ONE_OWNER = SMALL | {"method": "offline"}
TIMED = {"seconds": 10, "time_column": "t", "time_unit": "s", "allowed_lateness": 5}


def timed(times):
    return simulate("gaussian", len(times)).assign(t=times).to_dict("records")


def windows_row_by_row(times, width, lateness, most, include):
    """Each closed window's start, its size, and the late rows so far."""
    newest, waiting, closed, late = -np.inf, {}, [], 0
    for time in times:
        newest = max(newest, time)
        start = time // width * width
        if start + width <= newest - lateness:
            late += 1
            if not include:
                continue
            start = (newest - lateness) // width * width
        waiting[start] = waiting.get(start, 0) + 1
        for each in sorted(waiting):
            if each + width <= newest - lateness or waiting[each] == most:
                closed.append((1000 * each, waiting.pop(each), late))
    return closed, late


@pytest.mark.parametrize("rule", ["reject", "include"])
@pytest.mark.parametrize("fetch", [1, 7, 1000])
def test_event_time_windows_follow_the_rule_whatever_the_fetches(rule, fetch):
    times = (np.arange(400) // 3 - 30 - np.random.default_rng(1).exponential(6, 400).astype(int)).tolist()
    rows = timed(times)
    stages = Stages(LINEAR, window=TIMED | {"late_rows": rule, "rows": 25})
    stages.feed(rows[:200], fetch=fetch).restart().feed(rows[200:], fetch=fetch)
    expected, late = windows_row_by_row(times, 10, 5, 25, rule == "include")
    sizes = np.diff([0, *(update["n"] for update in stages.closed)]).tolist()
    assert [(u["window_start"], size, u["late"]) for u, size in zip(stages.closed, sizes, strict=True)] == expected
    assert {update["window_end"] - update["window_start"] for update in stages.closed} == {10_000}
    final = stages.pause()
    assert late > 20
    assert (final["late"], final["rejected"]) == (late, late if rule == "reject" else 0)
    assert all(reason.startswith("late: ") for reason in stages.reasons.values())
    used = [row for offset, row in enumerate(rows) if offset not in stages.reasons]
    assert_allclose(figures(final), figures(OnlineBMA(**LINEAR).update(used).posterior()), atol=1e-9)


def test_times_that_cannot_be_trusted_are_rejected_and_move_no_window():
    iso = [datetime.fromtimestamp(second, UTC).isoformat() for second in (0, 9.999, 10, 20)]
    times = [iso[0], "9999-01-01", "soon", None, 1_600_000_000, *iso[1:3], "1970-01-01T01:00:20+01:00"]
    stages = Stages(LINEAR, window={"seconds": 10, "time_column": "t"}).feed(timed(times))
    assert [(update["window_start"], update["n"]) for update in stages.closed] == [(0, 2), (10_000, 3)]
    for offset, words in enumerate(["allowed_ahead", "not a time", "t is missing", "set window.time_unit"], 1):
        assert words in stages.reasons[offset]


def test_without_a_time_column_the_messages_timestamps_count():
    rows = timed([0] * 30)
    stages = Stages(LINEAR, window={"seconds": 60}).feed(rows[:20]).feed(rows[20:], sent_at=SENT_AT + 60_000)
    assert [(update["window_start"], update["n"]) for update in stages.closed] == [(SENT_AT // 60_000 * 60_000, 20)]


@pytest.mark.parametrize("model", [SMALL, ONE_OWNER, SMALL | {"method": "smc", "particles": 100, "warmup_rows": 120}])
def test_each_key_has_the_model_of_its_own_rows(model):
    frame = simulate("binomial", 900).assign(site=np.random.default_rng(0).choice(["a/1", "NA", "é"], 900))
    rows = frame.to_dict("records")
    stages = Stages(model, window={"rows": 100, "group_by": "site"})
    stages.feed(rows[:500], fetch=130).restart().feed(rows[500:]).pause()
    last = {update["key"]: update for update in stages.outputs["posteriors"]}
    assert set(last) == {"a/1", "NA", "é"}
    for key, own in frame.groupby("site"):
        assert_same_posterior(last[key], OnlineBMA(**model).update(own, batch_size=100).posterior().to_dict())
    assert {alert["key"] for alert in stages.outputs["alerts"]} == set(last)


@pytest.mark.parametrize("fetch", [1, 100])
def test_keys_are_limited_and_a_rejected_row_takes_none(fetch):
    good, bad = {"y": 1, "x0": 1, "x1": 2}, {"y": "?"}
    rows = [bad | {"k": "c"}, good | {"k": "a"}, bad | {"k": "a"}, good, b"{", *(good | {"k": k} for k in "bca")]
    stages = Stages(LINEAR, window={"group_by": "k", "max_keys": 2}).feed(rows, fetch=fetch)
    stages.pause()
    counts = {update["key"]: (update["n"], update["rejected"]) for update in stages.outputs["posteriors"]}
    assert counts == {None: (0, 4), "a": (2, 1), "b": (1, 0)}
    assert list(stages.reasons) == [0, 2, 3, 4, 6]
    assert "window.max_keys (2)" in stages.reasons[6]


def test_many_partitions_give_the_exact_posterior():
    frame = simulate("gaussian", 1400, slopes=[0.06, 0.0])
    stages = Stages(LINEAR, window={"rows": 8})
    for start in range(0, 1400, 10):
        stages.feed(frame[start : start + 10].to_dict("records"), partition=start // 10 % 70)
    models, _, weights = brute_force(frame, ["x0", "x1"], "gaussian")
    assert_allclose(figures(stages.pause())[1:, 0], list(inclusion(models, weights, ["x0", "x1"]).values()), atol=1e-9)


@pytest.mark.parametrize("model", [SMALL | {"keep_rows": 100, "forgetting": 0.9}, ONE_OWNER])
def test_an_initial_state_is_continued_as_fit_would(model, tmp_path):
    frame, path = simulate("binomial", 1000), tmp_path / "history.state"
    OnlineBMA(**model).update(frame[:400], batch_size=100).save(path)
    stages = Stages(model, window={"rows": 100}, initial_state=path)
    assert stages.start().pause()["n"] == 400
    stages.restart().feed(frame[400:].to_dict("records"))
    assert_same_posterior(stages.pause(), OnlineBMA(**model).update(frame, batch_size=100).posterior().to_dict())
    with pytest.raises(InputError, match="its initial_state is 'SHA-256"):
        Stages(model, window={"rows": 100}).restart(stages)
    with pytest.raises(InputError, match="cannot be used with these settings: its formula"):
        Stages(model | {"formula": "y ~ g"}, initial_state=path)


@pytest.mark.parametrize(
    ("model", "change", "window", "words"),
    [
        (SMALL, {"family": "poisson"}, {}, "its family is 'binomial'"),
        (SMALL, {}, {"group_by": "x3"}, "its window.group_by is unset, not 'x3'"),
        (SMALL, {}, {"seconds": 5}, "its window.seconds is unset"),
        (ONE_OWNER, {}, {"rows": 7}, "its window.rows is 500, not 7"),
    ],
)
def test_a_state_of_other_settings_is_refused_with_the_way_forward(model, change, window, words):
    stored = Stages(model).feed(simulate("binomial", 20).to_dict("records"))
    with pytest.raises(InputError, match=f"{words}.*new name"):
        Stages(model | change, window=window).restart(stored)


def test_a_quiet_feed_raises_one_alert_and_clears_it_across_restarts():
    rows = timed([0] * 40)
    stages = Stages(LINEAR, window={"rows": 20}).feed(rows[:20])
    for _ in range(2):
        stages.fall_silent()
        stages.restart()
    before = stages.combined
    stages.feed(rows[20:])
    # A timer that fired just before those rows came.
    stages.fall_silent(before)
    kinds = [alert["kind"] for alert in stages.outputs["alerts"] if alert["kind"].startswith("feed")]
    assert kinds == ["feed_quiet", "feed_resumed"]


@pytest.mark.parametrize("window", [{}, {"group_by": "g"}])
def test_a_feed_of_nothing_but_rejects_is_noticed_without_a_pause(window):
    stages = Stages(LINEAR, window=window).feed([b"?"] * 1200, fetch=100)
    assert [update["rejected"] for update in stages.outputs["posteriors"]] == [500, 1000]
    assert [alert["kind"] for alert in stages.outputs["alerts"]] == ["reject_rate"]
