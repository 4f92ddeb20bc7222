"""A posterior over models, each with a normal or Student-t posterior for its coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import Basis
from streambma.inference.fit import Choice, Details, RankedModel
from streambma.inference.predictive import COMPONENTS, JOINT_COMPONENTS, CoefficientMixture, Covariances, Predictive
from streambma.inference.search.find import Search
from streambma.inference.search.space import inclusion
from streambma.inference.window import Window
from streambma.numerics.linalg import cholesky, inverse_root
from streambma.numerics.quantiles import Mixture, mixture_interval

# Intervals come from a mixture of this many models: the most probable, and a sample that represents the rest.
_COMPONENTS = 512
# A prediction leaves out the least probable models, up to this total. That moves a 95% bound by under 0.00002 sd.
_NEGLIGIBLE = 1e-6
# Beyond 64 coefficients a model, a prediction's intervals rest on fewer models, so that their covariances stay small.
_COVARIANCE_CELLS, _FEWEST_COMPONENTS = 1 << 20, 16


class Members(NamedTuple):
    """The models of an ensemble, one row for each. `mode` and `variance` are as in `Fits`, times the dispersion.

    Within a model a coefficient is Student-t with squared scale `variance`, or normal if `freedom` is None.
    """

    models: Flags
    probability: Floats
    mode: Floats
    variance: Floats
    dispersion: Floats
    log_evidence: Floats
    freedom: Floats | None = None
    r_squared: Floats | None = None

    def take(self, kept: Ints, probability: Floats) -> "Members":
        parts: list[Any] = [part if part is None else part.take(kept, axis=0) for part in self]
        return Members(parts[0], probability, *parts[2:])


class SingleModel(NamedTuple):
    """One model's working coefficients, with zeros where it has none."""

    mode: Floats
    covariance: Floats
    dispersion: float
    freedom: float | None = None


@dataclass(frozen=True)
class Ensemble:
    """A posterior over models. `members` come most probable first, and `single` fits any model, given as term flags."""

    basis: Basis
    members: Members
    single: Callable[[Flags], SingleModel]
    details: Details

    @classmethod
    def of(
        cls, basis: Basis, members: Members, single: Callable[[Flags], SingleModel], details: Details, search: Search
    ) -> "Ensemble":
        """Sort the members, and apply Occam's window."""
        return cls(basis, members.take(*search.window(members.models, members.probability)), single, details)

    def noting(self, **details: object) -> "Ensemble":
        return replace(self, details=replace(self.details, **details))  # type: ignore[arg-type]

    @property
    def mean(self) -> Floats:
        """Each model's coefficients on the data's scale. Not kept, since a wide model's take tens of megabytes."""
        return self.basis.raw(self.members.mode)

    @property
    def variance(self) -> Floats:
        return np.asarray(self.members.variance * self.basis.scale**-2)

    def inclusion_probability(self) -> Floats:
        return inclusion(self.members.probability, self.members.models)

    def top_models(self, count: int) -> list[RankedModel]:
        top = self.members
        explained = [None] * count if top.r_squared is None else top.r_squared[:count].tolist()
        figures = top.probability[:count].tolist(), top.log_evidence[:count].tolist(), explained
        return list(map(RankedModel, top.models[:count], *figures))

    def average(self) -> tuple[Floats, Floats]:
        probability, deviation = self.members.probability, self.mean
        deviation -= self._average
        within = probability @ self.members.variance * self.basis.scale**-2
        return self._average, np.sqrt(within + probability @ np.square(deviation, out=deviation))

    @cached_property
    def _average(self) -> Floats:
        return self.basis.raw(self.members.probability @ self.members.mode)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        few = replace(self, members=self.members.take(*self._representatives(_COMPONENTS)))
        return mixture_interval(few.members.probability, few.mean, few.variance, few.members.freedom, level)

    def stored_coefficients(self, width: int) -> Floats:
        return self.basis.stored(self._average, width)

    def predictor(self, rows: Window, choice: Choice, components: int, *, spread: bool) -> Mixture:
        return self._coefficients(choice, self._representatives(components), spread).predictor(self.basis, rows)

    def predictive(self, choice: Choice, *, spread: bool) -> Predictive:
        components = JOINT_COMPONENTS if self.basis.wiring.family.joint else COMPONENTS
        size = int(self.basis.coefficient_mask(self.members.models[:1]).sum())
        affordable = min(max(_COVARIANCE_CELLS // size**2 // 2 * 2, _FEWEST_COMPONENTS), components)
        centres = self._coefficients(choice, self._notable(components), False)
        return Predictive(centres, self._coefficients(choice, self._notable(affordable), True) if spread else None)

    def contrasts(self, working: Floats, components: int) -> Mixture:
        """The posterior of linear combinations of the working coefficients. Each column of `working` is one of them."""
        own = Ensemble._coefficients(self, "average", self._representatives(components), True)
        assert own.covariances
        return Mixture(own.weight, own.mode @ working, 0 * own.weight, own.covariances.along(working), own.freedom)

    def _coefficients(self, choice: Choice, averaged: tuple[Ints, Floats], spread: bool) -> CoefficientMixture:
        """`averaged` are the members that stand for the average, and their weights. `spread` refits each."""
        members = self.members
        kept, weight = averaged if choice == "average" else (np.zeros(1, np.int64), np.ones(1))
        if choice != "median" and not spread:
            mode = members.mode[kept]
            if choice == "average":
                # Using a subset of the models must not move the mean.
                mode = mode + members.probability @ members.mode - weight @ mode
            freedom = None if members.freedom is None else members.freedom[kept]
            return CoefficientMixture(weight, mode, members.dispersion[kept], freedom)
        models = [self.inclusion_probability() >= 0.5] if choice == "median" else members.models[kept]
        modes, covariances, dispersions, freedoms = zip(
            *(self._single(tuple(own.tolist())) for own in models), strict=True
        )
        freedom = None if members.freedom is None else np.array(freedoms, np.float64)
        return CoefficientMixture(weight, np.array(modes), np.array(dispersions), freedom, Covariances.of(covariances))

    def _notable(self, components: int) -> tuple[Ints, Floats]:
        """The representatives, each once, without those that together have a negligible weight."""
        kept, weight = self._representatives(components)
        kept, place = np.unique(kept, return_inverse=True)
        weight = np.bincount(place, weight).astype(np.float64)
        count = np.count_nonzero(weight[::-1].cumsum() > _NEGLIGIBLE)
        return kept[:count], weight[:count] / weight[:count].sum()

    @cached_property
    def _single(self) -> Callable[[tuple[bool, ...]], SingleModel]:
        single = self.single
        return cache(lambda model: single(np.array(model, dtype=np.bool_)))

    def _representatives(self, components: int) -> tuple[Ints, Floats]:
        probability, half = self.members.probability, components // 2
        if len(probability) <= components:
            return np.arange(len(probability)), probability
        tail, kept, weight = probability[half:].cumsum(), np.arange(2 * half), probability[: 2 * half].copy()
        weight[half:] = share = tail[-1] / half
        kept[half:] = half + tail.searchsorted((kept[:half] + 0.5) * share)
        return kept, weight


def invert_within(precision: Floats, mask: Flags) -> Floats:
    """The covariance of a model's coefficients, with zeros for those it leaves out."""
    covariance, block = np.zeros_like(precision), np.ix_(mask, mask)
    factor = precision[block]
    cholesky(factor, len(factor))
    root = inverse_root(factor)
    covariance[block] = root @ root.T
    return covariance
