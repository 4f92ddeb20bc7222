"""The interface of an approximation to a GLM's marginal likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.evidence.criterion import KNOWN_DISPERSION_BIC, Criterion
from streambma.inference.window import Window
from streambma.numerics.quadratic import Quadratic

# The folded rows' expected curvature, for standard errors. A canonical link has no need of it.
INFORMATION = "information"


class FullModel(Protocol):
    """The statistics of the model with every term that are applied to all models, such as its overdispersion."""

    @property
    def overdispersion(self) -> float | None: ...


class Maxima(NamedTuple):
    """What the evidence needs from each model's fit: the maximum, the precision's log-determinant and the slope count.

    `curvatures` is a function because it is costly. It returns the Wald statistic of each model's slopes, and the
    log-determinant of the information on the coefficients that every model holds.
    """

    value: Floats
    log_det: Floats
    slopes: Floats
    curvatures: Callable[[], tuple[Floats, Floats]]


class Evidence(ABC):
    # Models are weighed by Wald statistics under a sandwich, for which folded rows keep `Buckets`.
    clustered: bool = False

    @property
    def slope_sd(self) -> float | None:
        """The standard deviation of each working slope's normal prior, or None if the prior is not normal."""
        return None

    def criterion(self, size: float) -> Criterion:
        """What the search ranks models by before they are refitted."""
        return Criterion(KNOWN_DISPERSION_BIC, size)

    def shrinkage(self, models: Maxima, size: float) -> tuple[Floats, Floats] | None:
        """The mean and variance of the factor by which the prior shrinks each model's slopes, if it does."""
        return None

    def statistics(self, family: Family, rows: Window, design: Floats, feeds: Ints, at: Floats) -> dict[str, Quadratic]:
        """The extra quadratics, by name, that this evidence needs from rows that are being folded.

        `Folded` stores them, and keeps them up to date as rows are added or aged.
        """
        if family.canonical:
            return {}
        curvature = family.expansion(at, rows.response, expected=True)[2]
        return {INFORMATION: Quadratic.of_rows(design, feeds, curvature * rows.weight)}

    def inflation(self, full: FullModel) -> float:
        """What log-likelihoods are divided by, and variances multiplied by, beyond the family's own dispersion."""
        return 1.0

    @abstractmethod
    def log_evidence(self, models: Maxima, size: float) -> Floats:
        """Each model's log marginal likelihood, up to a constant, after this many rows."""
