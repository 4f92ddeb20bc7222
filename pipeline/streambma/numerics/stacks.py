"""Cholesky factors and triangular solves for stacks of matrices, which NumPy lacks or is slow at."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from streambma.arrays import Floats
from streambma.numerics.compiled import compiled
from streambma.numerics.linalg import cholesky, solve_lower, solve_upper

# LAPACK's overhead pays off above this order.
_SMALL = 20


def factor(matrices: Floats) -> Floats:
    """The lower Cholesky factors; finite even where rounding has cost a matrix its definiteness."""
    order, factors = matrices.shape[-1], np.array(matrices, order="C")
    stack = factors.reshape(-1, order, order)
    if order <= _SMALL:
        _factor(stack)
        return factors
    for index, matrix in enumerate(stack):
        # In place, and twice as fast as numpy.linalg.cholesky.
        if dpotrf(matrix.T, overwrite_a=True)[1]:
            matrix[:] = matrices.reshape(stack.shape)[index]
            _factor(matrix[None])
    return factors


def solve(factors: Floats, right: Floats, *, transpose: bool = False) -> Floats:
    """L⁻¹R or L⁻ᵀR for a stack of right-hand sides R of shape (n, k, r). A shorter stack of factors L is recycled."""
    vectors = np.array(right.mT, order="C")
    _solve(np.ascontiguousarray(factors), vectors, transpose)
    return vectors.mT


def inverse(factors: Floats) -> Floats:
    return solve(factors, np.broadcast_to(np.eye(factors.shape[-1]), factors.shape))


@compiled
def _factor(matrices: Floats) -> None:
    order = matrices.shape[1]
    for n in range(len(matrices)):
        cholesky(matrices[n], order)
        for i in range(order):
            for j in range(i + 1, order):
                matrices[n, i, j] = 0.0


@compiled
def _solve(factors: Floats, vectors: Floats, transpose: bool) -> None:
    for n in range(len(vectors)):
        for vector in vectors[n]:
            if transpose:
                solve_upper(factors[n % len(factors)], vector, len(vector))
            else:
                solve_lower(factors[n % len(factors)], vector, len(vector))
