"""The basis of an O'Sullivan penalised spline."""

import numpy as np
from scipy.linalg import solve_triangular

from streambma.arrays import Floats


def spline_basis(knots: Floats, x: Floats) -> Floats:
    """Columns Z, one a knot, such that ∫f″² ∝ ‖u‖² for f = a + bx + Zu. All zero until the knots are placed.

    f″ is linear between knots, with values γ there, so ∫f″² = γᵀBγ for a tridiagonal B = LLᵀ, and u = Lᵀγ.
    Up to a straight line this is Wand and Ormerod's (2008) basis, but it needs no eigenvalues, which
    uneven knots would spread too far. f is straight beyond the end knots. If u ~ N(0, σ²I), then σ is
    the root mean square departure of f from a line, over the knots.
    """
    # Slow to import, and only smooths need it.
    from scipy.interpolate import BSpline

    if knots[0] == knots[-1]:
        return np.zeros((len(x), len(knots)))
    at, x = ((values - knots[0]) / (knots[-1] - knots[0]) for values in (knots, x))
    gaps = np.diff(at)
    penalty = np.diag(np.append(gaps, 0) + np.append(0, gaps)) / 3 + (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
    curvature = solve_triangular(np.linalg.cholesky(penalty), np.eye(len(at)), lower=True).T
    curves = BSpline(np.concatenate([[0], at, [1]]), curvature, 1).antiderivative(2)
    inside = np.clip(x, 0, 1)
    values = curves(inside)
    beyond = np.flatnonzero(x != inside)
    values[beyond] += (x - inside)[beyond, None] * curves(inside[beyond], 1)
    # An outlier sets an end knot, and should not set the scale.
    bulk = at[1:-1] if len(at) > 5 else at
    slope, level = np.polyfit(bulk - bulk.mean(), curves(bulk), 1)
    size = np.sqrt(np.sum((curves(bulk) - level - np.outer(bulk - bulk.mean(), slope)) ** 2) / len(bulk))
    return np.asarray((values - level - np.outer(x - bulk.mean(), slope)) / size)
