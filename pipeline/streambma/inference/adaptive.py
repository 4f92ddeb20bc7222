"""The `adaptive` method: the rows that a quadratic describes worst are kept, the others folded into one.

A row's second-order expansion at η is −w(z − xᵀβ)²/2 plus a constant, with GLM weight w and
working response z = η + score/w. So the folded rows are one set of weighted moments, and inherit
its exact merging and widening.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy.linalg import solve_triangular

from streambma.arrays import Floats, Ints
from streambma.inference import families
from streambma.inference.ensemble import Ensemble
from streambma.inference.glm import Objective
from streambma.inference.linalg import cholesky
from streambma.inference.method import Context
from streambma.inference.moments import Moments
from streambma.inference.refit import Refitter
from streambma.inference.scoring import ModelPrior
from streambma.inference.search import Search
from streambma.inference.separation import INTERCEPT_PRIOR, SLOPE_PRIOR, separating_slopes
from streambma.inference.window import Window

# Rows are folded at the mode under this log-F prior. It is weak, enters no result, and keeps the
# point of expansion finite: at an infinite estimate rows have no weight, and would be lost.
_STEADYING_PRIOR = 1.0
_FURTHEST_REACH = 1.0


@dataclass(frozen=True)
class AdaptiveState:
    """`sensitivity` weights the folded rows by (dμ/dη)², for the stability metric."""

    kept: Window
    folded: Moments
    sensitivity: Moments


@dataclass(frozen=True)
class Adaptive:
    family: int
    keep_rows: int
    model_prior: ModelPrior
    search: Search
    state_type = AdaptiveState

    @property
    def keeps_rows(self) -> bool:
        return self.keep_rows > 0

    def start(self, width: int) -> AdaptiveState:
        return AdaptiveState(Window.empty(width), Moments.empty(width + 1), Moments.empty(width))

    def widen(self, state: AdaptiveState, positions: Ints, width: int) -> AdaptiveState:
        return AdaptiveState(
            state.kept.widen(positions, width),
            state.folded.widen(np.append(positions, width), width + 1),
            state.sensitivity.widen(positions, width),
        )

    def update(self, state: AdaptiveState, window: Window, context: Context) -> AdaptiveState:
        return self._fold(replace(state, kept=Window.join([state.kept, window])), context)

    def merge(self, states: Sequence[AdaptiveState], context: Context) -> AdaptiveState:
        joined = AdaptiveState(
            Window.join([state.kept for state in states]),
            reduce(add, [state.folded for state in states]),
            reduce(add, [state.sensitivity for state in states]),
        )
        return self._fold(joined, context)

    def posterior(self, state: AdaptiveState, context: Context) -> Ensemble:
        basis = context.basis
        objective, null, mode = self._steady_fit(state, context)
        one_outcome = not context.response_varies
        if one_outcome or basis.underdetermined:
            separated = np.ones(len(basis.columns), dtype=np.bool_)
        else:
            separated = separating_slopes(objective, mode, null)
        prior = np.append(INTERCEPT_PRIOR * one_outcome, SLOPE_PRIOR * separated)
        space = self.model_prior.space(basis, context.count)
        refitter = Refitter(objective._replace(prior=prior), basis, space, context.count)
        return replace(
            refitter.average(mode, self.search, context.random()), separated=basis.columns[separated]
        )

    def movement(self, state: AdaptiveState, context: Context, before: Floats, after: Floats) -> float:
        """Exact on the kept rows, and to first order on the folded ones."""
        old, new = (
            families.mean_response(self.family, state.kept.predictor(side)) for side in (before, after)
        )
        return float(np.sum((new - old) ** 2)) + state.sensitivity.sum_of_squares(after - before)

    def _steady_fit(self, state: AdaptiveState, context: Context) -> tuple[Objective, Floats, Floats]:
        """The objective under the steadying prior, an intercept-only point, and the mode."""
        basis, kept = context.basis, state.kept
        size = len(basis.columns) + 1
        objective = Objective(
            self.family,
            basis.transform(kept.design),
            kept.response,
            kept.offset,
            *basis.normal_equations(state.folded),
            np.full(size, _STEADYING_PRIOR),
        )
        null = np.zeros(size)
        null[0] = families.starting_intercept(
            self.family, context.moments.mean[-1], context.count, kept.offset
        )
        return objective, null, objective.maximise_all(null).mode[0]

    def _fold(self, state: AdaptiveState, context: Context) -> AdaptiveState:
        rows = state.kept
        surplus = len(rows) - self.keep_rows
        if surplus <= 0:
            return state
        objective, _, mode = self._steady_fit(state, context)
        fitted = mode @ objective.design
        predictor = fitted + rows.offset
        error = _predictor_error(objective, mode)
        # The size of a row's third-order term: how badly a quadratic may come to describe it.
        misfit = families.largest_weight(self.family, predictor - 2 * error, predictor + 2 * error) * error**3
        order = np.argsort(misfit, kind="stable")
        leaving, staying = np.sort(order[:surplus]), np.sort(order[surplus:])
        # Later estimates will put the predictor about a standard error from here, on either side.
        # Averaging the derivatives over both removes the bias that a tangent at the mode builds up.
        reach = np.minimum(error[leaving], _FURTHEST_REACH)
        sides = [predictor[leaving] - reach, predictor[leaving] + reach]
        score, weight = np.mean(
            [families.derivatives(self.family, at, rows.response[leaving]) for at in sides], axis=0
        )
        # A row that the fit all but rules out would have a working response too large to add up accurately.
        weight = np.maximum(weight, np.maximum(1e-6 * np.abs(score), 1e-200))
        design = rows.design[leaving]
        working = np.column_stack([design, fitted[leaving] + score / weight])
        slope = families.mean_slope(self.family, predictor[leaving])
        return AdaptiveState(
            rows.take(staying),
            state.folded + Moments.of(working, weight),
            state.sensitivity + Moments.of(design, slope**2),
        )


def _predictor_error(objective: Objective, mode: Floats) -> Floats:
    """The standard error of each row's linear predictor, √(zᵀH⁻¹z)."""
    factor = objective.expand(mode).precision
    cholesky(factor, len(factor))
    whitened = solve_triangular(factor, objective.design, lower=True, check_finite=False)
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", whitened, whitened)))
