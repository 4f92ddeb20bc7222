"""Whether a total of events is higher than was expected of it.

The total is taken to be negative binomial, or binomial if it varies less than a Poisson count, with the mean and the
variance that the model gives it. Where earlier totals varied more than that, so may this one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.numerics.quantiles import count_quantile

# How many recent totals the running means of `Spread` cover.
_MEMORY = 100
# Residuals are clipped at this many sds, so that one total, such as an outbreak's first, cannot move the threshold far.
_FURTHEST = 3.0
# A variance within this share of the mean is treated as Poisson.
_POISSON = 1e-9


class Expectation(NamedTuple):
    mean: float
    variance: float

    def tail(self, counts: Floats) -> Floats:
        """The probability that the total is at least `counts`."""
        counts, surplus = np.maximum(counts, 1e-300), self.variance / self.mean - 1
        if surplus > _POISSON:
            return np.asarray(special.betainc(counts, self.mean / surplus, surplus / (1 + surplus)))
        if surplus < -_POISSON:
            others = self.mean / -surplus - counts + 1
            return np.where(others > 0, special.betainc(counts, np.maximum(others, 1e-300), -surplus), 0.0)
        return np.asarray(special.gammainc(counts, self.mean))

    def upper(self, p_value: float) -> float:
        """The largest total that is not significantly high at this p-value."""
        guess = np.array([self.mean + 3 * math.sqrt(self.variance)])
        return float(count_quantile(lambda counts: 1 - self.tail(counts + 1), 1 - p_value, guess)[0])


@dataclass(frozen=True)
class Spread:
    """How much more the earlier totals varied than the model said, as running means over `totals` of them.

    With z² = (observed − mean)² / variance and r = mean² / variance, `squares` is the mean of z², `shocks` that of (z²
    − 1) r, and `sizes` that of r². So `squares` estimates a constant factor on the variance, and `shocks` / `sizes` the
    variance of a random multiplier that all of a window's rows share.
    """

    totals: int = 0
    squares: float = 0.0
    shocks: float = 0.0
    sizes: float = 0.0

    def widened(self, model: Expectation, p_value: float) -> Expectation:
        """The model's expectation, with its variance raised by whichever of the two estimates gives more.

        Since that variance is itself an estimate, it is widened again by the ratio of Student's t quantile to the
        normal one.
        """
        shock = self.shocks / self.sizes if self.sizes else 0.0
        variance = max(model.variance * max(self.squares, 1.0), model.variance + shock * model.mean**2)
        doubt = special.stdtrit(max(self.totals, 2), p_value) / special.ndtri(p_value)
        return Expectation(model.mean, variance * float(doubt) ** 2)

    def after(self, observed: float, model: Expectation, widened: Expectation) -> "Spread":
        square = min((observed - model.mean) ** 2, _FURTHEST**2 * widened.variance) / model.variance
        size, totals = model.mean**2 / model.variance, min(self.totals + 1, _MEMORY)
        pairs = (self.squares, square), (self.shocks, (square - 1) * size), (self.sizes, size**2)
        return Spread(totals, *(old + (new - old) / totals for old, new in pairs))
