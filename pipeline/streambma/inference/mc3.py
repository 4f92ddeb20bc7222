"""MC3: a Metropolis walk over models with add, drop and swap moves.

The walk holds the bordered matrix [[A, b], [bᵀ, 0]] swept on the current model's columns. A
proposal is scored from the few entries it touches; an accepted one costs a rank-one update a column.
"""

import math
from typing import cast

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import ALIAS_TOLERANCE
from streambma.inference.compiled import compiled
from streambma.inference.evidence import Evidence
from streambma.inference.scoring import ModelSpace, log_weight

# The swept matrix is rebuilt once the reciprocals of its pivots, which scale each update's
# rounding error, add up to this.
REBUILD_AFTER = 1e4
# A NumPy integer: for a plain one, numba would compile each kernel that takes it a second time.
NO_TERM = cast(int, np.int64(-1))


@compiled
def _sweep(matrix: Floats, pivot: int) -> float:
    """Move a column into the model, or out of it. Returns how much rounding error that may add."""
    diagonal = matrix[pivot, pivot]
    row = matrix[pivot].copy()
    for i in range(len(row)):
        ratio = row[i] / diagonal
        for j in range(len(row)):
            matrix[i, j] -= ratio * row[j]
    for i in range(len(row)):
        matrix[i, pivot] = matrix[pivot, i] = row[i] / abs(diagonal)
    matrix[pivot, pivot] = -1.0 / diagonal
    return float(max(abs(diagonal), 1.0 / abs(diagonal)))


@compiled
def toggle(matrix: Floats, starts: Ints, model: Flags, term: int) -> float:
    if term < 0:
        return 0.0
    model[term] = not model[term]
    wear = 0.0
    for column in range(starts[term], starts[term + 1]):
        wear += _sweep(matrix, column)
    return wear


@compiled
def swept(bordered: Floats, starts: Ints, model: Flags) -> Floats:
    matrix = bordered.copy()
    built = np.zeros(len(model), dtype=np.bool_)
    for term in range(len(model)):
        if model[term]:
            toggle(matrix, starts, built, term)
    return matrix


@compiled
def score_move(
    matrix: Floats,
    space: ModelSpace,
    evidence: Evidence,
    model: Flags,
    drop: int,
    add: int,
    columns: Ints,
    block: Floats,
) -> float:
    """The log weight after dropping one term and adding another; either may be NO_TERM.

    Leaves the move's pivots on the diagonal of `block`.
    """
    size = dropped = 0
    for term in (drop, add):
        if term >= 0:
            for column in range(space.starts[term], space.starts[term + 1]):
                columns[size] = column
                size += 1
            if term == drop:
                dropped = size
    columns[size] = len(matrix) - 1
    for i in range(size + 1):
        for j in range(i, size + 1):
            block[i, j] = matrix[columns[i], columns[j]]
    for pivot in range(size):
        if pivot >= dropped and block[pivot, pivot] <= ALIAS_TOLERANCE:
            return -math.inf
        for i in range(pivot + 1, size + 1):
            ratio = block[pivot, i] / block[pivot, pivot]
            for j in range(i, size + 1):
                block[i, j] -= ratio * block[pivot, j]
    flip(model, drop, add)
    score = log_weight(space, evidence, model, -block[size, size])
    flip(model, drop, add)
    return score


@compiled
def flip(model: Flags, drop: int, add: int) -> None:
    for term in (drop, add):
        if term >= 0:
            model[term] = not model[term]


@compiled
def scratch(starts: Ints) -> tuple[Ints, Floats]:
    size = 1
    for term in range(len(starts) - 1):
        size = max(size, 2 * (starts[term + 1] - starts[term]) + 1)
    return np.empty(size, dtype=np.int64), np.empty((size, size))


@compiled
def climb(bordered: Floats, space: ModelSpace, evidence: Evidence, start: Flags) -> Flags:
    """Add or drop the best term until no such step helps."""
    model = start.copy()
    matrix = swept(bordered, space.starts, model)
    columns, block = scratch(space.starts)
    current = log_weight(space, evidence, model, -matrix[-1, -1])
    for _ in range(4 * len(model)):
        best = NO_TERM
        for term in range(len(model)):
            drop, add = (term, NO_TERM) if model[term] else (NO_TERM, term)
            score = score_move(matrix, space, evidence, model, drop, add, columns, block)
            if score > current:
                best, current = term, score
        if best < 0:
            break
        toggle(matrix, space.starts, model, best)
    return model


@compiled
def walk(bordered: Floats, space: ModelSpace, evidence: Evidence, start: Flags, draws: Floats) -> tuple[Flags, Ints]:
    """Take one step for each row of four uniform draws.

    Returns the models in the order visited, and the step at which each was reached. Half the
    proposals flip one term and half swap a term in the model for one outside; both are symmetric.
    """
    terms = len(start)
    model = start.copy()
    matrix = swept(bordered, space.starts, model)
    columns, block = scratch(space.starts)
    current = log_weight(space, evidence, model, -matrix[-1, -1])
    visited = np.empty((len(draws) + 1, terms), dtype=np.bool_)
    reached = np.zeros(len(draws) + 1, dtype=np.int64)
    order = np.empty(terms, dtype=np.int64)
    size = record(model, visited[0], order)
    visits, wear = 1, 0.0
    for step in range(len(draws)):
        if draws[step, 0] < 0.5:
            term = int(draws[step, 1] * terms)
            drop, add = (term, NO_TERM) if model[term] else (NO_TERM, term)
        elif 0 < size < terms:
            drop = order[int(draws[step, 1] * size)]
            add = order[size + int(draws[step, 2] * (terms - size))]
        else:
            continue
        score = score_move(matrix, space, evidence, model, drop, add, columns, block)
        if draws[step, 3] < math.exp(min(score - current, 0.0)):
            wear += toggle(matrix, space.starts, model, drop) + toggle(matrix, space.starts, model, add)
            if wear > REBUILD_AFTER:
                matrix, wear = swept(bordered, space.starts, model), 0.0
            current = score
            size = record(model, visited[visits], order)
            reached[visits] = step
            visits += 1
    return visited[:visits], reached[:visits]


@compiled
def record(model: Flags, copy: Flags, order: Ints) -> int:
    """Copy the model, list its terms ahead of the others in `order`, and return their number."""
    size, back = 0, len(model)
    for term in range(len(model)):
        copy[term] = model[term]
        if model[term]:
            order[size] = term
            size += 1
        else:
            back -= 1
            order[back] = term
    return size
