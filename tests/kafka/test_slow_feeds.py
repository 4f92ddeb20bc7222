"""Ageing by time, windows that a timer closes, rows dated ahead, and keys that lose rows, through both stages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streambma import InputError, OnlineBMA
from support.oracle import figures, simulate, sloped
from support.pipeline import SMALL, caveats
from support.stages import SENT_AT, Stages

LINE = {"formula": "y ~ x"}
CLOCK = {"time_column": "t", "time_unit": "s"}
NOW = SENT_AT // 1000


def idle_partitions(stages):
    for partition in range(4):
        stages.feed(sloped(1, 500, partition), partition, sent_at=SENT_AT + partition)
    rows = sloped(-1, 5000, 4)
    for start in range(0, 5000, 500):
        stages.feed(rows[start : start + 500], sent_at=SENT_AT + 12 * 3_600_000 + start)
    return stages.pause()


@pytest.mark.parametrize("ageing", [{"rolling_windows": 5}, {"forgetting": 0.8}])
def test_a_partition_that_ages_by_its_own_windows_is_said_to_be_stale(ageing):
    stages = Stages(LINE | ageing)
    assert "t/1, t/2, t/3" in caveats(idle_partitions(stages))["stale_partition"]
    for partition in range(1, 4):
        stages.restart().feed(sloped(-1, 500), partition, sent_at=SENT_AT + 13 * 3_600_000)
    assert "stale_partition" not in caveats(stages.pause())


@pytest.mark.parametrize(
    ("ageing", "weigh"),
    [
        ({"half_life": 70}, lambda t: 0.5 ** ((t.max() - t) / 70)),
        ({"forgetting": 0.8}, lambda t: 0.8 ** (t.max() // 20 - t // 20)),
        ({"rolling_windows": 7}, lambda t: 1.0 * (t.max() // 20 - t // 20 < 7)),
        ({"rolling_windows": 7, "forgetting": 0.8}, lambda t: (k := t.max() // 20 - t // 20).lt(7) * 0.8**k),
    ],
)
@pytest.mark.parametrize(
    "model", [SMALL | {"family": "gaussian"}, SMALL, SMALL | {"family": "poisson", "keep_rows": 200}]
)
def test_rows_have_the_weight_of_their_time_whatever_their_partition(model, ageing, weigh):
    random, frame = np.random.default_rng(0), simulate(model["family"], 900)
    frame = frame.assign(t=np.arange(900) // 3 - random.integers(50, size=900))
    # Two partitions fall idle, and a timer closes spans out of their order.
    homes = np.where(frame.index < 750, frame.index % 3, 0)
    stages = Stages(model | ageing, window=CLOCK | {"seconds": 20, "allowed_lateness": 60, "close_after": 1})
    for start in range(0, 900, 300):
        for partition in range(3):
            stages.feed(frame[homes == partition].loc[start : start + 299].to_dict("records"), partition)
        stages.time_out(0, slice(-1, None)).restart()
    weighted = frame.assign(w=weigh(frame["t"])).query("w > 0")
    update, exact = stages.pause(), OnlineBMA(**model | {"method": "offline"}, weights="w").update(weighted).posterior()
    assert (update["n"], "stale_partition" in caveats(update)) == (900, False)
    assert update["effective_n"] == pytest.approx(weighted["w"].sum(), rel=1e-9)
    ours, theirs = figures(update), figures(exact)
    assert np.all(np.abs(ours - theirs)[:, 1] <= (0.25 if "keep_rows" in model else 1e-3) * theirs[:, 2])


@pytest.mark.parametrize(
    "model",
    [
        {"family": "gaussian", "cluster": "site"},
        {"family": "binomial", "cluster": "site"},
        {"family": "gaussian", "sampling_weights": "w"},
        {"family": "ordinal"},
        {"family": "multinomial", "keep_rows": 150},
        {"family": "negative-binomial", "keep_rows": 150},
        {"family": "survival", "formula": "Surv(w, y) ~ x0", "cut_points": [1.5]},
    ],
)
def test_after_a_long_silence_only_the_new_rows_count(model):
    frame = simulate("binomial", 800).assign(site=np.arange(800) % 40, w=np.tile([1.0, 2.0], 400))
    frame.loc[:399, "x0"] *= -1
    rows, model = frame.to_dict("records"), {"formula": "y ~ x0", "forced": ["x0"]} | model
    stages = Stages(model | {"half_life": 1}, window={"rows": 200}).feed(rows[:200]).feed(rows[200:400], 1)
    assert np.isfinite(figures(stages.feed(rows[400:401], sent_at=SENT_AT + 10**7).pause())).all()
    ours = figures(stages.feed(rows[401:], sent_at=SENT_AT + 10**7).pause())
    theirs = figures(OnlineBMA(**model | {"method": "offline"}).update(frame[400:]).posterior())
    assert np.all(np.abs(ours - theirs)[:, 1] <= 0.25 * theirs[:, 2])


def test_spans_that_were_stored_without_times_age_from_then_on():
    window = CLOCK | {"seconds": 10}
    stored = Stages(LINE, window=window).feed(sloped(1, 25, t=range(25)))
    stages = Stages(LINE | {"forgetting": 0.5}, window=window).restart(stored).feed(sloped(1, 1, t=30))
    assert stages.pause()["effective_n"] == pytest.approx(20 / 4 + 5 / 2 + 1)


def test_half_life_is_refused_where_it_cannot_work():
    with pytest.raises(InputError, match=r"half_life needs method .*, not changing"):
        Stages(SMALL | {"method": "changing", "half_life": 5})
    with pytest.raises(InputError, match="leave out forgetting"):
        Stages(LINE | {"forgetting": 0.9, "half_life": 5})
    with pytest.raises(InputError, match="half_life needs each row's time"):
        OnlineBMA(**LINE, half_life=5).update(sloped(1, 5))


@pytest.mark.parametrize("lag", [0, 3600])
@pytest.mark.parametrize("fetch", [1, 1000])
def test_a_row_dated_ahead_makes_none_late_and_ages_none(lag, fetch):
    times = np.arange(-300.0, 1) + NOW - lag
    times[[0, 100, 101]] = NOW + 20 * 3600
    stages = Stages(LINE | {"half_life": 36_000}, window=CLOCK | {"seconds": 60})
    update = stages.feed(sloped(1, 301, t=times), fetch=fetch).pause()
    assert (update["n"], update["rejected"], update["late"], len(stages.closed)) == (301, 0, 0, 5)
    assert update["effective_n"] > 270


def test_a_clock_that_is_always_ahead_still_closes_windows():
    stages = Stages(LINE, window=CLOCK | {"seconds": 60}).feed(sloped(1, 300, t=NOW + 7200 + np.arange(300)), fetch=7)
    assert [update["n"] for update in stages.closed] == [40, 100, 160, 220, 280]


def test_a_span_that_a_timer_has_closed_takes_more_rows():
    stages = Stages(LINE, window=CLOCK | {"seconds": 60, "close_after": 5})
    stages.feed(sloped(1, 3, t=[1, 2, 3])).time_out().feed(sloped(1, 3, t=[4, 5, 61]))
    assert [(update["window_start"], update["n"], update["late"]) for update in stages.closed] == [(0, 3, 0), (0, 5, 0)]


@pytest.mark.parametrize("window", [{"rows": 30}, CLOCK | {"rows": 30, "seconds": 40, "allowed_lateness": 60}])
@pytest.mark.parametrize("model", [SMALL, SMALL | {"method": "offline"}])
@pytest.mark.parametrize("seed", range(3))
def test_each_row_counts_once_however_rival_owners_cut_them(model, window, seed):
    """Two owners, one of which goes back to the other's state now and then, each with a timer of its own."""
    random, window = np.random.default_rng(seed), window | {"close_after": 1}
    frame = simulate("binomial", 240).assign(t=np.arange(240) - random.integers(50, size=240))
    rows, (first, second) = frame.to_dict("records"), (Stages(model, window=window).feed([]) for _ in "ab")
    second.publish = first.publish
    while min(first.ends[0], second.ends[0]) < 240:
        owner = (first, second)[random.integers(2)]
        owner.feed(rows[owner.ends[0] :][: random.integers(1, 40)])
        if (chance := random.random()) < 0.4:
            owner.time_out(0, slice(random.integers(2), None))
        elif chance < 0.6:
            owner.pause()
        elif chance < 0.7 and first.states:
            second.restart(first)
    update = first.time_out().pause()
    assert update["n"] == 240 == max(each["n"] for each in first.outputs["posteriors"])
    assert_allclose(figures(update), figures(OnlineBMA(**model).update(frame).posterior()), atol=1e-4)


