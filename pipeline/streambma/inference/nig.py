"""The `nig` method: exact Gaussian model averaging from the normal-inverse-gamma summary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.ensemble import Ensemble, Members, Single, invert_within
from streambma.inference.evidence import GAUSSIAN_BIC, PERFECT_FIT, Evidence
from streambma.inference.method import Context
from streambma.inference.model_prior import ModelPrior
from streambma.inference.moments import Moments
from streambma.inference.quadratic import Fits, Quadratic
from streambma.inference.search import Search, find_models, prior_inclusion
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
    partitioned = True

    def start(self, width: int) -> NigState:
        return NigState()

    def widen(self, state: NigState, positions: Ints, width: int) -> NigState:
        return state

    def update(self, state: NigState, window: Window, context: Context) -> NigState:
        return state

    def merge(self, states: Sequence[NigState], context: Context) -> NigState:
        return NigState()

    def posterior(self, state: NigState, context: Context) -> Ensemble:
        return average_by_bic(context, self.model_prior, self.search)

    def movement(self, state: NigState, context: Context, before: Floats, after: Floats) -> float:
        return context.moments.sum_of_squares(after - before)


def average_by_bic(context: Context, model_prior: ModelPrior, search: Search) -> Ensemble:
    """Weights by BIC with σ² profiled out; within a model, least squares with Student-t errors."""
    basis, size = context.basis, context.size
    centred, level = centre_response(context.moments)
    total = float(centred.scatter[-1, -1]) if context.response_varies else 0.0
    quadratic = Quadratic(*basis.normal_equations(centred))

    def members(models: Flags, probability: Floats, fits: Fits) -> Members:
        slopes = models @ np.diff(basis.starts)
        freedom = np.maximum(size - 1.0 - slopes, 1.0)
        residual = np.maximum(total - fits.value, PERFECT_FIT * total)
        dispersion = residual / freedom
        fits.mode[:, 0] += level
        log_evidence = -(size * np.log(np.maximum(residual, 1e-300)) + (slopes + 1) * math.log(size)) / 2
        explained = np.clip(fits.value / total, 0, 1) if total else np.zeros(len(models))
        variance = fits.variance * dispersion[:, None]
        return Members(models, probability, fits.mode, variance, dispersion, log_evidence, freedom, explained)

    def single(model: Flags) -> Single:
        mask = basis.coefficient_mask(model[None])
        one = members(model[None], np.ones(1), quadratic.fit(mask, basis.origin))
        assert one.freedom is not None
        covariance = invert_within(quadratic.precision, mask[0]) * one.dispersion[0]
        return Single(one.mode[0], covariance, one.dispersion[0], one.freedom[0])

    space = model_prior.space(basis, size)
    found = find_models(quadratic, basis, space, Evidence(GAUSSIAN_BIC, size, total), search, context.random())
    details = replace(found.details, prior_inclusion=None if search.stepwise else prior_inclusion(space))
    return Ensemble.of(basis, members(found.models, found.probability, found.fits), single, details, search)


def centre_response(moments: Moments) -> tuple[Moments, float]:
    """Take the response's mean out, so that a large one costs the slopes no digits."""
    mean, remainder = moments.mean.copy(), moments.remainder.copy()
    level = float(mean[-1] + remainder[-1])
    mean[-1] = remainder[-1] = 0.0
    return replace(moments, mean=mean, remainder=remainder), level
