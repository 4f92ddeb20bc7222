"""The `adaptive` method: a quadratic for all the rows, and a weighted sample of them that corrects it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.ensemble import Ensemble
from streambma.inference.glm.folded import Folded, Uncertainty
from streambma.inference.glm.likelihood import Glm, GlmLikelihood
from streambma.inference.glm.refit import Budget, Refitter
from streambma.inference.method import Context
from streambma.inference.methods.adaptive.admission import LEAST_SURPLUS, Admission
from streambma.inference.methods.adaptive.sample import Sample
from streambma.inference.methods.adaptive.unsampled import later_predictors, worst_described
from streambma.inference.search.find import Search
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.window import Window
from streambma.inference.wiring import with_offset
from streambma.numerics import rolling

_SPARE_ROWS = 40
# The share of `keep_rows` that a thinning leaves.
_KEPT, _KEPT_IF_CROWDED = 0.5, 0.9
# A window of fewer rows than this enters the sample whole.
_ROWS_TO_ADMIT = 1000
# Folding holds three copies of its rows, so it takes no more than this at once.
_FOLDED_CELLS = 1 << 21
# The largest error among the coefficients is seldom beyond this many standard errors of the least accurate one.
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True)
class AdaptiveState:
    """A weighted sample of the rows, and the quadratics for what the sample leaves out.

    Under a rolling span `folded` has an entry for each age, newest first, and otherwise one entry. `estimate` is where
    the next fit starts.
    """

    sample: Sample
    folded: tuple[Folded, ...]
    estimate: Floats | None = None


@dataclass(frozen=True)
class Adaptive:
    """Keeps at most `keep_rows` rows. Given a `span`, only the rows of that many latest windows count."""

    glm: Glm
    keep_rows: int
    span: int | None
    model_prior: ModelPrior
    search: Search
    budget: Budget

    @property
    def keeps_rows(self) -> bool:
        return self.keep_rows > 0

    def start(self, width: int) -> AdaptiveState:
        return AdaptiveState(Sample.of(Window.empty(width)), (Folded.empty(width),))

    def kept_rows(self, state: AdaptiveState) -> tuple[Window, Floats]:
        return state.sample.rows, state.sample.weight

    def widen(self, state: AdaptiveState, positions: Ints, width: int) -> AdaptiveState:
        sample = state.sample.widen(positions, width)
        # A new level may change the baseline, so the last estimate is dropped.
        return AdaptiveState(sample, tuple(part.widen(positions, width) for part in state.folded))

    def update(self, state: AdaptiveState, window: Window, context: Context) -> AdaptiveState:
        if self._admits_only_some(state, window, context):
            joined = self._with_admitted(state, window, context)
            # If the next window will overfill the sample anyway, there is no use in leaving room for it.
            crowded = len(joined.sample) - len(state.sample) > self.keep_rows // 2
            return self._thinned(joined, context, _KEPT_IF_CROWDED if crowded else _KEPT)
        return self._thinned(replace(state, sample=Sample.join([state.sample, Sample.of(window)])), context)

    def has_just_thinned(self, state: AdaptiveState) -> bool:
        return state.estimate is not None and len(state.sample) <= self.keep_rows // 2 + 1

    def last_estimate(self, state: AdaptiveState) -> Floats | None:
        return state.estimate

    def aged(self, state: AdaptiveState, factor: float, steps: int) -> AdaptiveState:
        sample = state.sample.scaled(factor)
        if span := self.span:
            sample = replace(sample, age=sample.age + steps).take(np.flatnonzero(sample.age + steps < span))
        folded = rolling.aged(state.folded, state.folded[0].emptied(), factor, steps, self.span)
        return AdaptiveState(sample, folded, state.estimate)

    def without(self, state: AdaptiveState, window: Window, context: Context, age: int) -> AdaptiveState:
        """Withdraw rows. One that is in the sample with weight 1 is dropped; any other has its quadratic subtracted."""
        places, folded, estimate = state.sample.places_of(window, age), state.folded, state.estimate
        if len(others := np.flatnonzero((places < 0) & (window.cases > 0))):
            estimate = self._estimate(self._likelihood(state, context))
            negative = Folded.of(context.wiring, self.glm.evidence, window.take(others), estimate).taken_out()
            folded = rolling.changed_at(folded, negative.emptied(), age, lambda part: part + negative)
        return AdaptiveState(state.sample.take(np.setdiff1d(np.arange(len(state.sample)), places)), folded, estimate)

    def merge(self, states: Sequence[AdaptiveState], context: Context) -> AdaptiveState:
        if len(states) == 1:
            return self._thinned(states[0], context)
        folded = rolling.merged([state.folded for state in states])
        # Each state's own estimate may be far from that of them all.
        return self._thinned(AdaptiveState(Sample.join([state.sample for state in states]), folded), context)

    def posterior(self, state: AdaptiveState, context: Context) -> Ensemble:
        likelihood, space = self._likelihood(state, context), self.model_prior.space(context.basis, context.size)
        ensemble = Refitter(likelihood, space).average(self.search, self.budget)
        error = (known := ensemble.details.approximation).error
        if likelihood.surplus is not None:
            members = ensemble.members
            error += _sampling_error(likelihood, state.sample.scaled(context.scale), members.probability, members.mode)
        # Those errors are in the sds that independent rows would give. A survey's sds can be smaller.
        error /= math.sqrt(min(ensemble.details.diagnostics.get("design_effect", 1.0), 1.0))
        return ensemble.noting(approximation=known._replace(error=error))

    def movement(self, state: AdaptiveState, context: Context, before: Floats, after: Floats) -> float:
        return self._likelihood(state, context).movement(before, after)

    def expansion(self, state: AdaptiveState, context: Context) -> Folded:
        folded, rows = reduce(add, state.folded), state.sample.weighted
        estimate = self._estimate(self._likelihood(state, context))
        return folded + Folded.of(context.wiring, self.glm.evidence, rows, estimate) if len(rows) else folded

    def sample(self, state: AdaptiveState, context: Context) -> Window | None:
        return None if any(part.totals.unsampled for part in state.folded) else state.sample.weighted

    def _likelihood(self, state: AdaptiveState, context: Context) -> GlmLikelihood:
        sample, folded = state.sample.scaled(context.scale), reduce(add, state.folded).scaled(context.scale)
        surplus = sample.rows.weight * np.maximum(sample.weight - 1, 0.0)
        return GlmLikelihood(
            self.glm, sample.weighted, folded, context, guess=state.estimate, surplus=surplus if surplus.any() else None
        )

    def _estimate(self, likelihood: GlmLikelihood) -> Floats:
        """The stored coefficients at which rows are folded."""
        expansion_point = likelihood.context.expansion_point
        return likelihood.stored(likelihood.regularised_fit.mode) if expansion_point is None else expansion_point

    def _has_a_sample(self, context: Context) -> bool:
        """A sample of hardly more rows than coefficients would add more noise than it takes out bias."""
        return self.keep_rows // 2 >= 2 * len(context.basis.places) + _SPARE_ROWS

    def _admits_only_some(self, state: AdaptiveState, window: Window, context: Context) -> bool:
        """Whether that would save work, and there is a thinned sample, with its estimate, to judge the rows by."""
        if len(window) < _ROWS_TO_ADMIT or state.sample.weight.sum() < LEAST_SURPLUS * self.keep_rows:
            return False
        return state.estimate is not None and context.wiring.agrees(state.estimate) and self._has_a_sample(context)

    def _with_admitted(self, state: AdaptiveState, window: Window, context: Context) -> AdaptiveState:
        assert state.estimate is not None
        admission = Admission(state.sample, state.estimate, context, self.keep_rows)
        samples, (folded, *older) = [state.sample], state.folded
        for start in range(0, len(window), block := _FOLDED_CELLS // len(state.estimate)):
            new = admission.weighed(rows := window.take(slice(start, start + block)))
            samples.append(new.take(np.flatnonzero(new.weight)))
            if (new.weight != 1).any():
                lost = rows.scaled(1 - new.weight)
                folded += Folded.of(context.wiring, self.glm.evidence, lost, state.estimate, corrected=True)
        return AdaptiveState(Sample.join(samples), (folded, *older), state.estimate)

    def _thinned(self, state: AdaptiveState, context: Context, kept: float = _KEPT) -> AdaptiveState:
        """Subsample if there are more than `keep_rows` rows, and fold the weight that each row loses or gains."""
        old, evidence = state.sample, self.glm.evidence
        if len(old) <= self.keep_rows:
            return state
        likelihood, size = self._likelihood(state, context), int(kept * self.keep_rows)
        estimate = self._estimate(likelihood)
        wiring, uncertainty = context.wiring, None
        family, fitted = wiring.family_at(estimate), wiring.predictors(old.rows, estimate)
        at, observed = with_offset(fitted, old.rows), wiring.observed(family, old.rows)
        if corrected := self._has_a_sample(context):
            design, repeats = likelihood.regularised.design, context.basis.intercepts
            design = design[repeats == 0] if repeats.any() else design
            drawn = old.scaled(context.scale).reweighted(family, design, at, observed, size, context.random())
            new = replace(drawn, rows=old.rows)
        else:
            new = replace(old, weight=old.weight * worst_described(likelihood, family, at, observed, self.keep_rows))
            if context.expansion_point is None and not family.slopes_by_outcome:
                uncertainty = later_predictors(likelihood, fitted[0])
        lost, folded = old.rows.scaled(old.weight - new.weight), list(state.folded)
        for age in np.unique(old.age[lost.cases != 0]).tolist():
            rows = np.flatnonzero((old.age == age) & (lost.cases != 0))
            for group in np.array_split(rows, min(len(rows) * likelihood.size // _FOLDED_CELLS + 1, len(rows))):
                own = uncertainty and Uncertainty(*(part[group] for part in uncertainty))
                folded[age] += Folded.of(wiring, evidence, lost.take(group), estimate, own, corrected=corrected)
        return AdaptiveState(new.take(np.flatnonzero(new.weight)), tuple(folded), estimate)


def _sampling_error(likelihood: GlmLikelihood, sample: Sample, probability: Floats, modes: Floats) -> float:
    """About the largest error of a coefficient, in posterior sds: in the full model, or averaged over these models.

    An error in the gradient moves a posterior mean by the posterior covariance times that error. In an average the
    covariance includes that between the models' modes, since the error also shifts their probabilities.
    """
    basis, design, root = likelihood.basis, likelihood.regularised.design, likelihood.regularised_root
    mean, reported = probability @ modes, np.vstack([basis.origins, np.eye(len(root))[basis.leading :]])
    between = (probability * (modes - mean).T) @ (modes - mean) / likelihood.dispersion
    response = reported @ (root @ root.T + between)
    response /= np.sqrt(np.vecdot(response, reported))[:, None]
    family, variance = basis.wiring.family_at(likelihood.stored(likelihood.null)), 0.0
    points = likelihood.regularised_fit.mode, mean
    predictors = [with_offset(likelihood.predictors(point), sample.rows) for point in points]
    for errors in sample.score_errors(family, likelihood.observed, predictors):
        parts = design * (errors[basis.feeds] if len(errors) > 1 else errors)
        variance = max(variance, float(np.vecdot(response @ (parts @ parts.T), response).max()))
    return _STANDARD_ERRORS * float(np.sqrt(variance / likelihood.dispersion))
