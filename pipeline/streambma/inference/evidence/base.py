"""What every way of weighing GLMs offers."""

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
    """What the model with every term shows, which all models are judged by."""

    @property
    def overdispersion(self) -> float | None: ...


class Maxima(NamedTuple):
    """For each model: its highest log posterior, its precision's log-determinant, and its slopes' number.

    `curvatures` costs more. It gives the slopes' Wald statistics, and the log-determinants of the leading block.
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
        """Of each working slope's normal prior, if there is one."""
        return None

    def criterion(self, size: float) -> Criterion:
        """What the search ranks models by before they are refitted."""
        return Criterion(KNOWN_DISPERSION_BIC, size)

    def shrinkage(self, models: Maxima, size: float) -> tuple[Floats, Floats] | None:
        """The mean and variance of the factor by which the prior shrinks each model's slopes, if it does."""
        return None

    def statistics(self, family: Family, rows: Window, design: Floats, feeds: Ints, at: Floats) -> dict[str, Quadratic]:
        """By name, what it needs of rows that are being folded. `Folded` adds, scales, widens and stores them."""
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
