"""The `adaptive` method: the rows that a quadratic describes worst are kept, the others folded into one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import zip_longest
from operator import add

import numpy as np
from scipy.linalg.blas import dtrmm

from streambma.arrays import Floats, Ints
from streambma.inference import families
from streambma.inference.ensemble import Ensemble
from streambma.inference.folded import Doubt, Folded
from streambma.inference.method import Context, Memory
from streambma.inference.model_prior import ModelPrior
from streambma.inference.problem import Glm, Problem
from streambma.inference.refit import LEADING, Refitter
from streambma.inference.search import Search
from streambma.inference.window import Window

_FURTHEST_REACH = 1.0


@dataclass(frozen=True)
class AdaptiveState:
    """Under a rolling span `folded` has an entry for each window, newest first, and `age` gives each kept row's.

    Otherwise there is one entry, and every age is 0. `estimate` is where the next fit starts.
    """

    kept: Window
    age: Ints
    folded: tuple[Folded, ...]
    estimate: Floats | None = None


@dataclass(frozen=True)
class Adaptive:
    glm: Glm
    keep_rows: int
    memory: Memory
    model_prior: ModelPrior
    search: Search
    state_type = AdaptiveState
    partitioned = True

    @property
    def keeps_rows(self) -> bool:
        return self.keep_rows > 0

    def start(self, width: int) -> AdaptiveState:
        return AdaptiveState(Window.empty(width), np.zeros(0, dtype=np.int64), (Folded.empty(width),))

    def widen(self, state: AdaptiveState, positions: Ints, width: int) -> AdaptiveState:
        folded = tuple(part.widen(positions, width) for part in state.folded)
        # A new level may change the baseline, so the last estimate is dropped.
        return AdaptiveState(state.kept.widen(positions, width), state.age, folded)

    def update(self, state: AdaptiveState, window: Window, context: Context) -> AdaptiveState:
        kept, age, folded = state.kept, state.age, state.folded
        if (decay := self.memory.decay) < 1:
            kept, folded = replace(kept, cases=kept.cases * decay), tuple(part.scaled(decay) for part in folded)
        if span := self.memory.span:
            young = np.flatnonzero(age + 1 < span)
            kept, age, folded = kept.take(young), age[young] + 1, (Folded.empty(window.design.shape[1]), *folded)[:span]
        age = np.append(age, np.zeros(len(window), dtype=np.int64))
        return self._fold(AdaptiveState(Window.join([kept, window]), age, folded, state.estimate), context)

    def merge(self, states: Sequence[AdaptiveState], context: Context) -> AdaptiveState:
        if len(states) == 1:
            return self._fold(states[0], context)
        by_age = zip_longest(*(state.folded for state in states))
        joined = AdaptiveState(
            Window.join([state.kept for state in states]),
            np.concatenate([state.age for state in states]),
            tuple(reduce(add, filter(None, parts)) for parts in by_age),
            states[0].estimate,
        )
        return self._fold(joined, context)

    def posterior(self, state: AdaptiveState, context: Context) -> Ensemble:
        space = self.model_prior.space(context.basis, context.size)
        return Refitter(self._problem(state, context), space).average(self.search, LEADING)

    def movement(self, state: AdaptiveState, context: Context, before: Floats, after: Floats) -> float:
        return self._problem(state, context).movement(before, after)

    def _problem(self, state: AdaptiveState, context: Context) -> Problem:
        return Problem(self.glm, state.kept, reduce(add, state.folded), context, guess=state.estimate)

    def _fold(self, state: AdaptiveState, context: Context) -> AdaptiveState:
        rows, family = state.kept, self.glm.family
        surplus = len(rows) - self.keep_rows
        if surplus <= 0:
            return state
        problem = self._problem(state, context)
        fitted = problem.steady_fit.mode @ problem.steady.design
        error = _predictor_error(problem)
        # The size of a row's third-order term: how badly a quadratic may come to describe it.
        misfit = rows.weight * _largest_curvature(family, fitted + rows.offset, 2 * error, rows.response) * error**3
        stays = misfit > np.partition(misfit, surplus - 1)[surplus - 1]
        # Among equals, the latest rows stay.
        ties = np.flatnonzero(misfit == misfit[~stays].max())
        stays[ties[len(ties) - (self.keep_rows - int(stays.sum())) :]] = True
        leaving, staying = np.flatnonzero(~stays), np.flatnonzero(stays)
        folded = list(state.folded)
        for age in np.flatnonzero(np.bincount(state.age[leaving])).tolist():
            group = leaving[state.age[leaving] == age]
            doubt = _doubt(problem, fitted[group], error[group])
            folded[age] += Folded.of(family, rows.take(group), fitted[group], doubt)
        estimate = problem.stored(problem.steady_fit.mode)
        return AdaptiveState(rows.take(staying), state.age[staying], tuple(folded), estimate)


def _dispersion(problem: Problem) -> float:
    return problem.dispersion if problem.glm.family == families.GAMMA or problem.glm.quasi else 1.0


def _predictor_error(problem: Problem) -> Floats:
    """The standard error of each row's linear predictor, √(zᵀH⁻¹z)."""
    # Transposed, so that both are in the order that BLAS takes without a copy.
    whitened = dtrmm(1.0, problem.steady_root.T, problem.steady.design.T, side=1, lower=1, trans_a=1)
    return np.asarray(np.sqrt(_dispersion(problem) * np.einsum("ij,ij->i", whitened, whitened)))


def _doubt(problem: Problem, fitted: Floats, error: Floats) -> Doubt:
    """Where later estimates will put these rows' predictors.

    The full model overfits: noise alone gives each slope a χ² of 1. So the slopes are shrunk by that share of their
    χ², as James and Stein do. That rests on a normal estimate, and fades out as a row's error nears the furthest reach.
    """
    mode, _, factor = problem.steady_fit
    chi_square = float(np.square(mode @ factor)[1:].sum()) / _dispersion(problem)
    reach = np.minimum(error, _FURTHEST_REACH)
    noise = min(max(len(mode) - 3, 0) / max(chi_square, 1e-100), 1.0) * (1 - (reach / _FURTHEST_REACH) ** 2)
    return Doubt(fitted - np.clip(noise * (fitted - mode[0]), -2 * reach, 2 * reach), reach * np.sqrt(1 - noise))


def _largest_curvature(family: int, predictor: Floats, reach: Floats, response: Floats) -> Floats:
    """The most that each row's log-likelihood bends within `reach` of its predictor."""
    low, high = predictor - reach, predictor + reach
    if family in families.BINOMIAL:
        return families.expected_weights(family, np.clip(0.0, low, high))
    return np.asarray(families.derivatives(family, low if family == families.GAMMA else high, response)[2])
