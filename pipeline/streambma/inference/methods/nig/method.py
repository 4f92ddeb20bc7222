"""The `nig` method: a Gaussian regression under any of its priors, from the normal-inverse-gamma summary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.ensemble import Ensemble
from streambma.inference.fit import Fit
from streambma.inference.glm.folded import Folded
from streambma.inference.method import Context
from streambma.inference.methods.nig.mixing import with_mixing
from streambma.inference.methods.nig.regression import Regression
from streambma.inference.search.model_prior import ModelPrior
from streambma.inference.window import Window


@dataclass(frozen=True)
class NigState:
    """Empty unless rows come in clusters, since the stream's moments in the `Context` are sufficient statistics."""

    folded: tuple[Folded, ...] = ()


class CoefficientPrior(Protocol):
    """A prior on the coefficients, which can compute its own posterior."""

    def posterior(self, regression: Regression, random: np.random.Generator) -> Fit: ...


@dataclass(frozen=True)
class Nig:
    """`exempt` numbers the terms that have a flat prior; `model_prior` must force them."""

    prior: CoefficientPrior
    model_prior: ModelPrior
    exempt: frozenset[int]
    keeps_rows = False

    def start(self, width: int) -> NigState:
        return NigState()

    def widen(self, state: NigState, positions: Ints, width: int) -> NigState:
        return state

    def update(self, state: NigState, window: Window, context: Context) -> NigState:
        return state

    def aged(self, state: NigState, factor: float, steps: int) -> NigState:
        return state

    def without(self, state: NigState, window: Window, context: Context, age: int) -> NigState:
        return state

    def merge(self, states: Sequence[NigState], context: Context) -> NigState:
        return NigState()

    def posterior(self, state: NigState, context: Context) -> Fit:
        fit = self.prior.posterior(Regression.of(context, self.model_prior, self.exempt), context.random())
        if isinstance(fit, Ensemble) and "included" in fit.details.other_draws:
            traces = fit.details.other_draws["included"].astype(np.bool_)
            return replace(fit, details=with_mixing(fit.details, traces))
        return fit

    def movement(self, state: NigState, context: Context, before: Floats, after: Floats) -> float:
        return moved_squares(context, after - before)


def moved_squares(context: Context, change: Floats) -> float:
    """Σ w (change in the fitted mean)² over all rows, for this `change` in the stored coefficients."""
    if fill := context.fill:
        change = change.copy()
        change[fill.flags + 1] -= fill.shares @ change[1:]
    return context.moments.sum_of_squares(change)
