"""How much more an estimate varies than independent rows would make it.

Spans are nearly independent even when rows are not, so the jackknife over spans gives honest variances. What
correlation is left between neighbouring spans is allowed for as in a first-order autoregression.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from streambma.arrays import Flags, Floats, Ints
from streambma.numerics.compiled import compiled
from streambma.timeline.history import History, Noise
from streambma.timeline.kernels import penalised_solve

_MOST_CORRELATION = 0.8
# Without one span, at least this share of its information is taken to remain.
_LEAST_LEFT = 0.02
# Dependence is reported if it multiplies a variance by this much, and is beyond chance at this level.
NOTABLE, _LEVEL = 1.5, 0.0005
_LEAST_SPANS = 6
# The correlation of successive rows gives a floor for the variance. Only this share of it counts, since a daily cycle
# makes it look as if the dependence reached further than it does.
_BY_ROWS = 0.5


class LongRun(NamedTuple):
    """For each column: its variance for a unit of information, if spans are independent (`plain`) and if they are not.

    `units` is the number of equal spans that would say as much, less the parameters fitted. `freedom` is lower than
    that if neighbouring spans are correlated.
    """

    plain: Floats
    variance: Floats
    units: Floats
    freedom: Floats


def long_run(residuals: Floats, information: Floats, fitted: Ints | int) -> LongRun:
    """Both arrays have a row for each span. So many parameters were `fitted` to each column's residuals."""
    total, squares = information.sum(axis=0) + 1e-300, np.vecdot(residuals.T, residuals.T)
    equal = 1 / np.maximum(np.square(information / total).sum(axis=0), 1e-3)
    units = np.maximum(equal - fitted, 1.0)
    plain = squares / total * np.maximum(equal / units, 1.0)
    correlation = np.vecdot(residuals[1:].T, residuals[:-1].T) / (squares + 1e-300)
    # Fitting a mean, and still more a step, makes neighbouring residuals look less alike than they are.
    correlation = (correlation + (2 * fitted - 1) * (1 + 2 * correlation.clip(0)) / equal).clip(0, _MOST_CORRELATION)
    factor = (1 + correlation) / (1 - correlation)
    return LongRun(plain, plain * factor, units, np.maximum(units / factor, 3.0))


def jackknife(history: History, scores: Floats) -> Floats:
    """How far each span has pulled the estimate, given its scores.

    Leaving a span out overstates that by as much as the plain sandwich understates it, so this is the mean of the two.
    """
    left_out = _solved_without_each(history.total, history.information, scores)
    return np.asarray((left_out + scores @ history.covariance) / 2)


@compiled
def _solved_without_each(total: Floats, information: Floats, scores: Floats) -> Floats:
    """Solve for each span's scores with the information of the other spans."""
    solved, no_prior = np.empty(scores.shape), np.zeros(len(total))
    for span in range(len(scores)):
        solved[span] = penalised_solve(total - (1 - _LEAST_LEFT) * information[span], no_prior, scores[span])
    return solved


class Dependence(NamedTuple):
    """Each working coefficient's honest variance, and whether that is clearly more than independent rows explain."""

    variance: Floats
    independent: Floats
    clear: Flags


def measure(history: History, noise: Noise) -> Dependence:
    unit = history.covariance.diagonal()
    independent = noise.robust * unit
    if len(history) < _LEAST_SPANS:
        return Dependence(independent * noise.lag_factor, independent, noise.lag_factor > 2 * NOTABLE)
    between = long_run(jackknife(history, noise.scores), history.shares, 1)
    ratio, units = between.plain / independent, between.units
    by_spans = ratio > np.maximum(special.chdtri(units, _LEVEL / history.size) / units, NOTABLE)
    by_rows = (noise.lag_factor > NOTABLE) & (ratio > 1)
    variance = np.maximum(between.variance, independent * np.where(by_rows, noise.lag_factor, 1.0))
    return Dependence(variance, independent, by_spans | by_rows)


class Widened(NamedTuple):
    covariance: Floats
    freedom: float


def widened(history: History, noise: Noise, covariance: Floats, scale: float) -> Widened:
    """A covariance for independent rows, made as wide as the spans show that it should be, but never narrower.

    `scale` is how many times more weight the spans have than the rows behind that covariance.
    """
    root = symmetric_root(covariance)
    pulls = np.linalg.solve(root, jackknife(history, noise.scores).T).T * np.sqrt(scale)
    between = long_run(pulls, history.shares, 1)
    by_rows = (
        noise.robust
        * np.maximum(_BY_ROWS * noise.lag_factor, 1.0)
        * history.covariance.diagonal()
        * scale
        / covariance.diagonal()
    )
    # One t distribution serves all the coefficients, so one that rests on fewer spans than that has its sd raised.
    freedom = float(np.median(between.freedom))
    rougher = np.maximum(special.stdtrit(between.freedom, 0.975) / special.stdtrit(freedom, 0.975), 1.0)
    sds = np.sqrt(np.maximum(np.maximum(between.variance * rougher**2, by_rows), 1.0))
    # With few spans for its size, a sample correlation matrix is mostly noise, and then counts for little.
    trust = 1 / (1 + 4 * history.size / freedom)
    pulls /= np.sqrt(np.maximum(np.vecdot(pulls.T, pulls.T), 1.0))
    correlation = trust * pulls.T @ pulls
    np.fill_diagonal(correlation, 1.0)
    return Widened((root * sds) @ correlation @ (root * sds).T, freedom)


def symmetric_root(covariance: Floats) -> Floats:
    """The R with RRᵀ = covariance whose columns lie nearest to the coefficients' own axes."""
    sds = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    return np.asarray((sds[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14))) @ vectors.T)
