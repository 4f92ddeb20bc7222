"""Conjugate, ridge and g-priors against brute force on the rows."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

from streambma import OnlineBMA
from streambma.inference.evidence.hyper_g import log_integral
from support.linear import mix, normal_prior, small, with_ones
from support.oracle import figures

FRAME = small()
Y = FRAME["y"].to_numpy()


def fit(frame=FRAME, **settings):
    return OnlineBMA("y ~ .", **settings).update(frame, batch_size=7)


@pytest.mark.parametrize("standardise", [True, False])
@pytest.mark.parametrize("exempt", [[], ["x0"]])
@pytest.mark.parametrize("penalty", [7.0, None])
def test_ridge(penalty, exempt, standardise):
    shrunk = FRAME.drop(columns=["y", *exempt]).to_numpy()
    shape = np.diag(1 / shrunk.var(axis=0)) if standardise else np.eye(shrunk.shape[1])
    # The slopes' prior sd is half-Cauchy.
    sds = np.array([penalty**-0.5]) if penalty else np.exp(np.linspace(-20, 5, 200))
    parts = [normal_prior(with_ones(FRAME, exempt), shrunk, Y, shape * sd**2, (2, 3)) for sd in sds]
    _, mean, sd = mix(parts, stats.halfcauchy.logpdf(sds) + np.log(sds))
    model = fit(prior="ridge", penalty=penalty, exempt=exempt, standardise=standardise, variance_prior=(2, 3))
    assert_allclose(figures(model.posterior())[:, 1:3], np.column_stack([mean, sd]), rtol=1e-5)


def test_ridge_with_more_columns_than_rows():
    wide = small(8, [1.0] + [0.0] * 11)
    design = wide.drop(columns="y").to_numpy()
    _, mean, variance = normal_prior(with_ones(wide, []), design, wide["y"].to_numpy(), np.eye(12) / 2)
    ours = figures(fit(wide, prior="ridge", penalty=2, standardise=False).posterior())
    assert_allclose(ours[:, 1:3], np.column_stack([mean, np.sqrt(variance)]), rtol=1e-8)


def test_a_conjugate_prior_follows_the_textbook():
    names, centre, weights = ["Intercept", "x0", "x1", "x2"], np.array([1, 0.2, 0, -1]), np.array([0.5, 30, 2, 9])
    design = with_ones(FRAME, names[1:])
    precision = np.diag(weights) + design.T @ design
    mean = np.linalg.solve(precision, weights * centre + design.T @ Y)
    shape, scale = 2 + 30 / 2, 3 + (Y @ Y + weights @ centre**2 - mean @ precision @ mean) / 2
    marginal = stats.t(2 * shape, mean, np.sqrt(scale / shape * np.diag(np.linalg.inv(precision))))
    model = fit(
        prior="conjugate",
        conjugate_mean=dict(zip(names, centre, strict=True)),
        conjugate_precision=dict(zip(names, weights, strict=True)),
        variance_prior=(2, 3),
    )
    expected = np.column_stack([mean, marginal.std(), *marginal.interval(0.95)])
    assert_allclose(figures(model.posterior())[:, 1:], expected, rtol=1e-6)
    spread = np.sqrt(scale / shape * (1 + design[0] @ np.linalg.solve(precision, design[0])))
    upper = model.predict_intervals(FRAME[:1])["predictive_upper"]
    assert upper == pytest.approx(stats.t.ppf(0.975, 2 * shape, design[0] @ mean, spread))


@pytest.mark.parametrize("exempt", [[], ["x0"]])
@pytest.mark.parametrize("settings", [{"prior": "g", "g": 5}, {"prior": "hyper-g", "hyper_g": 3.5}])
def test_g_priors_with_exempt_terms(settings, exempt):
    flat, shrunk = with_ones(FRAME, exempt), FRAME.drop(columns=["y", *exempt]).to_numpy()
    projected = shrunk - flat @ np.linalg.lstsq(flat, shrunk)[0]
    gs = np.array([5.0]) if "g" in settings else np.exp(np.linspace(-18, 16, 80))
    models, parts = list(product([0, 1], repeat=shrunk.shape[1])), []
    for model in models:
        shape = np.linalg.pinv((projected * model).T @ (projected * model))
        parts += [normal_prior(flat, shrunk, Y, g * shape) for g in gs]
    weight, mean, sd = mix(parts, np.tile(np.log(gs) - 3.5 / 2 * np.log1p(gs), len(models)))
    model = fit(**settings, exempt=exempt)
    ours = figures(model.posterior())
    assert_allclose(ours[1 + len(exempt) :, 0], weight @ np.repeat(models, len(gs), axis=0), atol=1e-5)
    assert_allclose(ours[:, 1:3], np.column_stack([mean, sd]), rtol=1e-4)
    # The prediction at the origin is the intercept, by another route.
    at_origin = model.predict_intervals(FRAME[:1] * 0)
    assert_allclose([at_origin[part][0] for part in ("mean", "lower", "upper")], ours[0, [1, 3, 4]], rtol=1e-6)


@pytest.mark.parametrize(("criterion", "penalty"), [("aic", 2.0), ("bic", np.log(60))])
@pytest.mark.parametrize("seed", range(3))
def test_a_calibrated_g_ranks_models_as_its_criterion_does(criterion, penalty, seed):
    frame = small(60, (2.0, 0.25, 0.0, -0.2, 0.1), seed)
    names = np.array(frame.columns[:-1])
    models = [names[list(flags)].tolist() for flags in product([False, True], repeat=5)]
    fits = [sm.OLS(frame["y"], with_ones(frame, model)).fit() for model in models]
    scores = [one.ssr / fits[-1].mse_resid + penalty * len(one.params) for one in fits]
    ours = [model.terms for model in fit(frame, prior="g", g=criterion).posterior().models]
    assert ours == [models[rank] for rank in np.argsort(scores)[:10]]


@pytest.mark.parametrize("rows", [2, 5, 6, 9, 47, 5000, 1e8])
@pytest.mark.parametrize("slopes", [1, 4, 60])
def test_the_hyper_g_integral_at_any_size(rows, slopes):
    power, c, grid = (rows - 1) / 2, (slopes + 3) / 2, np.linspace(-45, 100, 14_501)
    for unexplained in (1.0, 1 - 1e-9, 1 - min(slopes / rows, 0.9), 0.5, 1e-3, 1e-13):
        g = np.exp(grid)
        # log((1 + g·unexplained) / (1 + g)), in whichever form keeps its digits.
        near = np.log1p(-g / (1 + g) * (1 - unexplained)) if unexplained > 0.4 else None
        ratio = np.log1p(g * unexplained) - np.log1p(g) if near is None else near
        log_density = grid - c * np.log1p(g) - power * ratio
        expected = log_density.max() + np.log(integrate.trapezoid(np.exp(log_density - log_density.max()), grid))
        assert log_integral(power, c, unexplained) == pytest.approx(expected, abs=1e-6, rel=1e-12)
