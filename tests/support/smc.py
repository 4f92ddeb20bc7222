"""Independent answers for the smc method: the papers' examples, quadrature, and simulation-based calibration."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import BSpline
from scipy.special import expit, softmax

from streambma import OnlineBMA
from streambma.inference.methods.smc import design
from streambma.inference.methods.smc.covariance import Component
from streambma.inference.methods.smc.prior import ParticlePrior

AMES_FORMULA = (
    "log(Sale_Price) ~ Garage_Cars + Fireplaces + s(Gr_Liv_Area) + s(log(Lot_Area)) + s(Year_Built)"
    " + s(Total_Bsmt_SF) + s(Longitude) + s(Latitude)"
)


def curve_gaps(posterior, expected):
    """Our curves less mgcv's, in its standard errors: a row a curve."""
    pairs = zip(posterior.smooths, expected["curves"].values(), strict=True)
    return np.array(
        [(np.interp(its["x"], ours.grid, ours.mean) - its["term_fit"]) / its["term_se"] for ours, its in pairs]
    )


def logistic_example(rows, seed=0):
    """Section 5.1 of Menictas, Oates and Wand (2024)."""
    random = np.random.default_rng(seed)
    x = random.random(rows)
    return pd.DataFrame({"x": x, "y": random.binomial(1, expit(-7.5 + 9.36 * x))})


def bumps(x):
    """The probability in their section 5.2."""
    peaks = 0.4 * stats.norm.pdf(x, 0.38, 0.08) + 0.08 * stats.norm.pdf(x, 0.75, 0.03)
    return (1.05 - 1.02 * x + 0.018 * x**2 + peaks) / 2.7


def fitted_state(model):
    return model._session.analysis().summary.method


def means_and_sds(rows):
    return np.array([[row.mean for row in rows], [row.sd for row in rows]])


def errors(ours, exact):
    """The largest error of a mean, in sds, and the largest relative error of an sd."""
    return np.abs((ours[0] - exact[0]) / exact[1]).max(), np.abs(ours[1] / exact[1] - 1).max()


def quadrature(fit, log_likelihood):
    """Means and sds of two coefficients under a flat prior, on a grid laid along a statsmodels fit."""
    steps = np.linspace(-8, 8, 61)
    grid = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) @ np.linalg.cholesky(fit.cov_params()).T
    grid += np.asarray(fit.params)
    weight = softmax(log_likelihood(grid @ fit.model.exog.T).sum(axis=1))
    return np.array([weight @ grid, np.sqrt(weight @ (grid - weight @ grid) ** 2)])


def osullivan(knots, x):
    """Wand and Ormerod's (2008) Z: cubic B-splines, turned by the eigenvectors of their penalty."""
    splines = BSpline(np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3], np.eye(len(knots) + 2), 3)
    simpson = [(knots[:-1], 1), ((knots[:-1] + knots[1:]) / 2, 4), (knots[1:], 1)]
    penalty = sum(weight * (splines(at, 2).T * np.diff(knots) / 6) @ splines(at, 2) for at, weight in simpson)
    values, vectors = np.linalg.eigh(penalty)
    return splines(x) @ vectors[:, 2:] / np.sqrt(values[2:])


def mixed_quadrature(fixed, random, y, scales, log_sds):
    """y = Xβ + Zu + ε with flat β and half-Cauchy sds, by a grid over the two `log_sds`: of u, and of ε.

    Returns the means and sds of β, u and those two standard deviations.
    """
    columns = np.column_stack([fixed, random])
    gram, linear, penalised = columns.T @ columns, columns.T @ y, np.arange(columns.shape[1]) >= fixed.shape[1]
    sds = np.exp(np.stack(np.meshgrid(*log_sds), -1).reshape(-1, 2))
    group, residual = sds.T
    precision = gram / residual[:, None, None] ** 2 + np.diag(penalised) / group[:, None, None] ** 2
    covariance = np.linalg.inv(precision)
    mean = covariance @ linear / residual[:, None] ** 2
    log_weight = -np.linalg.slogdet(precision)[1] / 2 - (y @ y - mean @ linear) / residual**2 / 2
    log_weight -= random.shape[1] * np.log(group) + len(y) * np.log(residual)
    weight = softmax(log_weight + (stats.halfcauchy.logpdf(sds, scale=scales) + np.log(sds)).sum(axis=1))
    mean, variance = np.column_stack([mean, sds]), np.column_stack([np.diagonal(covariance, 0, 1, 2), 0 * sds])
    return np.array([weight @ mean, np.sqrt(weight @ (variance + (mean - weight @ mean) ** 2))])


