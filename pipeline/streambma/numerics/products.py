"""Dot products, and products with a transposed design matrix, which has a row for each variable.

The matrix products read only the listed `columns`, from row `start` on, for as many rows as their vector
has. Several columns are taken at once, so that a number loaded is used several times. With few columns this is
two to three times as fast as BLAS, which would also need a copy of the columns.
"""

from typing import TypeAlias

from streambma.arrays import Floats, Ints
from streambma.numerics.compiled import inlined, unsigned, vectorised_part

# A few columns of this many rows stay in the processor's first cache.
BLOCK_ROWS = 512

_Four: TypeAlias = tuple[float, float, float, float]


@vectorised_part
def dot(left: Floats, right: Floats, start: int, stop: int) -> float:
    total = 0.0
    for at in range(unsigned(start), unsigned(stop)):
        total += left[at] * right[at]
    return total


@inlined
def _four_columns(design: Floats, columns: Ints, first: int, start: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Four of the listed columns, starting with number `first`. If the list runs out, its last is repeated."""
    last = len(columns) - 1
    return (
        design[columns[first], start:],
        design[columns[min(first + 1, last)], start:],
        design[columns[min(first + 2, last)], start:],
        design[columns[min(first + 3, last)], start:],
    )


@vectorised_part
def _plus(sums: _Four, factor: float, values: _Four) -> _Four:
    return (
        sums[0] + factor * values[0],
        sums[1] + factor * values[1],
        sums[2] + factor * values[2],
        sums[3] + factor * values[3],
    )


@inlined
def _add_four(target: Floats, first: int, stop: int, sums: _Four) -> None:
    for place in range(4):
        if first + place < stop:
            target[first + place] += sums[place]


@vectorised_part
def add_combination(design: Floats, columns: Ints, start: int, slopes: Floats, target: Floats) -> None:
    """target += Xb."""
    size = len(columns)
    for i in range(0, size, 4):
        x0, x1, x2, x3 = _four_columns(design, columns, i, start)
        b0, b1 = slopes[i], slopes[i + 1] if i + 1 < size else 0.0
        b2, b3 = slopes[i + 2] if i + 2 < size else 0.0, slopes[i + 3] if i + 3 < size else 0.0
        for row in range(len(target)):
            target[row] += b0 * x0[row] + b1 * x1[row] + b2 * x2[row] + b3 * x3[row]


@vectorised_part
def add_sums(design: Floats, columns: Ints, start: int, weight: Floats, target: Floats) -> None:
    """target += Xᵀw."""
    for i in range(0, len(columns), 4):
        x0, x1, x2, x3 = _four_columns(design, columns, i, start)
        sums = (0.0, 0.0, 0.0, 0.0)
        for row in range(len(weight)):
            sums = _plus(sums, weight[row], (x0[row], x1[row], x2[row], x3[row]))
        _add_four(target, i, len(columns), sums)


@vectorised_part
def add_cross_products(
    design: Floats, columns: Ints, start: int, count: int, weight: Floats | None, target: Floats
) -> None:
    """The lower triangle of target += XᵀWX over `count` rows, two columns by four."""
    size = len(columns)
    for j in range(0, size, 4):
        y0, y1, y2, y3 = _four_columns(design, columns, j, start)
        for i in range(j, size, 2):
            x0, x1, _, _ = _four_columns(design, columns, i, start)
            first = second = (0.0, 0.0, 0.0, 0.0)
            for row in range(count):
                y, share = (y0[row], y1[row], y2[row], y3[row]), 1.0 if weight is None else weight[row]
                first, second = _plus(first, share * x0[row], y), _plus(second, share * x1[row], y)
            _add_four(target[i], j, i + 1, first)
            if i + 1 < size:
                _add_four(target[i + 1], j, i + 2, second)
