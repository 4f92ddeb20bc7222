"""How `adaptive` folds when it may keep too few rows for a sample: the rows that it keeps stand for themselves."""

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.inference.families import largest_curvature
from streambma.inference.folded import Uncertainty
from streambma.inference.problem import Problem

_FURTHEST_REACH = 1.0


def worst_described(problem: Problem, fitted: Floats, count: int) -> Flags:
    """The rows with the largest third-order term. Among equals, the latest."""
    rows, error = problem.kept, _predictor_error(problem)
    curvature = largest_curvature(problem.glm.family, fitted + rows.offset, 2 * error, rows.response)
    chosen = np.zeros(len(rows), dtype=np.bool_)
    chosen[np.argsort(rows.weight * curvature * error**3, kind="stable")[len(rows) - count :]] = True
    return chosen


def later_predictors(problem: Problem, fitted: Floats) -> Uncertainty:
    """Where later estimates will put the rows' predictors.

    The full model overfits, so its slopes are shrunk. That rests on a normal estimate, and fades out as a row's error
    nears the furthest reach.
    """
    mode = problem.steady_fit.mode
    reach = np.minimum(_predictor_error(problem), _FURTHEST_REACH)
    noise = problem.steady_fit.noise_share(problem.dispersion) * (1 - (reach / _FURTHEST_REACH) ** 2)
    return Uncertainty(fitted - np.clip(noise * (fitted - mode[0]), -2 * reach, 2 * reach), reach * np.sqrt(1 - noise))


def _predictor_error(problem: Problem) -> Floats:
    """The standard error of each row's linear predictor, √(zᵀH⁻¹z)."""
    whitened = problem.steady_root.T @ problem.steady.design
    return np.asarray(np.sqrt(problem.dispersion * np.einsum("ij,ij->j", whitened, whitened)))
