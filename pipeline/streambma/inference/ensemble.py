"""A posterior over models, each with a normal or Student-t posterior for its coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from streambma.arrays import Flags, Floats, Ints
from streambma.families.base import Family
from streambma.inference.basis import Basis
from streambma.inference.fit import Choice, Details, RankedModel
from streambma.inference.search.find import Search
from streambma.inference.search.space import inclusion
from streambma.inference.window import Window
from streambma.inference.wiring import with_offset
from streambma.numerics.linalg import cholesky, inverse_root
from streambma.numerics.quantiles import Mixture, mixture_interval

# Intervals come from a mixture of this many models: the most probable, and a sample that represents the rest.
_COMPONENTS = 512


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
        basis, members = self.basis, self.members
        design, variance = basis.transform(rows.design), None
        if choice != "median" and not spread:
            kept, weight = (
                self._representatives(components) if choice == "average" else (np.zeros(1, np.int64), np.ones(1))
            )
            mode, dispersion = members.mode[kept], members.dispersion[kept]
            if choice == "average":
                # Using a subset of the models must not move the mean.
                mode = mode + members.probability @ members.mode - weight @ mode
            freedom = None if members.freedom is None else members.freedom[kept]
        else:
            weight, singles, freedom = self._singles(choice, components)
            mode, dispersion = np.array([one.mode for one in singles]), np.array([one.dispersion for one in singles])
            first = design * (basis.feeds == 0)[:, None]
            variance = np.array([_variance_along(one.covariance, first) for one in singles])
        predictors = basis.predictors(mode, design)
        others = predictors[:, 1:] if basis.wiring.family.joint else None
        return Mixture(weight, predictors[:, 0] + rows.offset, dispersion, variance, freedom, others)

    def contrasts(self, working: Floats, components: int) -> Mixture:
        """The posterior of linear combinations of the working coefficients. Each column of `working` is one of them."""
        weight, singles, freedom = self._singles("average", components)
        variance = np.array([_variance_along(one.covariance, working) for one in singles])
        return Mixture(weight, np.array([one.mode for one in singles]) @ working, 0 * weight, variance, freedom)

    def probability_bounds(self, rows: Window, family: Family, choice: Choice, components: int, level: float) -> Floats:
        """Credible bounds for the probabilities that an ordinal, multinomial or survival model predicts.

        The axes are the bound (lower, upper), the quantity and the row. Within each model, a probability's log odds are
        taken to be normal.
        """
        basis, (weight, singles, freedom) = self.basis, self._singles(choice, components)
        design, observed, locations, variances = (
            basis.transform(rows.design),
            basis.wiring.observed(family, rows),
            [],
            [],
        )
        for single in singles:
            predictors = with_offset(basis.predictors(single.mode, design), rows)
            chance = family.fitted(predictors, observed).clip(1e-100, 1 - 1e-15)
            slopes = family.fitted_slopes(predictors, observed) / (chance * (1 - chance))[:, None]
            locations.append(special.logit(chance).ravel())
            variances.append(
                np.ravel([_variance_along(single.covariance, design * own[basis.feeds]) for own in slopes])
            )
        bounds = mixture_interval(weight, np.array(locations), np.clip(variances, 1e-30, 1e6), freedom, level)
        return np.asarray(special.expit(bounds).reshape(2, -1, len(rows)))

    def _singles(self, choice: Choice, components: int) -> tuple[Floats, list[SingleModel], Floats | None]:
        """Fit the models that a prediction under `choice` uses. Returns their weights, fits and degrees of freedom."""
        kept, weight = (
            self._representatives(components) if choice == "average" else (np.zeros(1, dtype=np.int64), np.ones(1))
        )
        models = [self.inclusion_probability() >= 0.5] if choice == "median" else self.members.models[kept]
        singles = [self._single(tuple(model.tolist())) for model in models]
        return weight, singles, None if self.members.freedom is None else np.array([one.freedom for one in singles])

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


def _variance_along(covariance: Floats, design: Floats) -> Floats:
    used = np.flatnonzero(np.diag(covariance))
    part = design[used]
    return np.asarray(np.maximum(np.einsum("ij,ij->j", covariance[np.ix_(used, used)] @ part, part), 0.0))
