"""Quasi-likelihood: another evidence, with every log-likelihood divided by the full model's overdispersion."""

from dataclasses import dataclass

from streambma.arrays import Floats
from streambma.inference.evidence.base import Evidence, FullModel, Maxima
from streambma.inference.evidence.criterion import Criterion


@dataclass(frozen=True)
class Quasi(Evidence):
    inner: Evidence

    @property
    def slope_sd(self) -> float | None:
        return self.inner.slope_sd

    def criterion(self, size: float) -> Criterion:
        return self.inner.criterion(size)

    def shrinkage(self, models: Maxima, size: float) -> tuple[Floats, Floats] | None:
        return self.inner.shrinkage(models, size)

    def inflation(self, full: FullModel) -> float:
        return max(full.overdispersion or 1.0, 1.0)

    def log_evidence(self, models: Maxima, size: float) -> Floats:
        return self.inner.log_evidence(models, size)
