"""The compiled loops that every window passes through. Their tables are laid out as `Sums.packed` has them."""

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.numerics.compiled import compiled, vectorised_part
from streambma.numerics.linalg import cholesky, solve_lower, solve_upper
from streambma.numerics.products import BLOCK_ROWS, add_cross_products, dot

ROWS, WEIGHT, PAIRS, PEARSON, CONSTANT, SCALARS = range(6)
# Of a coefficient's information. It keeps a singular matrix solvable.
_RIDGE = 1e-10


@compiled
def summarise(
    design: Floats, feeds: Ints, score: Floats, curvature: Floats, weight: Floats, point: Floats, bounds: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """A table for the rows between these bounds. Then, of all the rows: the information, the score and its squares.

    `design` has a row for each coefficient. `score` and `curvature` are the weighted ones at `point`, by predictor.
    """
    size, columns = len(point), np.arange(len(point))
    table = np.zeros((len(bounds) - 1, SCALARS + 3 * size + size * (size + 1) // 2))
    information, gradient, squares = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    own, scratch = np.zeros((size, size)), np.empty(len(weight))
    for span in range(len(table)):
        start, stop, sums = bounds[span], bounds[span + 1], table[span]
        sums[ROWS], sums[PAIRS] = stop - start, stop - start - 1
        for row in range(start, stop):
            sums[WEIGHT] += weight[row]
            sums[PEARSON] += score[0, row] ** 2 / max(curvature[0, 0, row], 1e-9 * weight[row], 1e-300)
        if len(score) == 1:
            for block in range(start, stop, BLOCK_ROWS):
                add_cross_products(design, columns, block, min(BLOCK_ROWS, stop - block), curvature[0, 0, block:], own)
        else:
            _add_mixed_products(design, feeds, curvature, start, stop, scratch, own)
        linear, at = sums[SCALARS + 2 * size :], SCALARS + 3 * size
        sums[CONSTANT] = -sums[PEARSON] / 2
        for i in range(size):
            total, squared, apart = _score_sums(design[i, start:stop], score[feeds[i], start:stop])
            sums[SCALARS + i], sums[SCALARS + size + i] = squared, apart / 2
            gradient[i] += total
            squares[i] += squared
            linear[i] += total
            sums[CONSTANT] -= total * point[i]
            for j in range(i + 1):
                entry, own[i, j] = own[i, j], 0.0
                sums[at], at, twice = entry, at + 1, i != j
                information[i, j] = information[j, i] = information[i, j] + entry
                linear[i] += entry * point[j]
                linear[j] += entry * point[i] * twice
                sums[CONSTANT] -= entry * point[i] * point[j] * (1 + twice) / 2
    return table, information, gradient, squares


@vectorised_part
def _score_sums(column: Floats, score: Floats) -> tuple[float, float, float]:
    """Of the rows' scores in one coefficient: their sum, their squares, and the squares of successive differences."""
    total, squares, apart = column[0] * score[0], (column[0] * score[0]) ** 2, 0.0
    for row in range(len(score) - 1):
        own = column[row + 1] * score[row + 1]
        total, squares, apart = total + own, squares + own**2, apart + (own - column[row] * score[row]) ** 2
    return total, squares, apart


@vectorised_part
def _add_mixed_products(
    design: Floats, feeds: Ints, curvature: Floats, start: int, stop: int, scratch: Floats, target: Floats
) -> None:
    """The lower triangle of the information, where the coefficients add to several predictors."""
    for i in range(len(feeds)):
        weighted_for = -1
        for j in range(i + 1):
            if feeds[j] != weighted_for:
                weighted_for, bends = feeds[j], curvature[feeds[i], feeds[j], start:stop]
                column, weighted = design[i, start:stop], scratch[start:stop]
                for row in range(stop - start):
                    weighted[row] = column[row] * bends[row]
            target[i, j] += dot(scratch, design[j], start, stop)


@compiled
def remembered(table: Floats, size: int, intercepts: int, least_information: float) -> tuple[Floats, Floats, Floats]:
    """The spans' information and linear term, with weights that fall with their age; and a score's variance for a unit
    of information.

    The longer the feed, the longer the memory. It is long enough to hold `least_information` about an intercept.
    """
    total, informed, triangle = 0.0, 1e-9, SCALARS + 3 * size
    for span in range(len(table)):
        total += table[span, ROWS]
        for i in range(intercepts):
            informed += table[span, triangle + i * (i + 3) // 2]
    memory, age = max(2 * max(total, 1.0) ** 0.7, total * least_information / informed), total
    sums = np.zeros(table.shape[1])
    for span in range(len(table)):
        age -= table[span, ROWS]
        weight = np.exp(-(age + table[span, ROWS] / 2) / memory)
        for at in range(len(sums)):
            sums[at] += weight * table[span, at]
    information, linear, usual = np.empty((size, size)), np.empty(size), np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            information[i, j] = information[j, i] = sums[triangle + i * (i + 1) // 2 + j]
        linear[i], usual[i] = sums[SCALARS + 2 * size + i], sums[SCALARS + i] / max(information[i, i], 1e-300)
    return information, linear, usual


@compiled
def penalised_solve(information: Floats, prior: Floats, right: Floats) -> Floats:
    """Solve with the information, after `prior` is added to its diagonal. It never fails."""
    size, factor, solution = len(right), information.copy(), right.copy()
    for i in range(size):
        factor[i, i] = factor[i, i] * (1 + _RIDGE) + prior[i]
    cholesky(factor, size)
    solve_lower(factor, solution, size)
    solve_upper(factor, solution, size)
    return solution
