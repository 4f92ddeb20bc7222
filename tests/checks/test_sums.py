"""The checks' sums give the score tests of a batch fit, and they merge, age and are stored."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.api import families
from statsmodels.formula.api import glm, ols

from streambma import OnlineBMA, Pipeline
from streambma.checks.interaction import Interaction
from streambma.checks.variables import variables
from streambma.monitor import checks
from support.misfits import FAMILIES, TERMS, found, model_of, simulated


def interaction_gain(model):
    analysis = model._session.analysis()
    fit = checks._fit(analysis, variables(analysis.engine.layout(analysis.summary.levels)))
    return max(finding.gain for finding in Interaction().findings(fit))


def test_a_gaussian_gain_is_the_fall_in_the_residual_sum_of_squares_however_the_rows_were_split():
    frame = simulated("gaussian", 2000, 0, "interaction").sort_values(["g", "w"], ascending=False)
    fall = ols(f"y ~ {TERMS}", frame).fit().ssr - ols(f"y ~ {TERMS} + w:flag", frame).fit().ssr
    frame = frame.assign(w=1.7e9 + 1000 * frame["w"], y=frame["y"] + 1e6)
    parts = [model_of("gaussian").update(frame[start : start + 500], batch_size=150) for start in range(0, 1500, 500)]
    # This site lists its terms in another order.
    merged = model_of("gaussian", "g + flag + skewed + w + x").update(frame[1500:])
    for part in parts:
        merged.merge(part)
    assert interaction_gain(merged) == pytest.approx(fall, rel=1e-6)


def test_a_logistic_gain_is_raos_score_statistic():
    frame = simulated("binomial", 4000, 0, "interaction")
    batch = glm(f"y ~ {TERMS}", frame, family=families.Binomial()).fit()
    statistic = np.ravel(batch.score_test(exog_extra=(frame["w"] * frame["flag"]).to_numpy()[:, None])[0])[0]
    assert interaction_gain(model_of("binomial").update(frame)) == pytest.approx(statistic, rel=0.01)
    assert interaction_gain(model_of("binomial").update(frame, batch_size=500)) == pytest.approx(statistic, rel=0.1)


@pytest.mark.parametrize("family", FAMILIES)
def test_sites_that_meet_their_levels_in_other_orders_merge_and_are_stored(family, tmp_path):
    settings = {"cut_points": [0.3, 0.8, 1.5]} if family == "survival" else {}
    for fault in (None, "nonlinear"):
        frame = simulated(family, 3000, 1, fault).sort_values("g", ascending=False, kind="stable")
        sites = [model_of(family, **settings).update(frame[start : start + 1000]) for start in (0, 1000, 2000)]
        sites[0].merge(sites[2]).merge(sites[1]).save(tmp_path / "state")
        stored = OnlineBMA.load(tmp_path / "state")
        assert ("nonlinear" in found(stored)) if fault else not found(stored)
        assert stored.posterior().residuals == sites[0].posterior().residuals


@pytest.mark.parametrize("ageing", [{"forgetting": 0.7}, {"rolling_windows": 4}])
def test_a_fault_is_forgotten_with_its_rows(ageing):
    model = model_of("gaussian", **ageing).update(simulated("gaussian", 2000, 0, "nonlinear"), batch_size=500)
    assert "nonlinear" in found(model)
    assert not found(model.update(simulated("gaussian", 4000, 1), batch_size=500))


def test_each_key_is_checked_by_itself():
    bent, straight = simulated("gaussian", 1000, 0, "nonlinear"), simulated("gaussian", 1000, 1)
    frame = pd.concat([bent.assign(key="bent"), straight.assign(key="straight")]).sample(frac=1, random_state=0)
    config = {"model": {"formula": "y ~ x + w + skewed + flag"}, "window": {"group_by": "key"}}
    last = {update.key: update for update in Pipeline(config).update(frame).updates}
    assert "nonlinear" in [caveat.kind for caveat in last["bent"].caveats]
    assert not last["straight"].caveats


def test_an_extreme_value_that_is_corrected_leaves_no_caveat():
    frame = simulated("gaussian", 3000, 0).assign(id=range(3000))
    first = frame[:1000].assign(x=frame["x"].where(frame["id"] != 7, 300.0))
    pipeline = Pipeline({"model": {"formula": "y ~ x + skewed + flag"}, "records": {"id": "id"}})
    assert "nonlinear" in [caveat.kind for caveat in pipeline.update(first).updates[-1].caveats]
    last = pipeline.update(pd.concat([frame[7:8], frame[1000:]])).updates[-1]
    assert last.residuals
    assert "nonlinear" not in [caveat.kind for caveat in last.caveats]


def test_a_long_feed_is_sampled_and_its_sums_do_not_grow():
    model, frame = model_of("gaussian"), simulated("gaussian", 300_000, 0, "nonlinear")
    early = model.update(frame[:5000])._session.analysis().summary.checks
    late = model.update(frame[5000:], batch_size=5000)._session.analysis().summary.checks
    assert [own.values.shape for own in late.sums.values()] == [own.values.shape for own in early.sums.values()]
    assert late.rows < 80_000
    assert sum(model.posterior().residuals[0].rows) == pytest.approx(late.position, rel=1e-4)
    assert late.position > 0.9 * 300_000
    assert list(found(model)) == ["nonlinear"]


@pytest.mark.parametrize(("family", "theirs"), [("gaussian", families.Gaussian()), ("poisson", families.Poisson())])
def test_the_published_residuals_are_those_of_the_batch_fit(family, theirs):
    """The rows come in order of the binned number, so the first estimates are far from the last."""
    frame = simulated(family, 2000, 0).assign(dose=np.arange(2000) // 400)
    frame["y"] += frame["dose"] == 3
    frame["fitted"] = glm(f"y ~ {TERMS} + dose", frame, family=theirs).fit().fittedvalues
    residuals = model_of(family, f"{TERMS} + dose").update(frame, batch_size=500).posterior().residuals
    (own,), means = [own for own in residuals if own.term == "dose"], frame.groupby("dose")[["y", "fitted"]].mean()
    assert (own.value, own.rows) == ([0, 1, 2, 3, 4], [400] * 5)
    assert own.observed == pytest.approx(means["y"].tolist(), abs=1e-4)
    assert own.expected == pytest.approx(means["fitted"].tolist(), abs=1e-4 if family == "gaussian" else min(own.sd))


def test_the_report_draws_the_cumulative_residuals_and_the_calibration(tmp_path):
    frame = simulated("gaussian", 1000, 0, "nonlinear").sort_values("w")
    model = model_of("gaussian").update(frame)
    (axes,) = [axes for axes in model.plot("residuals").axes if axes.get_title("left") == "w"]
    theirs = ols(f"y ~ {TERMS}", frame).fit().resid.cumsum()[49::50]
    assert axes.lines[-1].get_ydata() == pytest.approx(theirs.to_numpy(), abs=0.01)
    model.report(tmp_path / "report.html")
    assert 'id="calibration"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_no_bin_gives_a_row_away():
    frame = simulated("gaussian", 1000, 0).assign(dose=np.where(np.arange(1000) == 3, 1.5, np.arange(1000) % 2 * 3.0))
    model = model_of("gaussian", "x + dose").update(frame.assign(x=np.exp(3 * frame["x"])), batch_size=500)
    totals = model._session.analysis().summary.checks["bin totals"]
    assert min(totals[..., 0][totals[..., 0] > 0]) > 3
