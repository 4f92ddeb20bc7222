"""The g-priors of Li and Clyde (2018): a model's slopes are N(0, gJ⁻¹), where J is their observed information.

With Q their Wald statistic, p their number and v = 1/(1 + g), the marginal likelihood is the maximum times
|J₀|^(−1/2) v^(p/2) exp(−vQ/2). J₀ is the information on the leading coefficients, whose prior is flat.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from streambma.arrays import Floats
from streambma.inference.evidence.base import Evidence, Maxima
from streambma.inference.evidence.criterion import HYPER_G, KNOWN_VARIANCE_G, Criterion

# A Gaussian model with this many rows has as good as a known variance.
_MANY_ROWS = 1e9


@dataclass(frozen=True)
class FixedG(Evidence):
    """A g-prior with a fixed g, which is the sample size unless it is given."""

    g: float | None = None

    def criterion(self, size: float) -> Criterion:
        return Criterion(KNOWN_VARIANCE_G, size, 1.0, self._g(size), known_variance=1.0)

    def log_evidence(self, models: Maxima, size: float) -> Floats:
        (wald, log_det), g = models.curvatures(), self._g(size)
        return np.asarray(models.value - (log_det + models.slopes * np.log1p(g) + wald / (1 + g)) / 2)

    def shrinkage(self, models: Maxima, size: float) -> tuple[Floats, Floats]:
        return np.full(len(models.slopes), 1 - 1 / (1 + self._g(size))), np.zeros(len(models.slopes))

    def _g(self, size: float) -> float:
        return self.g or max(size, 1.0)


@dataclass(frozen=True)
class HyperG(Evidence):
    """The hyper-g prior, under which v has the density (a/2 − 1) v^(a/2 − 2)."""

    a: float

    def criterion(self, size: float) -> Criterion:
        return Criterion(HYPER_G, _MANY_ROWS, _MANY_ROWS, self.a)

    def log_evidence(self, models: Maxima, size: float) -> Floats:
        wald, log_det = models.curvatures()
        integral = _log_integral((models.slopes + self.a) / 2 - 1, wald / 2)
        return np.asarray(models.value - log_det / 2 + np.log(self.a / 2 - 1) + integral)

    def shrinkage(self, models: Maxima, size: float) -> tuple[Floats, Floats]:
        shape, rate = (models.slopes + self.a) / 2 - 1, models.curvatures()[0] / 2
        first, second = (np.exp(_log_integral(shape + power, rate) - _log_integral(shape, rate)) for power in (1, 2))
        return 1 - first, np.maximum(second - first**2, 0.0)


def _log_integral(shape: Floats, rate: Floats) -> Floats:
    """The log of the integral of v^(shape − 1) exp(−rate v) from 0 to 1, by whichever form cannot overflow."""
    low, high = np.clip(rate, 0.0, shape), np.maximum(rate, shape)
    series = np.log(special.hyp1f1(1, shape + 1, low) / shape) - low
    tail = special.gammaln(shape) + np.log(special.gammainc(shape, high)) - shape * np.log(high)
    return np.asarray(np.where(rate < shape, series, tail))
