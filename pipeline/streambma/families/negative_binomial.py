"""Counts with variance μ + μ²/θ.

With t = η − log θ, a row's log-likelihood is G + yη − (y + θ) log(1 + eᵗ) − log y!, where G = Σ log(1 + j/θ) over
the whole numbers j below y. Unlike a difference of log-gammas, that keeps its digits as θ grows.
"""

import math

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.families.base import COUNTS, Family, Link
from streambma.families.kernel import EXPECTED
from streambma.numerics.compiled import inlined
from streambma.numerics.elementary import exp, logistic_likelihood
from streambma.numerics.quantiles import Mixture, count_quantile, tails

# G is summed up to this count, and goes on by Stirling's series.
_SUMMED = 128


def _log(predictor: Floats, response: Floats, own: Floats, out: Floats, wanted: int) -> None:
    """As in R's glm.nb, θ's own curvature is always the observed one."""
    count, softplus, chances, bends = len(predictor), out[0], out[1], out[3]
    for row in range(count):
        t = predictor[row] - min(max(own[0, row], -100.0), 100.0)
        softplus[row], chances[row], bends[row] = logistic_likelihood(exp(-abs(t)), -t, 1.0)
    # For each count up to `summed`: G − log y!, and G's two derivatives in log θ. Rows mostly share their θ.
    sums, summed, log_theta, theta = np.zeros((3, _SUMMED + 1)), 0, math.nan, 1.0
    for row in range(count):
        y, level, chance, known = response[row], -softplus[row], chances[row], int(min(response[row], _SUMMED))
        if own[0, row] != log_theta:
            log_theta, theta, summed = own[0, row], math.exp(min(max(own[0, row], -100.0), 100.0)), 0
        for j in range(summed, known):
            share = j / (theta + j)
            sums[0, j + 1] = sums[0, j] + math.log((1 + j / theta) / (j + 1))
            sums[1, j + 1], sums[2, j + 1] = sums[1, j] - share, sums[2, j] + share * theta / (theta + j)
        value, slope, bend, summed = sums[0, known], sums[1, known], sums[2, known], max(summed, known)
        if y > _SUMMED:
            low, high = _stirling(float(_SUMMED), theta), _stirling(y, theta)
            value, slope, bend = value + high[0] - low[0], slope + high[1] - low[1], bend + high[2] - low[2]
        observed = (y + theta) * bends[row]
        out[0, row] = value + y * predictor[row] - (y + theta) * level
        out[1, row], out[2, row] = y - (y + theta) * chance, slope + (y + theta) * chance - theta * level
        out[3, row] = theta * chance if wanted == EXPECTED else observed
        out[4, row] = out[5, row] = theta * chance - out[3, row]
        out[6, row] = observed + theta * (level - 2 * chance) - bend


@inlined
def _stirling(y: float, theta: float) -> tuple[float, float, float]:
    """G − log y! and G's derivatives, each up to a term in θ alone."""
    growth, share, small = math.log1p(y / theta), y / (theta + y), 1 / (12 * (theta + y))
    return (
        (theta + y - 0.5) * growth - y + small - math.lgamma(y + 1),
        theta * growth - y + share / 2 - (1 - share) * small,
        theta * (growth - share) - (1 - share) * (share / 2 + (2 * share - 1) * small),
    )


class NegativeBinomial(Family):
    links = {"log": Link(_log, "rate ratio")}
    support = COUNTS
    parameters = ("theta",)
    relaxes = "poisson"

    @property
    def _theta(self) -> float:
        return math.exp(self.own[0])

    def most_curved_at(self) -> float:
        return self.own[0]

    def variance(self, mean: Floats) -> Floats:
        return mean + mean**2 / self._theta

    def log_density(self, response: Floats, mean: Floats, mixture: Mixture) -> Floats:
        theta, mean = self._theta, np.maximum(mean, 1e-100)
        ways = -special.betaln(theta, response + 1) - np.log(theta + response)
        return np.asarray(ways - theta * np.log1p(mean / theta) - response * np.log1p(theta / mean))

    def predictive_bounds(self, mixture: Mixture, level: float) -> list[Floats]:
        (weight, means), theta = self.likely_means(mixture), self._theta

        def below(count: Floats) -> Floats:
            return np.asarray(weight @ special.betainc(theta, count + 1, theta / (theta + means)))

        return [count_quantile(below, share, means[-1]) for share in tails(level)]
