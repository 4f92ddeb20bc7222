"""`nig` under `cluster` or `sampling_weights`. A Gaussian row's quadratic is exact, so each is folded at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.evidence.bic import Bic
from streambma.inference.fit import Fit
from streambma.inference.glm.folded import Folded
from streambma.inference.glm.robust import FullFit, robust_average
from streambma.inference.method import Context
from streambma.inference.methods.nig.bic import LeastSquares
from streambma.inference.methods.nig.method import NigState, moved_squares
from streambma.inference.methods.nig.regression import Regression
from streambma.inference.search.find import Search
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.window import Window
from streambma.numerics import rolling

# A ridge, as a share of each coefficient's information, for when the model with every term is singular.
_RIDGE = 1e-7


@dataclass(frozen=True)
class ClusteredNig:
    span: int | None
    model_prior: ModelPrior
    search: Search
    keeps_rows = False

    def start(self, width: int) -> NigState:
        return NigState((Folded.empty(width),))

    def widen(self, state: NigState, positions: Ints, width: int) -> NigState:
        return NigState(tuple(part.widen(positions, width) for part in state.folded))

    def update(self, state: NigState, window: Window, context: Context) -> NigState:
        newest, *older = state.folded
        return NigState((newest + _folded(window, context), *older))

    def aged(self, state: NigState, factor: float, steps: int) -> NigState:
        return NigState(rolling.aged(state.folded, state.folded[0].emptied(), factor, steps, self.span))

    def without(self, state: NigState, window: Window, context: Context, age: int) -> NigState:
        negative = _folded(window, context).taken_out()
        return NigState(rolling.changed_at(state.folded, negative.emptied(), age, lambda part: part + negative))

    def merge(self, states: Sequence[NigState], context: Context) -> NigState:
        return NigState(rolling.merged([state.folded for state in states]))

    def posterior(self, state: NigState, context: Context) -> Fit:
        regression, basis = Regression.of(context, self.model_prior), context.basis
        buckets = reduce(add, state.folded).scaled(context.scale).working_buckets(basis)
        if not buckets or basis.underdetermined or not context.response_varies:
            return LeastSquares(self.search).posterior(regression, context.random())
        precision, linear = regression.quadratic.precision, regression.quadratic.linear
        prior = _RIDGE * basis.singular * precision.diagonal()
        mode = np.asarray(np.linalg.solve(precision + np.diag(prior), linear))
        dispersion = max(regression.total - float(mode @ linear), 0.0) / max(context.size - len(mode), 1.0)
        mode[0] += regression.level
        return robust_average(FullFit(buckets, mode, prior, dispersion), context, regression.space, self.search)

    def movement(self, state: NigState, context: Context, before: Floats, after: Floats) -> float:
        return moved_squares(context, after - before)


def _folded(window: Window, context: Context) -> Folded:
    return Folded.of(context.wiring, Bic(), window, np.zeros(len(context.cells) + 1))
