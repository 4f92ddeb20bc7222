"""What `adaptive` does when `keep_rows` is too small for a weighted sample.

It keeps, at their own weights, the rows that a quadratic would describe worst, and folds the others.
"""

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.families.base import Family
from streambma.inference.glm.folded import Uncertainty
from streambma.inference.glm.likelihood import GlmLikelihood

_FURTHEST_REACH = 1.0


def worst_described(likelihood: GlmLikelihood, family: Family, at: Floats, observed: Floats, count: int) -> Flags:
    """Flag the `count` rows whose log-likelihood has the largest third-order term. Ties go to the latest rows."""
    rows, error = likelihood.kept, _predictor_error(likelihood)
    curvature = family.largest_curvature(at, 2 * error, observed)
    chosen = np.zeros(len(rows), dtype=np.bool_)
    chosen[np.argsort(rows.weight * curvature * error**3, kind="stable")[len(rows) - count :]] = True
    return chosen


def later_predictors(likelihood: GlmLikelihood, fitted: Floats) -> Uncertainty:
    """Where later estimates will put the rows' predictors.

    The full model overfits, so its slopes are shrunk. That rests on a normal estimate, and fades out as a row's error
    nears the furthest reach.
    """
    mode = likelihood.regularised_fit.mode
    reach = np.minimum(_predictor_error(likelihood), _FURTHEST_REACH)
    overfit = likelihood.regularised_fit.noise_share(likelihood.basis.leading, likelihood.dispersion)
    noise = overfit * (1 - (reach / _FURTHEST_REACH) ** 2)
    return Uncertainty(fitted - np.clip(noise * (fitted - mode[0]), -2 * reach, 2 * reach), reach * np.sqrt(1 - noise))


def _predictor_error(likelihood: GlmLikelihood) -> Floats:
    """The standard error of each row's first predictor, √(zᵀH⁻¹z)."""
    first = likelihood.basis.intercepts == 0
    whitened = likelihood.regularised_root[first].T @ likelihood.regularised.design[first]
    return np.asarray(np.sqrt(likelihood.dispersion * np.einsum("ij,ij->j", whitened, whitened)))
