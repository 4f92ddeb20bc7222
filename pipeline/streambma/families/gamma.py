"""Positive amounts whose standard deviation is in proportion to their mean. The dispersion is 1/shape."""

import math

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.families.base import Family, Link, Support
from streambma.families.kernel import EXPECTED, LARGEST_EXPONENT
from streambma.numerics.quantiles import Mixture, tails


def _log(predictor: Floats, response: Floats, own: Floats, out: Floats, wanted: int) -> None:
    """The kernel for the log link. It gives the log-likelihood as minus half the deviance."""
    for row in range(len(predictor)):
        exponent = math.log(response[row]) - predictor[row]
        ratio = math.exp(min(exponent, LARGEST_EXPONENT))
        out[0, row] = exponent + 1.0 - ratio - max(exponent - LARGEST_EXPONENT, 0.0) * ratio
        out[1, row], out[2, row] = ratio - 1.0, 1.0 if wanted == EXPECTED else ratio


class Gamma(Family):
    links = {"log": Link(_log, "ratio of means")}
    support = Support("positive", lambda y: y >= 1e-30)
    free_dispersion = True

    def most_curved_at(self) -> float:
        return -math.inf

    def variance(self, mean: Floats) -> Floats:
        return mean**2

    def profile(self, value: Floats, size: float) -> tuple[Floats, Floats]:
        """The shape solves log α − ψ(α) = deviance / 2n, by Minka's iteration."""
        gap = np.maximum(-value / size, 1e-9)
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        for _ in range(4):
            excess = np.log(shape) - special.digamma(shape) - gap
            step = excess / (shape - shape**2 * special.polygamma(1, shape) - 1e-300)
            shape = np.where(shape < 1e5, 1 / (1 / shape + step), shape)
        return size * (shape * np.log(shape) - shape - special.gammaln(shape)) + shape * value, 1 / shape

    def diagnostics(self, dispersion: float) -> dict[str, float]:
        return {"gamma_shape": 1 / dispersion}

    def log_density(self, response: Floats, mean: Floats, mixture: Mixture) -> Floats:
        ratio, shape = response / np.maximum(mean, 1e-100), 1 / np.maximum(mixture.dispersion, 1e-100)[:, None]
        return np.asarray(shape * (np.log(shape * ratio) - ratio) - special.gammaln(shape) - np.log(response))

    def predictive_bounds(self, mixture: Mixture, level: float) -> list[Floats]:
        """By bisection on the log scale."""
        (weight, means), dispersion = self.likely_means(mixture), float(mixture.weight @ mixture.dispersion)
        bounds = []
        for share in tails(level):
            unit = max(special.gammaincinv(1 / dispersion, share) * dispersion, 1e-100)
            low, high = np.log(unit * means[0]), np.log(unit * means[-1])
            for _ in range(24):
                middle = (low + high) / 2
                enough = weight @ special.gammainc(1 / dispersion, np.exp(middle) / (means * dispersion)) >= share
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
            bounds.append(np.exp(high))
        return bounds
