"""What every way of weighing GLMs offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from streambma.arrays import Floats
from streambma.families.base import Family
from streambma.inference.window import Window
from streambma.numerics.quadratic import Quadratic

# The folded rows' expected curvature, for standard errors. A canonical link has no need of it.
INFORMATION = "information"


class FullModel(Protocol):
    """What the model with every term shows, which all models are judged by."""

    @property
    def overdispersion(self) -> float | None: ...


class Maxima(NamedTuple):
    """For each model: its highest log posterior, its precision's log-determinant, and its slopes' number."""

    value: Floats
    log_det: Floats
    slopes: Floats


class Evidence(ABC):
    @property
    def slope_sd(self) -> float | None:
        """Of each working slope's normal prior, if there is one."""
        return None

    def statistics(self, family: Family, rows: Window, design: Floats, predictor: Floats) -> dict[str, Quadratic]:
        """By name, what it needs of rows that are being folded. `Folded` adds, scales, widens and stores them."""
        if family.canonical:
            return {}
        curvature = family.expansion(predictor, rows.response, expected=True)[2]
        return {INFORMATION: Quadratic.of_rows(design, curvature * rows.weight)}

    def inflation(self, full: FullModel) -> float:
        """What log-likelihoods are divided by, and variances multiplied by, beyond the family's own dispersion."""
        return 1.0

    @abstractmethod
    def log_evidence(self, models: Maxima, size: float) -> Floats:
        """Each model's log marginal likelihood, up to a constant, after this many rows."""
