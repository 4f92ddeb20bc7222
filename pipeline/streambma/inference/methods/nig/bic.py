"""Weights by BIC with σ² profiled out; within a model, least squares with Student-t errors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.inference.ensemble import Ensemble, Members, SingleModel, invert_within
from streambma.inference.evidence.criterion import GAUSSIAN_BIC, PERFECT_FIT, Criterion
from streambma.inference.methods.nig.regression import Regression
from streambma.inference.search.find import Search, find_models, prior_inclusion
from streambma.numerics.quadratic import Fits


@dataclass(frozen=True)
class LeastSquares:
    """Model averaging by BIC over least-squares fits. With every term forced in, this is the flat prior."""

    search: Search

    def posterior(self, regression: Regression, random: np.random.Generator) -> Ensemble:
        basis, quadratic, space, search = regression.basis, regression.quadratic, regression.space, self.search
        size, total, level = regression.size, regression.total, regression.level

        def members(models: Flags, probability: Floats, fits: Fits) -> Members:
            slopes = models @ basis.widths
            freedom = np.maximum(size - 1.0 - slopes, 1.0)
            residual = np.maximum(total - fits.value, PERFECT_FIT * total)
            dispersion = residual / freedom
            fits.mode[:, 0] += level
            log_evidence = -(size * np.log(np.maximum(residual, 1e-300)) + (slopes + 1) * math.log(size)) / 2
            explained = np.clip(fits.value / total, 0, 1) if total else np.zeros(len(models))
            variance = fits.variance * dispersion[:, None]
            return Members(models, probability, fits.mode, variance, dispersion, log_evidence, freedom, explained)

        def single(model: Flags) -> SingleModel:
            mask = basis.coefficient_mask(model[None])
            one = members(model[None], np.ones(1), quadratic.fit(mask, basis.origin))
            assert one.freedom is not None
            covariance = invert_within(quadratic.precision, mask[0]) * one.dispersion[0]
            return SingleModel(one.mode[0], covariance, one.dispersion[0], one.freedom[0])

        found = find_models(quadratic, basis, space, Criterion(GAUSSIAN_BIC, size, total), search, random)
        details = replace(found.details, prior_inclusion=None if search.stepwise else prior_inclusion(space))
        return Ensemble.of(basis, members(found.models, found.probability, found.fits), single, details, search)