def test_a_key_counts_the_rows_that_other_partitions_refused():
    stages = Stages(LINE, window={"group_by": "k", "max_keys": 1})
    stages.feed([{"k": "a", "y": "?"}, *sloped(1, 10, k="a"), *sloped(1, 3, k="b")]).pause()
    assert (stages.latest["a"]["rejected"], "partial_key" in caveats(stages.latest["a"])) == (1, False)
    stages.restart().feed([*sloped(1, 20, k="b"), *sloped(1, 7, k="a")], 1).pause()
    assert {key: (own["n"], own["rejected"]) for key, own in stages.latest.items()} == {
        None: (0, 31),
        "a": (10, 8),
    }
    assert "part of its rows: 7 came" in caveats(stages.latest["a"])["partial_key"]
    assert len({update["id"] for update in stages.outputs["posteriors"] if update["key"] == "a"}) == 2


def test_keys_too_many_to_trace_are_owned_up_to():
    stages = Stages(LINE, window={"group_by": "k", "max_keys": 1}).feed(sloped(1, 10, k="a"), 1)
    before = stages.pause()
    stages.feed(sloped(1, 1102, k=[*map(str, range(1101)), "a"])).pause()
    assert len(stages.states[0].partition.keyless.keys) == 1000
    assert "may rest on part of its rows: 101 rejected" in caveats(stages.latest["a"])["partial_key"]
    assert stages.latest["a"]["id"] != before["id"]
