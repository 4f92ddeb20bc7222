"""Small factorisations for use inside kernels, where a LAPACK call would cost more than the work.

Each works on the leading `size` rows and columns of its arrays, so that one set of arrays serves every model.
"""

import math

import numpy as np

from streambma.arrays import Floats
from streambma.numerics.compiled import compiled, inlined, vectorised, vectorised_part
from streambma.numerics.products import dot


@inlined
def _pivot(matrix: Floats, i: int) -> float:
    """The Cholesky factor's i-th diagonal entry, kept positive and above rounding error.

    So the factor is always finite, and a Newton step that uses it always goes uphill.
    """
    return math.sqrt(max(abs(matrix[i, i] - dot(matrix[i], matrix[i], 0 * i, i)), 1e-15 * matrix[i, i], 1e-100))


@vectorised
def cholesky(matrix: Floats, size: int) -> None:
    """Overwrite the lower triangle with L, where LLᵀ is the matrix."""
    cholesky_above(matrix, size, 0.0)


@vectorised
def cholesky_above(matrix: Floats, size: int, least_pivot: float) -> None:
    """Like `cholesky`, but a column whose pivot is at most `least_pivot` is ignored in the later columns."""
    for j in range(size):
        matrix[j, j] = _pivot(matrix, j)
        reciprocal = 1.0 / matrix[j, j] if matrix[j, j] > least_pivot else 0.0
        for i in range(j + 1, size):
            matrix[i, j] = (matrix[i, j] - dot(matrix[i], matrix[j], 0 * j, j)) * reciprocal


@vectorised_part
def cholesky_row(matrix: Floats, i: int) -> None:
    """Overwrite row i of the matrix with row i of its Cholesky factor L. The earlier rows must already be L's."""
    solve_lower(matrix, matrix[i], i)
    matrix[i, i] = _pivot(matrix, i)


@inlined
def solve_row(factor: Floats, vector: Floats, i: int) -> float:
    """Overwrite entry i of v with that of L⁻¹v, and return it. Earlier entries must be those of L⁻¹v."""
    vector[i] = (vector[i] - dot(factor[i], vector, 0 * i, i)) * (1.0 / factor[i, i])
    return float(vector[i])


@vectorised_part
def solve_lower(factor: Floats, vector: Floats, size: int) -> float:
    """Overwrite v with L⁻¹v, and return its squared length vᵀ(LLᵀ)⁻¹v."""
    length = 0.0
    for i in range(size):
        length += solve_row(factor, vector, i) ** 2
    return length


@vectorised_part
def solve_upper(factor: Floats, vector: Floats, size: int) -> None:
    """Overwrite v with L⁻ᵀv."""
    for i in range(size - 1, -1, -1):
        solved = vector[i] = vector[i] * (1.0 / factor[i, i])
        for k in range(i):
            vector[k] -= factor[i, k] * solved


@vectorised_part
def invert_row(factor: Floats, inverse: Floats, i: int) -> None:
    """Write row i of L⁻¹ as column i of `inverse`, given the columns before it."""
    reciprocal = inverse[i, i] = 1.0 / factor[i, i]
    for j in range(i):
        inverse[j, i] = -dot(factor[i], inverse[j], j, i) * reciprocal


@compiled
def inverse_root(factor: Floats) -> Floats:
    """L⁻ᵀ for a Cholesky factor L. Multiplied by its own transpose, it gives the inverse of LLᵀ."""
    inverse = np.zeros(factor.shape)
    for i in range(len(factor)):
        invert_row(factor, inverse, i)
    return inverse
