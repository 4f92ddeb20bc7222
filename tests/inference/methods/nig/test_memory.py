"""Forgetting and rolling windows, for nig and adaptive."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from streambma import OnlineBMA
from support.oracle import figures, simulate

FAMILIES = ["gaussian", "binomial", "poisson"]
FORMULA = "y ~ x0 + x1 + x2 + x3 + g"


def test_a_rolling_window_equals_a_fresh_fit_after_10_000_steps():
    random = np.random.default_rng(0)
    # The early rows are a million times larger: subtracting them would leave no digit of the last ones.
    x, noise = random.normal(size=(2, 20_000)) * np.where(np.arange(20_000) < 19_000, 1e6, 1)
    frame = pd.DataFrame({"x": x + 1e9, "y": x + noise})
    rolled = OnlineBMA("y ~ x", rolling_windows=3).update(frame, batch_size=2).posterior()
    assert (rolled.windows, rolled.effective_n) == (10_000, 6)
    assert_allclose(figures(rolled), figures(OnlineBMA("y ~ x").update(frame[-6:]).posterior()), rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("keep_rows", "tolerance"), [(3000, 1e-5), (400, 0.05), (0, 0.05)])
def test_a_rolling_fit_is_that_of_the_last_windows(family, keep_rows, tolerance):
    frame = simulate(family, 4000)
    rolled = OnlineBMA(FORMULA, family, rolling_windows=6, keep_rows=keep_rows).update(frame, batch_size=250)
    assert (rolled.posterior().n, rolled.posterior().effective_n) == (4000, 1500)
    fresh = OnlineBMA(FORMULA, family).update(frame[-1500:])
    assert_allclose(figures(rolled.posterior())[:, :3], figures(fresh.posterior())[:, :3], atol=tolerance)


@pytest.mark.parametrize("family", FAMILIES)
def test_forgetting_is_weighted_regression_with_the_effective_size_in_the_penalty(family):
    import statsmodels.api as sm

    frame, weights = simulate(family, 2000, slopes=(0.09,)), np.repeat(0.8 ** np.arange(9, -1, -1), 200)
    posterior = OnlineBMA("y ~ x0", family, forgetting=0.8).update(frame, batch_size=200).posterior()
    size, kind = weights.sum(), getattr(sm.families, family.title())()
    null, full = (
        sm.formula.glm(f"y ~ {terms}", frame, family=kind, freq_weights=weights).fit() for terms in ("1", "x0")
    )
    deviance = np.array([null.deviance, full.deviance])
    pip = softmax(-((size * np.log(deviance) if family == "gaussian" else deviance) + np.array([0, np.log(size)])) / 2)[
        1
    ]
    assert posterior.effective_n == pytest.approx(size)
    assert_allclose(figures(posterior)[1, :2], [pip, pip * full.params["x0"]], rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_forgetting_and_rolling_follow_a_change_and_the_plain_fit_does_not(family):
    before, after = simulate(family, 15_000, 1, (0.6, 0.3, 0.0)), simulate(family, 10_000, 2, (-0.4, 0.0, 0.3))
    frame = pd.concat([before, after])

    def misses(**memory):
        posterior = OnlineBMA("y ~ .", family, keep_rows=500, **memory).update(frame, batch_size=500).posterior()
        return np.abs(figures(posterior)[1:4, 1] - [-0.4, 0.0, 0.3]), posterior.inclusion_probabilities

    assert misses()[0].min() > 0.1
    for memory in ({"forgetting": 0.75}, {"rolling_windows": 6}):
        miss, pips = misses(**memory)
        assert miss.max() < 0.1
        assert pips["x1"] < 0.5 < pips["x2"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("memory", [{"forgetting": 0.5}, {"rolling_windows": 4}])
def test_a_saved_state_goes_on_forgetting(family, memory, tmp_path):
    frame, settings = simulate(family, 2000), {"keep_rows": 300, **memory}
    OnlineBMA(FORMULA, family, **settings).update(frame[:1200], batch_size=200).save(tmp_path / "state")
    resumed = OnlineBMA.load(tmp_path / "state").update(frame[1200:], batch_size=200)
    assert resumed.posterior() == OnlineBMA(FORMULA, family, **settings).update(frame, batch_size=200).posterior()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("memory", [{"forgetting": 0.5}, {"rolling_windows": 3}])
@pytest.mark.parametrize("gone", ["a", "c"])
def test_a_level_that_stops_coming_leaves_the_other_slopes_alone(family, memory, gone):
    first, later = simulate(family, 400), simulate(family, 18_000, 1)
    later = later[later["g"] != gone][:11_000]
    model, fresh = (OnlineBMA(FORMULA, family, keep_rows=100, **memory) for _ in range(2))
    model.update(first, batch_size=200)
    for start in range(0, 11_000, 2200):
        ours, theirs = (one.update(later[start : start + 2200], batch_size=200).posterior() for one in (model, fresh))
        assert_allclose(figures(ours)[1:5, 1:3], figures(theirs)[1:5, 1:3], atol=0.03)
        assert_allclose(model.predict(later[:20]), fresh.predict(later[:20]), atol=0.15)


def test_rolling_sites_merge_by_age():
    east, west = simulate("gaussian", 1000, 1), simulate("gaussian", 200, 2)
    sites = [OnlineBMA(FORMULA, rolling_windows=3).update(rows, batch_size=100) for rows in (east, west)]
    fresh = OnlineBMA(FORMULA).update(pd.concat([east[-300:], west]))
    assert_allclose(figures(sites[0].merge(sites[1]).posterior()), figures(fresh.posterior()), atol=1e-9)
