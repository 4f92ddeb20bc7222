"""Small factorisations for use inside kernels, where a LAPACK call would cost more than the work."""

import math

import numpy as np

from streambma.arrays import Floats
from streambma.inference.compiled import vectorised


@vectorised
def cholesky(matrix: Floats, size: int) -> None:
    """Overwrite the leading lower triangle with L, where LLᵀ is the matrix.

    A pivot lost to rounding is raised to the rounding level, so the factor is always finite.
    """
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = total / matrix[j, j]
            else:
                matrix[i, i] = math.sqrt(max(total, 1e-15 * matrix[i, i], 1e-100))


@vectorised
def solve_lower(factor: Floats, vector: Floats, size: int) -> float:
    """Overwrite v with L⁻¹v, and return its squared length vᵀ(LLᵀ)⁻¹v."""
    length = 0.0
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]
        length += vector[i] ** 2
    return length


@vectorised
def solve_upper(factor: Floats, vector: Floats, size: int) -> None:
    """Overwrite v with L⁻ᵀv."""
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]


@vectorised
def variances(factor: Floats, size: int) -> Floats:
    """The diagonal of (LLᵀ)⁻¹."""
    result, column = np.zeros(size), np.empty(size)
    for j in range(size):
        for i in range(j, size):
            total = 1.0 if i == j else 0.0
            # Unsigned, since an index that might be negative cannot be vectorised.
            for k in range(np.uint64(j), np.uint64(i)):
                total -= factor[i, k] * column[k]
            column[i] = total / factor[i, i]
            result[j] += column[i] ** 2
    return result
