import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from streambma import OnlineBMA
from support.oracle import brute_force, coverage, glm_family, joint_coverage, simulate

TERMS = ["x0", "x1", "x2", "x3"]
FORMULA = "y ~ " + " + ".join(TERMS)


@pytest.mark.parametrize("choice", ["median", "best"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_one_models_intervals_are_statsmodels(family, choice):
    frame, new = simulate(family, 120), simulate(family, 10, seed=1)
    models, fits, weights = brute_force(frame, TERMS, family)
    model = OnlineBMA(FORMULA, family).update(frame)
    chosen = weights.argmax() if choice == "best" else models.index(model.posterior().median_model)
    expected = fits[chosen].get_prediction(new).summary_frame(alpha=0.2).drop(columns="mean_se")
    ours = np.column_stack(list(model.predict_intervals(new, model=choice, level=0.8).values()))
    assert_allclose(ours[:, : expected.shape[1]], expected, rtol=1e-4)


def test_averaged_intervals_are_the_mixtures_quantiles():
    frame, new = simulate("gaussian", 40), simulate("gaussian", 5, seed=1)
    _, fits, weights = brute_force(frame, TERMS, "gaussian")
    ours = OnlineBMA(FORMULA).update(frame).predict_intervals(new)
    predictions = [(fit.get_prediction(new), fit.df_resid) for fit in fits]
    for bound, error, level in (("lower", "se_mean", 0.025), ("predictive_upper", "se_obs", 0.975)):
        below = [stats.t(freedom, p.predicted_mean, getattr(p, error)).cdf(ours[bound]) for p, freedom in predictions]
        assert_allclose(weights @ below, level, atol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_predictive_bounds_are_the_responses_quantiles_once_the_mean_is_known(family):
    frame, new = simulate(family, 30_000), simulate(family, 50, seed=1)
    model = OnlineBMA(FORMULA + " + g", family).update(frame)
    ours, shape = model.predict_intervals(new), model.posterior().diagnostics.get("gamma_shape")
    response = stats.gamma(shape, scale=ours["mean"] / shape) if shape else stats.poisson(ours["mean"])
    assert_allclose([ours["predictive_lower"], ours["predictive_upper"]], response.ppf([[0.025], [0.975]]), rtol=0.005)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_a_window_is_scored_before_it_is_learned_from(family):
    frame = simulate(family, 700)
    past, window = frame[:500], frame[500:]
    model = OnlineBMA(FORMULA, family, prior="flat").update(past)
    shape = model.posterior().diagnostics.get("gamma_shape")
    assert model.posterior().scores == {}
    fit = (smf.ols(FORMULA, past) if family == "gaussian" else smf.glm(FORMULA, past, family=glm_family(family))).fit()
    mean, outcome = fit.predict(window), window["y"]
    density = {
        "gaussian": lambda: stats.t(fit.df_resid, mean, fit.scale**0.5).logpdf(outcome),
        "binomial": lambda: stats.bernoulli(mean).logpmf(outcome),
        "poisson": lambda: stats.poisson(mean).logpmf(outcome),
        "gamma": lambda: stats.gamma(shape, scale=mean / shape).logpdf(outcome),
    }
    expected = {"log_score": density[family]().mean(), "rmse": np.sqrt(np.mean((mean - outcome) ** 2))}
    if family == "binomial":
        wins = stats.mannwhitneyu(mean[outcome == 1], mean[outcome == 0]).statistic
        expected |= {"brier": expected.pop("rmse") ** 2, "auc": wins / outcome.sum() / (1 - outcome).sum()}
    assert model.update(window).posterior().scores == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma", "negative-binomial"])
def test_95_percent_intervals_cover_between_92_and_98_percent(family):
    """With clear effects, and most rows folded. benchmarks/interval_coverage.py has weak effects too."""
    rates = coverage(family, 150, lambda _: np.array([0.6, 0, -0.5, 0, 0.4, 0]), 1.0)
    assert 0.92 < rates["slopes"] < 0.98
    assert 0.92 < rates["means"] < 0.98
    # Whole numbers cover too often with their bounds, and too seldom without.
    assert rates["responses"] > 0.92 and rates["inside"] < 0.98


@pytest.mark.parametrize("family", ["ordinal", "multinomial", "survival"])
def test_95_percent_intervals_of_the_joint_families_cover_likewise(family):
    rates = joint_coverage(family, 100, lambda _: np.array([0.6, 0, -0.5, 0, 0.4, 0]), 1.0)
    assert 0.92 < rates["slopes"] < 0.98
    assert 0.92 < rates["means"] < 0.98


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_predictive_bounds_of_whole_numbers_allow_for_the_means_uncertainty(family):
    """Beside the response's distribution, averaged over 20,000 of statsmodels' normal posterior's quantiles."""
    frame, new = simulate(family, 60), simulate(family, 200, seed=1)
    new[TERMS] *= 3
    linear = smf.glm(FORMULA, frame, family=glm_family(family)).fit().get_prediction(new, which="linear")
    normal = stats.norm.ppf(np.arange(0.5, 20_000) / 20_000)[:, None]
    mean = glm_family(family).link.inverse(linear.predicted + normal * linear.se)
    response = stats.bernoulli(mean) if family == "binomial" else stats.poisson(mean)
    ours = OnlineBMA(FORMULA, family, prior="flat").update(frame).predict_intervals(new, level=0.8)
    for bound, share in (ours["predictive_lower"], 0.1), (ours["predictive_upper"], 0.9):
        assert len(set(bound)) > 1
        assert np.all(response.cdf(bound).mean(axis=0) > share - 0.02)
        assert np.all(response.cdf(bound - 1).mean(axis=0) < share + 0.02)