def calibration(family, replicates, particles=100):
    """Simulation-based calibration: for each quantity, the p-value of its true value's ranks being uniform.

    Parameters come from the prior. The rows come in three windows, and most groups only after the warm-up.
    The Gaussian model has correlated slopes; its flat fixed effects are calibrated at any value.
    """
    random, ranks = np.random.default_rng(0), []
    gaussian, group = family == "gaussian", np.repeat(np.arange(8), 9)
    scale, x = 0.01 if gaussian else 1.0, np.tile(np.linspace(-1, 1, 9), 8)
    x /= x.std()
    for seed in range(replicates):
        # A working slope is for two standard deviations.
        truth = {"Intercept": random.normal(), "x": random.normal() / 2}
        if gaussian:
            spread = 4 * np.diag(random.gamma(0.5, scale**2, 2))
            covariance = stats.invwishart.rvs(3, spread, random_state=random)
            sds, residual = np.sqrt(np.diag(covariance)), scale * abs(random.standard_cauchy())
            effects = random.standard_normal((8, 2)) @ np.linalg.cholesky(covariance).T
            y = random.normal(truth["Intercept"] + effects[group, 0] + (truth["x"] + effects[group, 1]) * x, residual)
            truth |= {"sd(Intercept)": sds[0], "sd(x)": sds[1], "cor": covariance[0, 1] / sds.prod(), "sd": residual}
        else:
            truth["sd(Intercept)"] = scale * abs(random.standard_cauchy())
            effects = random.normal(0, truth["sd(Intercept)"], (8, 1))
            y = random.binomial(1, expit(truth["Intercept"] + effects[group, 0] + truth["x"] * x))
        settings = {"particles": particles, "warmup_rows": 24, "sd_scale": scale, "seed": seed}
        with patch.object(design, "_VAGUE_LINK", 1.0):
            model = OnlineBMA("y ~ x + (x | g)" if gaussian else "y ~ x + (1 | g)", family, **settings)
            summaries = model.update({"y": y, "x": x, "g": group}, batch_size=24)._session.analysis().fit.summaries
        truth["last group"] = effects[-1, 0]
        draws = np.column_stack([*summaries.monitored().values(), summaries.effects(0)[:, -1, 0]])
        ranks.append(summaries.probability @ (draws < list(truth.values())))
    ranks = np.array(ranks).T
    # The second test, on distances from the median, is the more alert to a wrong spread.
    p_values = [[stats.kstest(values, "uniform").pvalue for values in (own, abs(2 * own - 1))] for own in ranks]
    return dict(zip(truth, np.minimum(2 * np.min(p_values, axis=1), 1), strict=True))


@contextmanager
def erratum(name):
    """Put back one of the paper's misprints."""
    rate, pull = Component.auxiliary_rate, ParticlePrior.pull

    def unsquared(self, precision):
        return rate(self, precision) - 1 / self.scale**2 + 1 / self.scale

    def wrong_sign(self, coefficients, precisions):
        return pull(self, coefficients, [-precision for precision in precisions])

    place = {
        "auxiliary rate": (Component, "auxiliary_rate", unsquared),
        "prior sign": (ParticlePrior, "pull", wrong_sign),
    }
    with patch.object(*place[name]), np.errstate(all="ignore"):
        yield
