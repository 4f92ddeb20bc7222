"""Cumulative sum (CUSUM) tests of whether a series of event totals has risen above, or fallen below, its expectation.

Each total is taken to be negative binomial, or binomial if it varies less than a Poisson count, with a given mean and
variance. A test adds up the log-likelihood ratios for one size of change, and goes back to 0 whenever its sum would be
negative (Page 1954; Höhle and Paul 2008). Several sizes are tested side by side.
"""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats

# The sizes of change that are tested, as ratios to the expected rate. For a binomial total they are odds ratios.
RISES, FALLS = np.array([1.17, 1.4, 2.0, 4.0]), np.array([0.5, 0.1])
# At a threshold h, the rises together raise a false alarm at about this many times exp(−h) of all totals.
_ALARM_RATE = 0.5
# A squared residual counts for at most this many times the mean, so that one wild total cannot hide later ones.
_LARGEST_SQUARE = 16.0
_HIGHEST_CORRELATION = 0.9
# A mean's bounds are this many standard errors away, less an error that is too small to make any sum grow.
_BOUND_SDS, _HARMLESS_ERROR = 2.5, 0.04


class Expectation(NamedTuple):
    """The mean and variance of each total in a series, and the correlation between neighbouring totals.

    `error` is the standard error of the log of each mean. Such an error does not average out over a run of totals, so
    where it is large a rise is measured from the mean's upper bound, and a fall from its lower one.
    """

    mean: Floats
    variance: Floats
    error: Floats
    correlation: float = 0.0

    def part(self, totals: slice) -> "Expectation":
        return Expectation(self.mean[totals], self.variance[totals], self.error[totals], self.correlation)

    def lines(self, ratios: Floats, threshold: float) -> tuple[Floats, Floats]:
        """The log-likelihood ratio of a total y is `slope` × y − `cost`. Both have a row for each of the `ratios`.

        It is divided by the factor by which correlation inflates the variance of a sum, over as many totals as a
        change of that size takes to reach the threshold. So a sudden large rise is not discounted, and a slow one is.
        """
        ratio, surplus = ratios[:, None], self.variance / self.mean - 1
        surplus = np.where(np.abs(surplus) < 1e-9, 1e-9, surplus)
        mean = self.mean * np.exp(np.sign(ratio - 1) * np.clip(_BOUND_SDS * self.error - _HARMLESS_ERROR, 0.0, 20.0))
        # The changed distribution is the expected one, with the probability of y multiplied by tilt to the power y.
        tilt = ratio * (1 + np.maximum(surplus, 0)) / (1 + ratio * np.maximum(surplus, 0))
        growth = np.log1p(np.where(surplus > 0, surplus * (ratio - 1) / (1 + surplus), 0))
        cost = mean / surplus * np.where(surplus > 0, growth, -np.log1p(np.minimum(surplus, 0) * (1 - ratio)))
        slope, rho = np.log(tilt), self.correlation
        if not rho:
            return slope, cost
        inflation, gain = np.ones_like(slope), np.maximum(cost - slope * mean, 1e-12)
        for _ in range(2):
            length = np.maximum(threshold * inflation / gain, 1.0)
            inflation = (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**length) / (length * (1 - rho) ** 2)
        return slope / inflation, cost / inflation

    def log_ratios(self, observed: Floats, ratios: Floats, threshold: float) -> Floats:
        slope, cost = self.lines(ratios, threshold)
        return slope * observed - cost

    def upper(self, threshold: float) -> Floats:
        """The largest value of each total that does not reach the threshold by itself."""
        slope, cost = self.lines(RISES, threshold)
        return np.asarray(np.ceil(((threshold + cost) / np.maximum(slope, 1e-300)).min(axis=0)) - 1)


class Dispersion(NamedTuple):
    """How much more the earlier totals varied than Poisson or binomial counts do.

    That may be by a constant `factor`, or by a random multiplier, with variance `shock`, that all of a total's rows
    share. Both are estimated, and whichever gives the larger variance is used.
    """

    factor: float = 1.0
    shock: float = 0.0
    correlation: float = 0.0
    totals: int = 0

    @classmethod
    def of(cls, residuals: Floats, mean: Floats, variance: Floats) -> "Dispersion":
        """`variance` is that of Poisson or binomial counts."""
        if (count := len(residuals)) < 2:
            return cls()
        squares, size = residuals**2 / variance, mean**2 / variance
        for _ in range(2):
            squares = np.minimum(squares, _LARGEST_SQUARE * max(squares.mean(), 1.0))
        scores = np.sign(residuals) * np.sqrt(squares)
        # Less one standard error, so that chance alone seldom slows the test.
        correlation = scores[1:] @ scores[:-1] / max(squares.sum(), count) - 1 / math.sqrt(count)
        shock = max(float((squares - 1).sum() / size.sum()), 0.0)
        return cls(max(float(squares.mean()), 1.0), shock, min(max(correlation, 0.0), _HIGHEST_CORRELATION), count)

    def variance(self, mean: Floats, variance: Floats, threshold: float) -> Floats:
        """It is an estimate, so it is raised as Student's t is wider than the normal at the threshold."""
        allowance = 1 + (2 * threshold + 1) / (2 * max(self.totals - 3, 1))
        return np.maximum(self.factor * variance, variance + self.shock * mean**2) * allowance


def threshold_for(p_value: float) -> float:
    """The sum at which about this share of all totals raise a false alarm of a rise."""
    return math.log(_ALARM_RATE / p_value)


def cusum(steps: Floats) -> Floats:
    """Along the last axis, S = max(0, the previous S + the step), starting from 0."""
    total = np.cumsum(steps, axis=-1)
    return np.asarray(total - np.minimum.accumulate(np.minimum(total, 0.0), axis=-1))


def run_start(sums: Floats, end: int) -> int:
    """The first place of the run of positive sums that reaches the place `end`."""
    zeros = np.flatnonzero(sums[: end + 1] <= 0)
    return int(zeros[-1]) + 1 if len(zeros) else 0
