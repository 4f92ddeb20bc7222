"""Cholesky factors and triangular solves for stacks of matrices, which NumPy lacks or is slow at."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from streambma.arrays import Floats
from streambma.numerics.compiled import compiled
from streambma.numerics.linalg import cholesky

# LAPACK's overhead pays off above this order.
_SMALL = 20


def transposed(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)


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
    """L⁻¹R or L⁻ᵀR for a stack of R, (n, k, r). A shorter stack of L is gone through again and again."""
    solution = np.array(right, order="C")
    (_backward if transpose else _forward)(np.ascontiguousarray(factors), solution)
    return solution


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
def _forward(factors: Floats, right: Floats) -> None:
    for n in range(len(right)):
        own = n % len(factors)
        for column in range(right.shape[2]):
            for i in range(right.shape[1]):
                total = right[n, i, column]
                for j in range(i):
                    total -= factors[own, i, j] * right[n, j, column]
                right[n, i, column] = total / factors[own, i, i]


@compiled
def _backward(factors: Floats, right: Floats) -> None:
    for n in range(len(right)):
        own = n % len(factors)
        for column in range(right.shape[2]):
            for i in range(right.shape[1] - 1, -1, -1):
                value = right[n, i, column] / factors[own, i, i]
                right[n, i, column] = value
                for j in range(i):
                    right[n, j, column] -= factors[own, i, j] * value
