"""The `adaptive` method: a quadratic for all the rows, and a weighted sample of them that corrects it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import zip_longest
from operator import add
from typing import Annotated

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.ensemble import Ensemble
from streambma.inference.glm.folded import Folded, Uncertainty
from streambma.inference.glm.likelihood import Glm, GlmLikelihood
from streambma.inference.glm.refit import LEADING, Refitter
from streambma.inference.method import Context
from streambma.inference.methods.adaptive.sample import Sample
from streambma.inference.methods.adaptive.unsampled import later_predictors, worst_described
from streambma.inference.search.find import Search
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.window import Window

_SPARE_ROWS = 40
# The largest error among the coefficients is seldom beyond this many standard errors of the least accurate one.
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True)
class AdaptiveState:
    """Under a rolling span `folded` has an entry for each age, newest first, and otherwise one.

    `estimate` is where the next fit starts.
    """

    sample: Annotated[Sample, "sample"]
    folded: Annotated[tuple[Folded, ...], "folded"]
    estimate: Annotated[Floats | None, "estimate"] = None


@dataclass(frozen=True)
class Adaptive:
    """Each new window multiplies earlier rows' weights by `decay`. Only the last `span` windows count."""

    glm: Glm
    keep_rows: int
    decay: float
    span: int | None
    model_prior: ModelPrior
    search: Search

    @property
    def keeps_rows(self) -> bool:
        return self.keep_rows > 0

    def start(self, width: int) -> AdaptiveState:
        return AdaptiveState(self._sample(Window.empty(width)), (Folded.empty(width),))

    def widen(self, state: AdaptiveState, positions: Ints, width: int) -> AdaptiveState:
        sample = replace(state.sample, rows=state.sample.rows.widen(positions, width))
        # A new level may change the baseline, so the last estimate is dropped.
        return AdaptiveState(sample, tuple(part.widen(positions, width) for part in state.folded))

    def update(self, state: AdaptiveState, window: Window, context: Context) -> AdaptiveState:
        sample, folded = state.sample, state.folded
        if (decay := self.decay) < 1:
            sample, folded = replace(sample, rows=sample.rows.scaled(decay)), tuple(f.scaled(decay) for f in folded)
        if span := self.span:
            sample = replace(sample, age=sample.age + 1).take(np.flatnonzero(sample.age + 1 < span))
            folded = (Folded.empty(window.design.shape[1]), *folded)[:span]
        return self._thinned(
            AdaptiveState(Sample.join([sample, self._sample(window)]), folded, state.estimate), context
        )

    def merge(self, states: Sequence[AdaptiveState], context: Context) -> AdaptiveState:
        if len(states) == 1:
            return self._thinned(states[0], context)
        by_age = zip_longest(*(state.folded for state in states))
        folded = tuple(reduce(add, filter(None, parts)) for parts in by_age)
        # Each state's own estimate may be far from that of them all.
        return self._thinned(AdaptiveState(Sample.join([state.sample for state in states]), folded), context)

    def posterior(self, state: AdaptiveState, context: Context) -> Ensemble:
        likelihood, space = self._likelihood(state, context), self.model_prior.space(context.basis, context.size)
        ensemble = Refitter(likelihood, space).average(self.search, LEADING)
        if likelihood.surplus is None:
            return ensemble
        points = likelihood.regularised_fit.mode, ensemble.members.probability @ ensemble.members.mode
        known = ensemble.details.approximation
        error = known.error + _sampling_error(likelihood, state.sample, points)
        return ensemble.noting(approximation=known._replace(error=error))

    def movement(self, state: AdaptiveState, context: Context, before: Floats, after: Floats) -> float:
        return self._likelihood(state, context).movement(before, after)

    def _sample(self, rows: Window) -> Sample:
        return Sample.of(rows, 1 + len(self.glm.family.parameters))

    def _likelihood(self, state: AdaptiveState, context: Context) -> GlmLikelihood:
        sample, folded = state.sample, reduce(add, state.folded)
        surplus = sample.rows.weight * np.maximum(sample.weight - 1, 0.0)
        return GlmLikelihood(
            self.glm, sample.weighted, folded, context, guess=state.estimate, surplus=surplus if surplus.any() else None
        )

    def _thinned(self, state: AdaptiveState, context: Context) -> AdaptiveState:
        """Beyond `keep_rows`, fold the weight that each row loses or gains as the sample is cut."""
        old, evidence = state.sample, self.glm.evidence
        if len(old) <= self.keep_rows:
            return state
        likelihood, size = self._likelihood(state, context), self.keep_rows // 2
        estimate = likelihood.stored(likelihood.regularised_fit.mode) if context.guide is None else context.guide
        family, fitted, uncertainty = self.glm.family.at(estimate), estimate[0] + old.rows.design @ estimate[1:], None
        # A sample of hardly more rows than coefficients would add more noise than it takes out bias.
        if corrected := size >= 2 * likelihood.size + _SPARE_ROWS:
            design = context.basis.transform(old.rows.design)
            new = old.reweighted(family, design, fitted + old.rows.offset, size, context.random())
        else:
            new = replace(old, weight=old.weight * worst_described(likelihood, family, fitted, self.keep_rows))
            uncertainty = later_predictors(likelihood, fitted) if context.guide is None else None
        lost, folded = old.rows.scaled(old.weight - new.weight), list(state.folded)
        for age in np.unique(old.age[lost.cases != 0]).tolist():
            group = np.flatnonzero((old.age == age) & (lost.cases != 0))
            own = uncertainty and Uncertainty(*(part[group] for part in uncertainty))
            folded[age] += Folded.of(family, evidence, lost.take(group), fitted[group], own, corrected=corrected)
        return AdaptiveState(new.take(np.flatnonzero(new.weight)), tuple(folded), estimate)


def _sampling_error(likelihood: GlmLikelihood, sample: Sample, points: Sequence[Floats]) -> float:
    """About the largest error of a coefficient, in posterior sds, at any of these working coefficients."""
    design, root = likelihood.regularised.design, likelihood.regularised_root
    along = np.vstack([likelihood.basis.origin @ root, root[1:]])
    response = (along / np.linalg.norm(along, axis=1, keepdims=True)) @ root.T
    influence, variance = response @ design, 0.0
    for point in points:
        errors = sample.score_errors(likelihood.glm.family.at(point), point @ design + sample.rows.offset)
        parts = influence * errors[0]
        for own in range(1, len(errors)):
            parts += np.outer(response[:, own], errors[own])
        variance = max(variance, float(np.vecdot(parts, parts).max()))
    return _STANDARD_ERRORS * float(np.sqrt(variance / likelihood.dispersion))
