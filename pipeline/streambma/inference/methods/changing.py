"""The `changing` method of Ghosal, De and Ghosh: select by a linear model, estimate by the full GLM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.families.base import COUNTS
from streambma.inference.ensemble import Ensemble, Members, SingleModel, invert_within
from streambma.inference.evidence.criterion import GAUSSIAN_BIC, Criterion
from streambma.inference.fit import Choice, RankedModel
from streambma.inference.glm.likelihood import Glm, GlmLikelihood
from streambma.inference.glm.newton import maximise_all
from streambma.inference.glm.renewable import Renewable, has_enough_rows
from streambma.inference.method import Context
from streambma.inference.predictive import CoefficientMixture
from streambma.inference.search.find import Search, find_models, prior_inclusion
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.search.space import ModelSpace, inclusion, log_priors
from streambma.inference.window import Window
from streambma.numerics.moments import Moments
from streambma.numerics.quadratic import Quadratic


@dataclass(frozen=True)
class ChangingState:
    """`linear` has the moments for selection: of the design, a binomial response's offset, and the response."""

    linear: Moments
    full: Renewable


@dataclass(frozen=True)
class MedianModelFit(Ensemble):
    """A posterior whose only member is the median probability model.

    `pips` are the linear model's inclusion probabilities. `ranked` holds its models, their probabilities and their log
    weights in `space`.
    """

    ranked: tuple[Flags, Floats, Floats]
    space: ModelSpace
    pips: Floats

    def inclusion_probability(self) -> Floats:
        return self.pips

    def top_models(self, count: int) -> list[RankedModel]:
        models, probability, log_weight = self.ranked
        log_evidence = log_weight[:count] - log_priors(self.space, models[:count])
        return list(map(RankedModel, models[:count], probability[:count].tolist(), log_evidence.tolist()))

    def _coefficients(self, choice: Choice, averaged: tuple[Ints, Floats], spread: bool) -> CoefficientMixture:
        if choice != "best":
            return super()._coefficients("best", averaged, spread)
        best = replace(self, pips=self.ranked[0][0].astype(np.float64))
        return Ensemble._coefficients(best, "median", averaged, spread)


@dataclass(frozen=True)
class Changing:
    glm: Glm
    keep_rows: int
    model_prior: ModelPrior
    search: Search
    keeps_rows = False

    def start(self, width: int) -> ChangingState:
        return ChangingState(Moments.empty(width + 2), Renewable.empty(width))

    def widen(self, state: ChangingState, positions: Ints, width: int) -> ChangingState:
        linear = state.linear.widen(np.append(positions, [width, width + 1]), width + 2)
        return ChangingState(linear, state.full.widen(positions, width))

    def update(self, state: ChangingState, window: Window, context: Context) -> ChangingState:
        return self._renew(state.linear + self._linear_moments(window), state.full.holding(window), context)

    def merge(self, states: Sequence[ChangingState], context: Context) -> ChangingState:
        linear, full = reduce(add, [state.linear for state in states]), reduce(add, [state.full for state in states])
        return self._renew(linear, full, context) if len(states) > 1 and len(full.held) else ChangingState(linear, full)

    def posterior(self, state: ChangingState, context: Context) -> Ensemble:
        basis, likelihood = context.basis, state.full.likelihood(self.glm, context)
        space = self.model_prior.space(basis, context.size)
        linear = state.linear.scaled(context.size / state.linear.weight)
        linear = _given_offset(context.fill.moments(linear) if context.fill else linear)
        total = float(linear.scatter[-1, -1]) if linear.varies[-1] else 0.0
        quadratic = Quadratic(*basis.normal_equations(linear))
        evidence = Criterion(GAUSSIAN_BIC, context.size, total)
        found = find_models(quadratic, basis, space, evidence, self.search, context.random())
        kept, probability = self.search.window(found.models, found.probability)
        models = found.models.take(kept, axis=0)
        ranked, pips = (models, probability, found.log_weight[kept]), inclusion(probability, models)

        median = (pips >= 0.5)[None]
        mask, dispersion = basis.coefficient_mask(median), np.array([likelihood.dispersion])
        full = maximise_all(likelihood.objective, likelihood.start, basis.origins * mask[0])
        members = Members(
            median, np.ones(1), full.mode * mask, full.variance * mask * dispersion, dispersion, np.zeros(1)
        )
        single = partial(_thresholded, likelihood, full.mode[0])
        details = likelihood.details(found.details, None if self.search.stepwise else prior_inclusion(space))
        return MedianModelFit(basis, members, single, details, ranked, space, pips)

    def movement(self, state: ChangingState, context: Context, before: Floats, after: Floats) -> float:
        return state.full.likelihood(self.glm, context).movement(before, after)

    def _renew(self, linear: Moments, full: Renewable, context: Context) -> ChangingState:
        likelihood = full.likelihood(self.glm, context)
        if full.folded.parts or len(full.held) > self.keep_rows or has_enough_rows(likelihood):
            full = full.renewed(likelihood)
        return ChangingState(linear, full)

    def _linear_moments(self, window: Window) -> Moments:
        """A window's moments for the linear model.

        Under a log link a count becomes a rate, weighted by its exposure.
        """
        if not self.glm.family.binary:
            exposure = np.exp(window.offset)
            weight = window.weight * (exposure if self.glm.family.support is COUNTS else 1.0)
            return Moments.of(window.design, weight, 0 * exposure, window.response / exposure)
        if window.offset.any():
            moments = Moments.of(window.design, window.weight, window.offset, window.response)
        else:
            positions = np.arange(window.design.shape[1] + 1)
            positions[-1] += 1
            moments = window.moments.widen(positions, len(positions) + 1)
        # The spread among a row's own trials.
        moments.scatter[-1, -1] += window.weight @ (window.response * (1 - window.response))
        return moments


def _given_offset(moments: Moments) -> Moments:
    """The moments with the offset, which is the column before the last, regressed out of the others."""
    if not moments.varies[-2]:
        return moments
    shared = moments.scatter[-2]
    return replace(moments, scatter=moments.scatter - np.outer(shared, shared) / shared[-2])


def _thresholded(likelihood: GlmLikelihood, mode: Floats, model: Flags) -> SingleModel:
    """A model's coefficients are the full model's, with the columns of its other terms held at their means."""
    precision = likelihood.objective.expand(mode, expected=True).precision
    covariance = invert_within(precision, np.ones(len(mode), dtype=np.bool_)) * likelihood.dispersion
    mask = likelihood.basis.coefficient_mask(model[None])[0]
    return SingleModel(mode * mask, covariance * np.outer(mask, mask), likelihood.dispersion)
