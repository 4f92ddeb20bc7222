"""Windows under `rows = "auto"`."""

import tomllib
from copy import copy
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import special

from streambma import InputError, OnlineBMA, Pipeline, RejectedRowsWarning
from streambma.state.format import dump, load
from streambma.stream.batch import Batch
from streambma.stream.stages.base import Source
from streambma.stream.stages.partials import PartialAggregate
from streambma.stream.steps import run
from support.commands import fit_json, streambma
from support.oracle import figures
from support.stages import Stages

DAY = 86_400


def linear(rows, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    return pd.DataFrame({"x": x, "y": 0.5 * x + random.normal(size=rows)})


def growing(model=None, **tables):
    window = {"rows": "auto"} | tables.pop("window", {})
    return Pipeline({"model": {"formula": "y ~ x"} | (model or {}), "window": window, **tables})


def updates_of(pipeline, frame, batch):
    return [own for at in range(0, len(frame), batch) for own in pipeline.update(frame[at : at + batch]).updates]


def test_a_window_grows_with_the_rows_before_it_however_they_are_batched():
    frame, expected = linear(40_000), [500]
    while (count := expected[-1] + max(500, (expected[-1] - 15_000) // 20)) <= len(frame):
        expected.append(count)
    for batch in (333, 40_000):
        assert [update.n for update in updates_of(growing(), frame, batch)] == expected


@pytest.mark.parametrize(("rows", "levels", "size"), [(3_000_000, 2, 50_000), (1_000_000, 126, 2**21 // 128)])
def test_a_window_is_bounded_in_rows_and_in_cells(rows, levels, size):
    part = linear(rows // 2**6).assign(g=lambda own: "level " + (own.index % levels).astype(str))
    model = OnlineBMA("y ~ x + g").update(part)
    for _ in range(6):
        model.merge(copy(model))
    more = part.sample(3 * size, replace=True, random_state=0)
    assert model.update(more, batch_size="auto").posterior().windows == 2**6 + 3


def test_in_a_backfill_each_day_with_enough_rows_gets_its_own_update():
    """One day in the middle has too few rows, and joins the next. One row is dated years too late."""
    days = np.repeat(np.arange(5), [60_000, 700, 100, 600, 50])
    frame = linear(len(days)).assign(t=days * DAY)
    frame.loc[30_200, "t"] = 5000 * DAY
    for batch in (701, len(frame)):
        pipeline = growing(window={"time_column": "t", "time_unit": "s"})
        last = updates_of(pipeline, frame, batch)[-3:]
        assert [(own.n, own.time // 1000 / DAY) for own in last][1:] == [(60_700, 1), (61_400, 3)]
        assert last[0].n <= 60_000 and last[0].time == 0


def test_corrections_do_not_make_the_windows_depend_on_the_batches():
    frame = linear(30_000).assign(id=lambda own: own.index - 700 * (own.index % 5 == 0))
    frame = pd.concat([frame, linear(3000, 1).assign(id=np.arange(27_000, 30_000))])
    first, second = (updates_of(growing(records={"id": "id"}), frame, batch) for batch in (997, len(frame)))
    assert first[-1].corrections and [own.n for own in first] == [own.n for own in second]


@pytest.mark.parametrize(
    "model", [{"forgetting": 0.9}, {"rolling_windows": 3}, {"method": "changing", "family": "gamma"}]
)
def test_windows_that_the_model_counts_keep_their_size(model):
    frame = np.exp(linear(28_000))
    automatic, fixed = (OnlineBMA("y ~ x", **model).update(frame, batch_size=size) for size in ("auto", 500))
    assert automatic.posterior().to_dict() == fixed.posterior().to_dict()


def test_fit_and_init_choose_growing_windows(tmp_path):
    (frame := linear(60_000)).to_parquet(file := tmp_path / "rows.parquet")
    grown, fixed = (fit_json(file, "--formula", "y ~ x", *flags) for flags in ((), ("--batch-size", 500)))
    assert grown["windows"] < 100 < fixed["windows"]
    assert_allclose(figures(grown), figures(fixed), rtol=1e-8)
    assert grown["windows"] == OnlineBMA("y ~ x").update(frame, batch_size="auto").posterior().windows

    def window(*flags):
        return tomllib.loads(streambma("init", file, "--formula", "y ~ x", *flags).stdout)["window"]

    assert window() == {"rows": "auto", "close_after": 50}
    assert window("--set", "forgetting=0.9")["rows"] == window("--batch-size", 500)["rows"] == 500


def test_another_word_for_the_rows_is_refused():
    with pytest.raises(InputError, match='rows: give a whole number, or "auto"'):
        growing(window={"rows": "automatic"})


def events(rows, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"x": random.normal(size=rows), "g": random.choice(["a", "b"], rows), "u": random.random(rows)}
    )
    return frame.assign(y=lambda own: 1 * (own["u"] < special.expit(own["x"] - 2)))


EVENTS = {"formula": "y ~ x + g", "family": "binomial", "levels": {"g": ["a", "b"]}, "keep_rows": 2000}


@pytest.fixture(scope="module")
def eventful():
    """Windows of 10,000 rows or more meet a short outbreak, an extreme value, and a change in a slope."""
    frame = events(420_000)
    frame.loc[250_000:252_499, "y"] = 1 * (frame["u"] < special.expit(frame["x"] - 1.4))
    frame.loc[300_000, "x"] = 1e4
    frame.loc[353_000:, "y"] = 1 * (frame["u"] < special.expit(0.6 * frame["x"] - 1.82))
    pipeline = growing(EVENTS | {"outliers": "reject"})
    with pytest.warns(RejectedRowsWarning):
        return frame, pipeline.update(frame)


def test_alerts_and_the_timeline_see_what_happens_within_a_large_window(eventful):
    updates, alerts, _ = eventful[1]
    (excess,), (outlier,) = ([own for own in alerts if own.kind == kind] for kind in ("excess", "outlier"))
    assert abs(excess.evidence["start_n"] - 250_000) < 3000 and excess.n < 270_000
    assert outlier.evidence["offset"] == 300_000
    assert any(own.kind == "drift" and "x" in own.terms and 353_000 < own.n < 390_000 for own in alerts)
    assert [abs(change.rows - 353_000) < 3000 for change in updates[-1].changes if change.term == "x"] == [True]


def test_the_sums_of_a_large_window_give_the_events_and_the_scores_of_its_rows(eventful):
    frame, (updates, _, _) = eventful
    before, update = next(pair for pair in pairwise(updates) if pair[0].n > 220_000)
    rows, chance = frame[before.n : update.n], special.expit(frame["x"] - 2)[before.n : update.n]
    assert update.observed == pytest.approx(rows["y"].sum(), abs=1e-6)
    assert update.expected == pytest.approx(chance.sum(), rel=0.02)
    losses = (rows["y"] - chance) ** 2
    assert 4000 <= update.scored_rows <= len(rows) / 2
    assert update.scores["brier"] == pytest.approx(losses.mean(), abs=3 * losses.std() / update.scored_rows**0.5)


@pytest.mark.parametrize("levels", [["a", "b"], ["a"]])
def test_a_window_travels_as_sums_unless_it_may_have_to_be_learned_anew(levels):
    """Its levels may pass a limit together with another partition's, unless they are all declared."""
    frame, model = events(260_000), EVENTS | {"levels": {"g": levels}, "open_factors": ["g"]}
    stages, source, sent = Stages(model, window={"rows": "auto"}).start(), Source("t", 0), []
    batch = Batch({name: pa.array(frame[name]) for name in "xgy"})
    run(stages.windows.stage.advance(stages.states[0], source, [batch]), sent.append)
    before, last = [own for own in sent if isinstance(own, PartialAggregate)][-2:]
    last = load(dump(last), PartialAggregate, "the message")
    size = last.summary.count - before.summary.count
    if len(levels) == 1:
        assert len(last.rows) == size and not last.condensed
    else:
        assert len(last.rows) + len(last.condensed.totals) < size / 1.8 and last.condensed.totals.cases.sum() == size
