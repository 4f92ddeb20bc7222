"""What users see of a panel as its stream goes on, awkward ones included."""

import json
import logging
import pickle
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streambma import OnlineBMA, RejectedRowsWarning
from streambma import model as api
from streambma.data import coding
from streambma.files import ReadOptions, open_source
from streambma.files.learn import feed
from streambma.stream.session import Session
from support.panels import dense_up_to, panel, shuffled
from support.smc import errors, fitted_state, means_and_sds
from support.stages import Stages

FORMULA = "y ~ x + b + (1 | g)"
QUICK = {"particles": 200, "warmup_rows": 100}


def kinds(model):
    return [caveat.kind for caveat in model.posterior().caveats]


def figures(model):
    posterior = model.posterior()
    effects = sorted(model.group_effects(), key=lambda effect: (effect.term, effect.group, effect.name))
    return means_and_sds(posterior.coefficients + posterior.variance_components + effects)


def assert_alike(model, other, within=0.15):
    assert model.posterior().n == other.posterior().n
    assert errors(figures(model), figures(other))[0] < within


def assert_finite(model, frame):
    json.dumps(model.posterior().to_dict(), allow_nan=False)
    assert all(np.isfinite(column).all() for column in model.predict_intervals(frame[:50]).values())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_rows_in_any_order_and_windows_give_the_fit_to_them_all(family):
    frame = panel(400, family, slope_sd=0.7).assign(f=lambda rows: np.where(rows["x"] > 1.5, "late", "early"))
    formula = "y ~ x + b + f + (1 + x | g)"
    whole = OnlineBMA(formula, family).update(frame)
    with dense_up_to(50):
        assert_alike(OnlineBMA(formula, family).update(frame.sort_values("x"), batch_size=300), whole)


def test_few_windows_go_through_every_group():
    frame, model, refitted = panel(4000, "poisson"), OnlineBMA(FORMULA, "poisson", **QUICK), 0
    model.update(frame[:2000])
    for start in range(2000, len(frame), 500):
        refitted += fitted_state(model.update(frame[start : start + 500])).events.get("refits", 0) * start
    assert 0 < refitted < 8 * len(frame)


@pytest.mark.parametrize(("family", "limit"), [("gaussian", None), ("poisson", 100)])
def test_another_grouping_may_become_the_largest(family, limit):
    """At first every group has a column. Then `rater` is integrated out, and in the end `g`."""
    frame = panel(150, family, rows=8)
    frame = frame.assign(rater=np.arange(len(frame)) % 40, x=frame["x"] + 2000)
    formula = "y ~ x + (1 | rater) + (1 + I(x - 2000) || g)"
    with dense_up_to(30):
        whole = OnlineBMA(formula, family).update(frame)
        model = OnlineBMA(formula, family, warmup_rows=10, particles=300, row_limit=limit).update(frame[:25])
        model.update(frame[25:130])
        assert model.posterior().diagnostics["groups"] == 40
        assert model.update(frame[130:]).posterior().diagnostics["groups"] == 150
        assert_alike(model, whole, 0.5 if limit else 0.25)


