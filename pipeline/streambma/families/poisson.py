"""Counts whose variance is their mean."""

import math

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.families.base import COUNTS, Family, Link
from streambma.families.kernel import LARGEST_EXPONENT, RELATIVE
from streambma.numerics.elementary import exp
from streambma.numerics.quantiles import Mixture, count_quantile, tails

_PLAIN = 1 + 1e-6


def _log(predictor: Floats, response: Floats, own: Floats, out: Floats, wanted: int) -> None:
    """The kernel for the log link. It gives the log-likelihood as minus half the deviance."""
    value, score, curvature = out[0], out[1], out[2]
    for row in range(len(predictor)):
        curvature[row] = exp(min(predictor[row], LARGEST_EXPONENT))
    for row in range(len(predictor)):
        rate, beyond = curvature[row], max(predictor[row] - LARGEST_EXPONENT, 0.0)
        value[row], score[row] = response[row] * predictor[row] - rate - beyond * rate, response[row] - rate
    for row in range(0 if wanted == RELATIVE else len(predictor)):
        if response[row] > 0:
            value[row] -= response[row] * (math.log(response[row]) - 1.0)


class Poisson(Family):
    """A quasi-Poisson model has no density, so its scores and bounds use a negative binomial of equal variance."""

    links = {"log": Link(_log, "rate ratio", canonical=True)}
    support = COUNTS
    fixed_variance = True

    def variance(self, mean: Floats) -> Floats:
        return mean

    def log_density(self, response: Floats, mean: Floats, mixture: Mixture) -> Floats:
        mean, dispersion = np.maximum(mean, 1e-100), mixture.dispersion[:, None]
        if dispersion.max() <= _PLAIN:
            return np.asarray(response * np.log(mean) - mean - special.gammaln(response + 1))
        size = mean / (dispersion - 1)
        ways = -special.betaln(size, response + 1) - np.log(size + response)
        return np.asarray(ways - size * np.log(dispersion) + response * np.log1p(-1 / dispersion))

    def predictive_bounds(self, mixture: Mixture, level: float) -> list[Floats]:
        (weight, means), dispersion = self.likely_means(mixture), float(mixture.weight @ mixture.dispersion)

        def below(count: Floats) -> Floats:
            if dispersion <= _PLAIN:
                return np.asarray(weight @ special.pdtr(count, means))
            return np.asarray(weight @ special.betainc(means / (dispersion - 1), count + 1, 1 / dispersion))

        return [count_quantile(below, share, means[-1]) for share in tails(level)]
