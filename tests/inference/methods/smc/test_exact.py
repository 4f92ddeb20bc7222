"""The particles against posteriors known by quadrature or in closed form."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr

from streambma import OnlineBMA
from streambma.inference.methods.smc.covariance import Component
from streambma.inference.methods.smc.likelihood import ParticleLikelihood
from streambma.inference.methods.smc.splines import spline_basis
from streambma.inference.methods.smc.weights import systematic_resample
from streambma.numerics.quadratic import Quadratic
from support.oracle import glm_family
from support.smc import erratum, errors, logistic_example, means_and_sds, mixed_quadrature, osullivan, quadrature


def assert_close(rows, exact):
    mean_error, sd_error = errors(means_and_sds(rows), exact)
    assert mean_error < 0.15
    assert sd_error < 0.10


@pytest.mark.parametrize(("window", "warmup"), [(1, 100), (100, 100), (100, 1000)])
def test_the_logistic_example_matches_quadrature(window, warmup):
    frame, model = logistic_example(500), OnlineBMA("y ~ x", "binomial", method="smc", warmup_rows=warmup)
    model.update(frame[:100])
    for n in (200, 300, 400, 500):
        y = frame["y"][:n].to_numpy()
        fit = sm.Logit(y, sm.add_constant(frame["x"][:n])).fit(disp=0)
        exact = quadrature(fit, lambda eta, y=y: y * eta - np.logaddexp(0, eta))
        assert_close(model.update(frame[n - 100 : n], batch_size=window).posterior().coefficients, exact)


def test_poisson_with_offsets_and_case_weights():
    random = np.random.default_rng(0)
    x, exposure, weight = random.normal(2000, 5, 200), random.uniform(1e3, 1e4, 200), random.integers(1, 4, 200)
    y = random.poisson(exposure * np.exp(-11 + 0.1 * (x - 2000)))
    fit = sm.GLM(y, sm.add_constant(x), glm_family("poisson"), exposure=exposure, freq_weights=weight).fit()
    model = OnlineBMA("y ~ x + offset(log(e))", "poisson", method="smc", weights="w", warmup_rows=50)
    model.update({"y": y, "x": x, "e": exposure, "w": weight}, batch_size=50)
    assert_close(
        model.posterior().coefficients, quadrature(fit, lambda eta: weight * (y * eta - exposure * np.exp(eta)))
    )


@pytest.mark.parametrize(("link", "inverse"), [("logit", expit), ("probit", ndtr)])
def test_binomial_trials(link, inverse):
    random = np.random.default_rng(0)
    x, trials = random.normal(size=90), random.integers(1, 6, 90)
    hits = random.binomial(trials, inverse(x / 2 - 1))
    fit = sm.GLM(
        np.c_[hits, trials - hits], sm.add_constant(x), glm_family("binomial" if link == "logit" else link)
    ).fit()
    model = OnlineBMA("cbind(a, b) ~ x", "binomial", link=link, method="smc", warmup_rows=30)
    model.update({"a": hits, "b": trials - hits, "x": x}, batch_size=30)
    assert_close(
        model.posterior().coefficients, quadrature(fit, lambda eta: stats.binom.logpmf(hits, trials, inverse(eta)))
    )


@pytest.mark.parametrize("window", [1, 100])
def test_a_gaussian_linear_model_matches_its_exact_posterior(window):
    random = np.random.default_rng(0)
    x = random.normal([0, 1997], [1e-4, 3], (500, 2))
    frame = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": random.normal(1e6 + x @ [5e3, 0.2], 2)})
    model = OnlineBMA("y ~ a + b", method="smc", warmup_rows=100, sd_scale=1e5).update(frame[:100])
    for n in (200, 300, 400, 500):
        posterior = model.update(frame[n - 100 : n], batch_size=window).posterior()
        # So wide a half-Cauchy is flat in σ, and then σ² is inverse gamma.
        fit = sm.OLS(frame["y"][:n], sm.add_constant(x[:n])).fit()
        variance = stats.invgamma((n - 4) / 2, scale=fit.ssr / 2)
        sigma = np.sqrt(variance.ppf(np.linspace(0, 1, 4001)[1::2]))
        sds = fit.bse * np.sqrt(variance.mean() / fit.scale)
        exact = np.array([[*fit.params, sigma.mean()], [*sds, sigma.std()]])
        assert_close(posterior.coefficients + posterior.variance_components, exact)


@pytest.mark.parametrize("group_sd", [0.0, 1.0])
def test_random_intercepts_that_join_mid_stream_match_quadrature(group_sd):
    random = np.random.default_rng(0)
    group, x = np.repeat(np.arange(24), 10), random.normal(size=240)
    y = random.normal(x + random.normal(0, group_sd, 24)[group])
    model = OnlineBMA("y ~ x + (1 | g)", warmup_rows=40, sd_scale=0.5, particles=2000)
    posterior = model.update({"y": y, "x": x, "g": group}, batch_size=40).posterior()
    grids = np.linspace(-9, 1.5, 80), np.linspace(-0.4, 0.4, 25)
    exact = mixed_quadrature(sm.add_constant(x), np.eye(24)[group], y, 0.5, grids)
    assert [effect.group for effect in posterior.group_effects] == [str(label) for label in range(24)]
    assert_close(posterior.coefficients + posterior.group_effects + posterior.variance_components, exact)


def test_the_spline_is_osullivans_up_to_a_straight_line():
    knots, x = np.array([-3, -1, 0, 0.1, 0.5, 2, 7.0]), np.linspace(-3, 7, 60)
    line = sm.add_constant(x)
    curved = [z - line @ np.linalg.lstsq(line, z)[0] for z in (spline_basis(knots, x), osullivan(knots, x))]
    ours, theirs = (z @ z.T / np.sum(z**2) for z in curved)
    assert_allclose(ours, theirs, atol=1e-12)


def test_the_spline_goes_on_straight_beyond_its_knots():
    values = spline_basis(np.linspace(0, 1, 8), np.array([1 - 1e-6, 1, 2, 3]))
    assert_allclose(np.diff(values[1:], axis=0), np.tile((values[1] - values[0]) * 1e6, (2, 1)), atol=1e-4)


def test_systematic_resampling_gives_each_particle_its_share():
    random = np.random.default_rng(0)
    probability = random.dirichlet(np.full(200, 0.2))
    counts = np.array([np.bincount(systematic_resample(probability, random), minlength=200) for _ in range(400)])
    assert np.all(np.abs(counts - 200 * probability) < 1)
    assert_allclose(counts.mean(axis=0), 200 * probability, atol=5 * 0.5 / np.sqrt(400))


@pytest.mark.parametrize("order", [1, 3])
def test_gibbs_steps_without_data_reach_the_prior_unless_the_rate_is_misprinted(order):
    component, random = Component(np.full(order, 5.0), 0), np.random.default_rng(0)

    def least_p_value():
        variances = np.zeros((2000, component.parameters.stop))
        for _ in range(60):
            variances = component.draw(variances, np.zeros((2000, order, order)), 0, random)
        root = component.root(variances)
        sds = np.linalg.norm(root, axis=2)
        # Half-t sds, with one degree of freedom or two; and uniform correlations.
        ranks = [*(2 * stats.t.cdf(sds.T / 5, min(order, 2)) - 1), *((root[:, 1:, 0] / sds[:, 1:]).T + 1) / 2]
        return min(stats.kstest(own, "uniform").pvalue for own in ranks)

    assert least_p_value() > 0.001
    with erratum("auxiliary rate"):
        assert least_p_value() < 1e-6


def test_a_gaussian_weight_is_the_whole_log_density():
    x, y, slopes, sds = np.array([1.0, 2.0]), 3.0, np.array([[0.5, 1.0], [2.0, -1.0]]), np.array([0.5, 4.0])
    weights = ParticleLikelihood(None, Quadratic(np.outer(x, x), x * y, -y * y / 2), 1).value(slopes, sds**2)
    assert_allclose(np.diff(weights), np.diff(stats.norm.logpdf(y, slopes @ x, sds)))
