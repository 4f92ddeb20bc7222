"""The `nig` method: exact Gaussian model averaging from the normal-inverse-gamma summary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.inference.ensemble import Ensemble
from streambma.inference.method import Context
from streambma.inference.moments import Moments
from streambma.inference.quadratic import Quadratic
from streambma.inference.scoring import GAUSSIAN_BIC, PERFECT_FIT, Evidence, ModelPrior
from streambma.inference.search import Search, find_models
from streambma.inference.window import Window


@dataclass(frozen=True)
class NigState:
    """Nothing beyond the stream's own moments, which the context carries."""


@dataclass(frozen=True)
class Nig:
    model_prior: ModelPrior
    search: Search
    state_type = NigState
    keeps_rows = False

    def start(self, width: int) -> NigState:
        return NigState()

    def widen(self, state: NigState, positions: Ints, width: int) -> NigState:
        return state

    def update(self, state: NigState, window: Window, context: Context) -> NigState:
        return state

    def merge(self, states: Sequence[NigState], context: Context) -> NigState:
        return NigState()

    def posterior(self, state: NigState, context: Context) -> Ensemble:
        """Weights by BIC with σ² profiled out; within a model, least squares with Student-t errors."""
        basis, count = context.basis, context.count
        centred, level = _centre_response(context.moments)
        total = float(centred.scatter[-1, -1]) if context.response_varies else 0.0
        found = find_models(
            Quadratic(*basis.normal_equations(centred)),
            basis,
            self.model_prior.space(basis, count),
            Evidence(GAUSSIAN_BIC, float(count), total),
            self.search,
            context.random(),
        )
        gain, mode, variance = found.fits
        mode[:, 0] += level
        freedom = np.maximum(count - 1.0 - found.models @ np.diff(basis.starts), 1.0)
        dispersion = np.maximum(total - gain, PERFECT_FIT * total) / freedom
        ensemble = Ensemble.from_working_scale(
            basis, found.models, found.probability, mode, variance * dispersion[:, None]
        )
        return replace(ensemble, freedom=freedom)

    def movement(self, state: NigState, context: Context, before: Floats, after: Floats) -> float:
        return context.moments.sum_of_squares(after - before)


def _centre_response(moments: Moments) -> tuple[Moments, float]:
    """Take the response's mean out, so that a large one costs the slopes no digits."""
    mean, remainder = moments.mean.copy(), moments.remainder.copy()
    level = float(mean[-1] + remainder[-1])
    mean[-1] = remainder[-1] = 0.0
    return replace(moments, mean=mean, remainder=remainder), level
