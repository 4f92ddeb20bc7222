"""Normal errors."""

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.families.base import Family, Link, Support
from streambma.numerics.quantiles import Mixture, mixture_interval


def _identity(predictor: Floats, response: Floats, own: Floats, out: Floats, wanted: int) -> None:
    for row in range(len(predictor)):
        residual = response[row] - predictor[row]
        out[0, row], out[1, row], out[2, row] = -0.5 * residual**2, residual, 1.0


class Gaussian(Family):
    links = {"identity": Link(_identity, None, canonical=True)}
    support = Support("a number", np.isfinite)
    least_squares = free_dispersion = True

    def mean(self, predictor: Floats) -> Floats:
        return predictor

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def intercept_for(self, mean: float, offset: Floats) -> float:
        """One Newton step reaches the mode from anywhere."""
        return 0.0

    def log_density(self, response: Floats, mean: Floats, mixture: Mixture) -> Floats:
        dispersion = np.maximum(mixture.dispersion, 1e-100)[:, None]
        squared = (response - mean) ** 2 / dispersion
        if mixture.freedom is None:
            return np.asarray(-(squared + np.log(2 * np.pi * dispersion)) / 2)
        freedom = mixture.freedom[:, None]
        scale = special.betaln(freedom / 2, 0.5) + np.log(freedom * dispersion) / 2
        return np.asarray(-(freedom + 1) / 2 * np.log1p(squared / freedom) - scale)

    def predictive_bounds(self, mixture: Mixture, level: float) -> list[Floats]:
        within = np.zeros_like(mixture.location) if mixture.variance is None else mixture.variance
        total = within + mixture.dispersion[:, None]
        return list(mixture_interval(mixture.weight, mixture.location, total, mixture.freedom, level))