@pytest.mark.parametrize(("family", "limit"), [("gaussian", None), ("poisson", 300)])
def test_a_state_with_a_column_for_every_group_opens_and_goes_on(family, limit, tmp_path):
    """As format version 1 stored it."""
    frame = shuffled(panel(60, family, rows=10))
    old = OnlineBMA(FORMULA, family, row_limit=limit, **QUICK).update(frame[:450], batch_size=150)
    old.save(tmp_path / "state")
    before = figures(old)
    with dense_up_to(30):
        model = OnlineBMA.load(tmp_path / "state")
        assert model.posterior().diagnostics["groups"] == 60
        assert errors(figures(model), before)[0] < 0.5
        assert_alike(model.update(frame[450:]), OnlineBMA(FORMULA, family).update(frame), 0.4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_declaring_the_groups_in_another_order_changes_nothing(family):
    frame = panel(400, family)
    model = OnlineBMA(FORMULA, family).update(frame)
    declared = model.with_settings(levels={"g": list(map(str, range(400, -1, -1)))})
    assert_allclose(declared.predict(frame[:50]), model.predict(frame[:50]), rtol=0.01, atol=0.01)
    unseen = next(effect for effect in declared.group_effects() if effect.group == "400")
    assert unseen.sd == pytest.approx(model.posterior().variance_components[0].mean, rel=0.05)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative-binomial"])
def test_past_the_row_limit_the_state_stops_growing(family):
    frame = shuffled(panel(400, family, rows=20))
    frame = frame[frame["g"].isin(frame["g"][:4000])][:7000]
    # The timeline has a bound of its own, which so few rows do not reach.
    with patch("streambma.summaries.recording.MAX_COLUMNS", 0):
        model = OnlineBMA(FORMULA, family, row_limit=3000).update(frame[:4000], batch_size=2000)
        size = len(pickle.dumps(model))
        assert len(pickle.dumps(model.update(frame[4000:], batch_size=1000))) < 1.01 * size
    assert ("row_limit" in kinds(model)) == (family != "gaussian")
    ours, exact = (figures(each)[:, :4] for each in (model, OnlineBMA(FORMULA, family).update(frame)))
    assert errors(ours, exact)[0] < max(0.3, 2 * model.posterior().diagnostics["approximation_error"])


def test_intervals_cover_the_truth_of_seen_and_unseen_groups():
    frame = panel(3000, "poisson")
    model = OnlineBMA(FORMULA, "poisson").update(frame.query("g < 1500"))
    for rows in frame.query("g < 1500"), frame.query("g >= 1500"):
        bounds, truth = model.predict_intervals(rows := rows.drop_duplicates("g")), np.exp(rows["truth"])
        assert np.mean((bounds["lower"] < truth) & (truth < bounds["upper"])) == pytest.approx(0.95, abs=0.02)


def test_groups_that_do_not_differ_get_a_small_sd_and_a_caveat():
    model = OnlineBMA(FORMULA, "poisson").update(panel(1000, "poisson", sd=0), batch_size=2000)
    (sd,) = model.posterior().variance_components
    assert sd.lower < 0.05
    assert sd.upper < 0.25
    assert "rough_variance" in kinds(model)


AWKWARD = {
    "constant": lambda rows: rows.assign(y=0),
    "perfect": lambda rows: rows.assign(y=rows["g"] % 2),
    "single rows": lambda rows: rows.drop_duplicates("g"),
    "outlier": lambda rows: rows.assign(x=np.where(rows.index == 1400, 1e6, rows["x"])),
    "separated": lambda rows: rows.assign(y=rows["y"] * rows["b"]),
}


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_panels_give_finite_figures(case, family):
    frame = AWKWARD[case](panel(400, family))
    model = OnlineBMA(FORMULA, family, **QUICK).update(frame, batch_size=1300)
    assert_finite(model, frame)
    if case == "separated" and family != "gaussian":
        assert "separated" in kinds(model)


def test_a_count_that_defeats_the_arithmetic_gets_a_caveat():
    frame = panel(400, "poisson", slope_sd=0.4).astype(float)
    frame.loc[1400, "y"] = 1e15
    model = OnlineBMA("y ~ x + b + (x | g)", "poisson", **QUICK).update(frame)
    assert_finite(model, frame)
    assert {"degenerate", "rough_integral"} & set(kinds(model))


def test_raw_scales_change_nothing():
    frame, formula = panel(400, slope_sd=0.5).assign(t=lambda rows: np.sin(rows.index)), "y ~ t + x + (x | g)"
    raw = frame.assign(t=frame["t"] * 1e5 + 1.7e12, x=frame["x"] * 1e-6, y=frame["y"] * 1e4 + 1e9)
    with dense_up_to(30):
        models = [OnlineBMA(formula, **QUICK).update(rows, batch_size=300) for rows in (frame, raw)]
        plain, scaled = models[0].predict_intervals(frame[:20]), models[1].predict_intervals(raw[:20])
    for name in plain:
        assert_allclose((scaled[name] - 1e9) / 1e4, plain[name], atol=1e-3)


def test_a_curve_may_get_its_knots_late():
    frame = shuffled(panel(400)).reset_index(drop=True)
    frame["t"] = np.where(frame.index < 900, frame.index % 2, np.linspace(-3, 3, len(frame)) * (-1) ** frame.index)
    frame["y"] += frame["t"] ** 2 / 2
    formula = "y ~ x + s(t, k=6) + (1 | g)"
    model = OnlineBMA(formula, warmup_rows=100).update(frame[:900])
    assert "no_knots" in kinds(model)
    whole = OnlineBMA(formula).update(frame)
    assert_allclose(model.update(frame[900:]).predict(frame[::20]), whole.predict(frame[::20]), atol=0.05)


def test_groups_beyond_their_own_limit_are_rejected(monkeypatch):
    monkeypatch.setattr(coding, "MAX_GROUPS", 2500)
    frame = pd.DataFrame({"y": np.sin(np.arange(5002)), "g": np.arange(5002) // 2})
    with pytest.warns(RejectedRowsWarning, match="2 of 5,002 rows.*g would have more groups"):
        assert OnlineBMA("y ~ (1 | g)", **QUICK).update(frame).posterior().n == 5000


def test_a_worker_that_restarts_gives_the_figures_of_python_in_a_small_message():
    frame, model = shuffled(panel(2500, "poisson", rows=2)), {"formula": FORMULA, "family": "poisson", **QUICK}
    records, stages = frame.to_dict("records"), Stages(model, window={"rows": 1000})
    update = stages.feed(records[:2300]).restart().feed(records[2300:]).pause()
    fitted = OnlineBMA(**model).update(frame, batch_size=1000)
    expected = fitted.posterior().to_dict()
    for key in "coefficients", "variance_components", "group_effects":
        assert_allclose(*([row["mean"] for row in each[key]] for each in (update, expected)), atol=1e-9)
    for key in "stability", "scores":
        assert update[key] == pytest.approx(expected[key])
    assert len(json.dumps(update)) < 500_000
    assert "groups_unlisted" in kinds(fitted)
    every = sorted(fitted.group_effects(), key=lambda effect: -abs(effect.mean))
    assert (len(every), len(update["group_effects"])) == (2500, 2000)
    assert {effect.group for effect in every[:1900]} <= {row["group"] for row in update["group_effects"]}


@pytest.mark.parametrize("arranged", [shuffled, lambda rows: rows])
def test_drift_is_watched(arranged):
    frame = arranged(panel(2000)).reset_index(drop=True)
    frame["y"] += 0.5 * frame["x"] * (frame.index >= 7000)
    with dense_up_to(100):
        stages = Stages({"formula": FORMULA, **QUICK}, window={"rows": 1000}).feed(frame.to_dict("records"))
    drifts = [(alert["n"], alert["terms"]) for alert in stages.outputs["alerts"] if "drift" in alert["kind"]]
    assert drifts == [(8000, ["x"])]


def test_progress_is_shown_window_by_window(tmp_path, monkeypatch, caplog):
    frame, shares = panel(500)[:2000], []
    monkeypatch.setattr(api, "_SECONDS_A_LINE", -1.0)
    with caplog.at_level(logging.INFO, "streambma"):
        model = OnlineBMA("y ~ x").update(frame[:1500], batch_size=1000)
    assert caplog.messages == ["1,000 of 1,500 rows done"]
    frame[:1500].to_csv(tmp_path / "rows.csv")
    feed(
        Session(model._session.engine.spec),
        open_source(str(tmp_path / "rows.csv"), ReadOptions()),
        500,
        print,
        shares.append,
    )
    assert shares == pytest.approx([1 / 3, 2 / 3, 1, 1])
