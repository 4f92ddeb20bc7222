"""Lasso, SSVS and reversible jump against quadrature and enumeration, within Monte Carlo error."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from streambma import OnlineBMA
from streambma.inference.fit import Details
from streambma.inference.methods.nig.mixing import effective_size, r_hat, with_mixing
from support.linear import mix, normal_prior, small, with_ones
from support.oracle import figures


def in_errors(posterior, mean, sd):
    """The largest miss of a mean or an sd, in Monte Carlo standard errors. A heavy-tailed sd's is about a mean's."""
    return (
        np.abs((figures(posterior)[-len(mean) :, 1:3].T - [mean, sd]) / sd).max() * posterior.diagnostics["ess"] ** 0.5
    )


def lasso_by_quadrature(frame, exempt, penalty):
    """The mean and sd of the last two slopes, on a grid in θ / σ and log σ."""
    flat, columns = with_ones(frame, exempt), frame.iloc[:, -3:].to_numpy()
    columns = columns - flat @ np.linalg.lstsq(flat, columns)[0]
    spread = frame.iloc[:, -3:-1].std(ddof=0).to_numpy()
    design, response = columns[:, :2] / spread, columns[:, 2]
    # Nodes crowd towards 0, where the prior has its peak.
    nodes = (np.arange(160) + 0.5) / 160 * 16 - 8
    ratios, widths = np.sinh(nodes) / 400, np.cosh(nodes)
    ratio, area = np.array(list(product(ratios, ratios))), np.outer(widths, widths).ravel()
    length = np.abs(ratio).sum(axis=1)
    if penalty:
        prior = np.exp(-penalty * length)
    else:
        rates = np.exp(np.linspace(-8, 14, 90))
        prior = np.exp(-np.outer(length, rates)) @ (rates**3 * stats.halfcauchy.pdf(rates))
    sigma = np.exp(np.linspace(-1.2, 1.5, 60))[:, None]
    squares = response @ response / sigma**2 - 2 * ratio @ (response @ design) / sigma
    squares = squares + np.sum(ratio @ (design.T @ design) * ratio, axis=1)
    weight = special.softmax(np.log(prior * area) - (len(frame) - flat.shape[1]) * np.log(sigma) - squares / 2)
    slopes = sigma[..., None] * ratio / spread
    mean = np.tensordot(weight, slopes, 2)
    return mean, np.sqrt(np.tensordot(weight, (slopes - mean) ** 2, 2))


@pytest.mark.parametrize(
    ("slopes", "exempt", "penalty"),
    [((0.6, -0.1), [], 4.0), ((0.6, -0.1), [], None), ((0.0, 0.0), [], None), ((1.0, 0.4, 0.0), ["x0"], 6.0)],
)
def test_lasso(slopes, exempt, penalty):
    frame = small(25, slopes)
    posterior = (
        OnlineBMA("y ~ .", prior="lasso", penalty=penalty, exempt=exempt, draws=10_000).update(frame).posterior()
    )
    assert posterior.diagnostics["ess"] > 4000
    assert in_errors(posterior, *lasso_by_quadrature(frame, exempt, penalty)) < 4
    # The test has the power to tell a prior that is a little off.
    assert in_errors(posterior, *lasso_by_quadrature(frame, exempt, 1.25 * (penalty or 2))) > 4


def with_a_factor():
    frame = small(40, (0.5, 0.0, -0.25))
    group = np.resize(["a", "b", "c"], 40)
    return frame.assign(f=group, y=frame["y"] + 0.7 * (group == "b"))


# Each case's settings, and the log prior of flags for x0, x1, x2 and f.
MODEL_PRIORS = {
    "uniform": ({}, lambda model: 0.0),
    "beta-binomial": (
        {"model_prior": "beta-binomial", "beta_binomial": (1, 3)},
        lambda model: special.betaln(1 + sum(model), 7 - sum(model)),
    ),
    "constrained": (
        {"forced": ["x1"], "max_terms": 2, "term_priors": {"f": 0.8}},
        lambda model: np.log(4) * model[3] if model[1] and sum(model) <= 3 else -np.inf,
    ),
    "exempt": ({"exempt": ["x0"]}, lambda model: 0.0 if model[0] else -np.inf),
}


@pytest.mark.parametrize("spike", [0.0, 0.02])
@pytest.mark.parametrize("model_prior", MODEL_PRIORS)
def test_ssvs(model_prior, spike):
    settings, log_prior = MODEL_PRIORS[model_prior]
    frame, exempt = with_a_factor(), settings.get("exempt", [])
    shrunk = pd.get_dummies(frame.drop(columns=["y", *exempt]), drop_first=True).to_numpy(float)
    models = np.array(list(product([0, 1], repeat=4)))

    def exact(slab):
        variances = np.where(models[:, [0, 1, 2, 3, 3]], slab, spike)[:, len(exempt) :] / shrunk.var(axis=0)
        parts = [normal_prior(with_ones(frame, exempt), shrunk, frame["y"].to_numpy(), np.diag(v)) for v in variances]
        return mix(parts, np.array([log_prior(model) for model in models]))

    model = OnlineBMA("y ~ .", prior="ssvs", slab=0.5, spike=spike, draws=5000, **settings).update(frame)
    posterior, (weight, mean, sd) = model.posterior(), exact(0.5)
    error = 0.5 / posterior.diagnostics["ess"] ** 0.5
    assert error < 0.01
    assert_allclose(list(posterior.inclusion_probabilities.values()), weight @ models, atol=4 * error)
    assert posterior.models[0].probability == pytest.approx(weight.max(), abs=4 * error)
    assert_allclose(figures(posterior)[:, 1] / sd, mean / sd, atol=8 * error)
    # A slope that is seldom in has a high kurtosis, and so a noisier sd.
    assert_allclose(figures(posterior)[:, 2], sd, rtol=16 * error)
    assert np.abs(list(posterior.inclusion_probabilities.values()) - exact(1.0)[0] @ models).max() > 4 * error


@pytest.mark.parametrize(("model_prior", "g"), [("constrained", None), ("exempt", 8), ("beta-binomial", "aic")])
def test_reversible_jump_agrees_with_enumeration(model_prior, g):
    frame, settings = with_a_factor(), {"prior": "g", "g": g, **MODEL_PRIORS[model_prior][0]}
    exact = OnlineBMA("y ~ .", **settings).update(frame)
    model = OnlineBMA("y ~ .", sampler="reversible-jump", **settings).update(frame)
    ours, theirs = figures(model.posterior()), figures(exact.posterior())
    error = 1 / model.posterior().diagnostics["ess"] ** 0.5
    assert_allclose(ours[:, 0], theirs[:, 0], atol=2 * error)
    assert_allclose(ours[:, 1] / theirs[:, 2], theirs[:, 1] / theirs[:, 2], atol=4 * error)
    assert_allclose(ours[:, 2], theirs[:, 2], rtol=8 * error)
    for choice in ("average", "median"):
        predicted, expected = (one.predict_intervals(frame[:5], model=choice) for one in (model, exact))
        for part in expected:
            assert_allclose(predicted[part], expected[part], atol=0.1 if choice == "average" else 1e-9)


@pytest.mark.parametrize(
    "settings", [{"prior": "lasso"}, {"prior": "ssvs"}, {"prior": "g", "sampler": "reversible-jump"}]
)
def test_the_seed_fixes_the_draws(settings):
    first, again, other = (
        OnlineBMA("y ~ .", seed=seed, draws=100, **settings).update(small()).posterior() for seed in (1, 1, 2)
    )
    assert first == again
    assert first.coefficients != other.coefficients


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_diagnostics_are_those_of_arviz():
    import arviz

    random = np.random.default_rng(0)
    noise = random.standard_t(3, size=(4, 1001))
    slow = np.array([np.convolve(chain, 0.9 ** np.arange(60), "same") for chain in noise])
    for draws in (noise, slow, slow + np.arange(4)[:, None], noise * np.arange(1, 5)[:, None], slow > 1):
        assert r_hat(draws[..., None]) == pytest.approx(arviz.rhat(draws * 1.0), rel=1e-6)
        assert effective_size(draws[..., None]) == pytest.approx(arviz.ess(draws * 1.0), rel=0.02)


def test_chains_that_disagree_are_reported_with_finite_figures():
    stuck = np.repeat([0.0, 1.0], 200).reshape(2, 200, 1)
    details = with_mixing(Details(), stuck)
    assert [caveat.kind for caveat in details.caveats] == ["not_mixed"]
    assert 1.05 < details.diagnostics["r_hat"] < np.inf
    assert details.diagnostics["ess"] < 5
