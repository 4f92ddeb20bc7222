"""What a method's posterior offers, whether it is a set of models, of draws or of particles."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import Basis
from streambma.inference.predictive import Predictive
from streambma.inference.window import Window
from streambma.numerics.quantiles import Mixture
from streambma.results import Caveat, GroupEffect, Smooth, Validation, VarianceComponent

# Predict with all models, with the median probability model, or with the most probable one.
Choice = Literal["average", "median", "best"]
_SLOPES_SHARE = 0.25
# Overdispersion is reported from this factor on, if it is also beyond chance.
_OVERDISPERSED = 1.2


class Approximation(NamedTuple):
    """An estimate of the largest `error` that summarising rows has caused in any coefficient, in posterior sds.

    `unchecked` counts the rows whose error is unknown, and so is not included.
    """

    error: float = 0.0
    unchecked: float = 0.0


class Standout(NamedTuple):
    """A factor's level that would be selected on its own, although the factor as a whole is not.

    `column` is the level's stored column, or −1 for the baseline.
    """

    term: int
    column: int


def displacement_error(moved: float, information: float) -> float:
    """A rough error, in posterior sds, from folding rows at an estimate that has since moved.

    `moved` is Σ curvature × (each row's predictor now − when it was folded)², and `information` Σ curvature. The
    third-order terms leave at most half of `moved` in the intercept's score, and a part of that in a slope's.
    """
    return _SLOPES_SHARE * max(moved, 0.0) / 2 / math.sqrt(max(information, 1e-100))


def overdispersed(factor: float, freedom: float) -> tuple[Caveat, ...]:
    """A caveat, if Pearson's χ² is too many times its degrees of freedom."""
    if factor <= max(_OVERDISPERSED, 1 + 4 * math.sqrt(2 / freedom)):
        return ()
    message = (
        f"The counts vary {factor:.1f} times as much as the model allows, so intervals are too narrow "
        "and the evidence too strong."
    )
    return (Caveat(kind="overdispersed", terms=[], message=message),)


@dataclass(frozen=True)
class Details:
    """What a method reports beside its coefficients.

    `caveats` give the facts, and the engine adds the remedy. `separated` lists stored columns.
    `prior_inclusion` follows the basis's terms, and is None where
    no term is selected. `draws` are equally weighted, as (chain, draw): `coefficient_draws` has a last
    axis for the intercept and then `basis.columns`, and `other_draws` are by name.
    """

    search: str = "none"
    separated: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    caveats: tuple[Caveat, ...] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    prior_inclusion: Floats | None = None
    approximation: Approximation = field(default_factory=Approximation)
    standouts: tuple[Standout, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    variance_components: tuple[VarianceComponent, ...] = ()
    group_effects: tuple[GroupEffect, ...] = ()
    validation: tuple[Validation, ...] = ()
    coefficient_draws: Floats | None = None
    other_draws: Mapping[str, Floats] = field(default_factory=dict)


class RankedModel(NamedTuple):
    """One of the most probable models. `terms` flags which of the basis's terms it holds."""

    terms: Flags
    probability: float
    log_evidence: float | None = None
    r_squared: float | None = None


class Fit(Protocol):
    """The posterior that a method returns.

    Coefficients are on the data's scale: the intercept, then one for each of `basis.columns`.
    """

    @property
    def basis(self) -> Basis: ...

    @property
    def details(self) -> Details: ...

    def inclusion_probability(self) -> Floats:
        """The posterior inclusion probability of each of the basis's terms."""

    def top_models(self, count: int) -> list[RankedModel]: ...

    def average(self) -> tuple[Floats, Floats]:
        """Each coefficient's posterior mean and standard deviation."""

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Each coefficient's equal-tailed bounds."""

    def stored_coefficients(self, width: int) -> Floats:
        """The mean intercept, a slope for each stored column, then any more that `Method.movement` needs."""

    def predictor(self, rows: Window, choice: Choice, components: int, *, spread: bool) -> Mixture:
        """The posterior of the rows' linear predictors, as a mixture of about `components` parts.

        `spread` asks for each component's variance too, which intervals need and means do not.
        """

    def predictive(self, choice: Choice, *, spread: bool) -> Predictive:
        """All that is needed to predict any row, and its intervals too if `spread`."""
