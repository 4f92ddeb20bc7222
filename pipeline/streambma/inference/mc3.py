"""MC3: a Metropolis walk over models with add, drop and swap moves.

The walk holds the bordered matrix [[A, b], [bᵀ, 0]] swept on the current model's columns. A
proposal is scored from the few entries it touches; an accepted one costs a rank-one update a column.
"""

import math
from typing import cast

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import ALIAS_TOLERANCE
from streambma.inference.compiled import compiled, inlined, vectorised
from streambma.inference.evidence import Evidence, log_evidence
from streambma.inference.scoring import ModelSpace, log_prior, log_weight

# The swept matrix is rebuilt once the reciprocals of its pivots, which scale each update's
# rounding error, add up to this.
REBUILD_AFTER = 1e4
# A NumPy integer: for a plain one, numba would compile each kernel that takes it a second time.
NO_TERM = cast(int, np.int64(-1))


@vectorised
def _sweep(matrix: Floats, pivot: int) -> float:
    """Move a column into the model, or out of it. Returns how much rounding error that may add."""
    diagonal, size = matrix[pivot, pivot], len(matrix)
    row, inverse = matrix[pivot].copy(), 1.0 / diagonal
    for i in range(size):
        ratio = row[i] * inverse
        for j in range(size):
            matrix[i, j] -= ratio * row[j]
    for i in range(size):
        matrix[i, pivot] = matrix[pivot, i] = row[i] * abs(inverse)
    matrix[pivot, pivot] = -inverse
    return float(max(abs(diagonal), abs(inverse)))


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


@inlined
def _gain_after(matrix: Floats, drop: int, add: int) -> float:
    """`score_move`'s elimination written out for one column on each side; either may be −1."""
    last = len(matrix) - 1
    gain = -matrix[last, last]
    if drop >= 0:
        gain += matrix[last, drop] ** 2 / matrix[drop, drop]
    if add < 0:
        return float(gain)
    pivot, pull = matrix[add, add], matrix[last, add]
    if drop >= 0:
        ratio = matrix[drop, add] / matrix[drop, drop]
        pivot, pull = pivot - ratio * matrix[drop, add], pull - ratio * matrix[last, drop]
    return float(gain + pull**2 / pivot if pivot > ALIAS_TOLERANCE else math.nan)


@compiled
def _plain_terms(space: ModelSpace) -> Flags:
    """The terms of one column whose prior odds depend on nothing but the model's size. One more flag is for NO_TERM."""
    plain = np.ones(len(space.forced) + 1, dtype=np.bool_)
    unbounded = space.max_slopes >= space.starts[-1]
    for term in range(len(space.forced)):
        single = space.starts[term + 1] - space.starts[term] == 1
        plain[term] = single and unbounded and not space.forced[term] and not space.bits[term]
    for rule in range(len(space.needs)):
        plain[space.needs[rule, 0]] = plain[space.needs[rule, 1]] = False
    return plain


@inlined
def _score_plain_move(
    matrix: Floats,
    starts: Ints,
    odds: Floats,
    by_size: Floats,
    evidence: Evidence,
    standing: tuple[float, int, int],
    drop: int,
    add: int,
) -> float:
    """`score_move` in constant time, for plain terms. `standing` is the model's log prior, slopes and size."""
    prior, slopes, size = standing
    change = (add >= 0) - (drop >= 0)
    gain = _gain_after(matrix, starts[drop] if drop >= 0 else -1, starts[add] if add >= 0 else -1)
    if math.isnan(gain):
        return -math.inf
    prior += (
        by_size[size + change] - by_size[size] + (odds[add] if add >= 0 else 0.0) - (odds[drop] if drop >= 0 else 0.0)
    )
    return float(prior + log_evidence(evidence, gain, slopes + change))


@compiled
def climb(bordered: Floats, space: ModelSpace, evidence: Evidence, start: Flags) -> Flags:
    """Add or drop the best term until no such step helps. The prior must allow `start`."""
    starts, odds, by_size, plain = space.starts, space.term_log_odds, space.log_prior_by_size, _plain_terms(space)
    model = start.copy()
    matrix = swept(bordered, starts, model)
    columns, block = scratch(starts)
    current = log_weight(space, evidence, model, -matrix[-1, -1])
    for _ in range(4 * len(model)):
        best, (prior, slopes) = NO_TERM, log_prior(space, model)
        standing = prior, slopes, int(model.sum())
        for term in range(len(model)):
            drop, add = (term, NO_TERM) if model[term] else (NO_TERM, term)
            if plain[term]:
                score = _score_plain_move(matrix, starts, odds, by_size, evidence, standing, drop, add)
            else:
                score = score_move(matrix, space, evidence, model, drop, add, columns, block)
            if score > current:
                best, current = term, score
        if best < 0:
            break
        toggle(matrix, starts, model, best)
    return model


@compiled
def walk(
    bordered: Floats, space: ModelSpace, evidence: Evidence, start: Flags, draws: Floats
) -> tuple[Flags, Ints, Floats]:
    """Take one step for each row of four uniform draws.

    Returns the models in the order visited, the step at which each was reached, and its log weight.
    Half the proposals flip one term and half swap a term in the model for one outside; both are symmetric.
    """
    starts, odds, by_size, plain = space.starts, space.term_log_odds, space.log_prior_by_size, _plain_terms(space)
    terms, model = len(start), start.copy()
    matrix = swept(bordered, starts, model)
    columns, block = scratch(starts)
    visited = np.empty((len(draws) + 1, terms), dtype=np.bool_)
    reached, weights = np.zeros(len(draws) + 1, dtype=np.int64), np.empty(len(draws) + 1)
    order = np.empty(terms, dtype=np.int64)
    size, (prior, slopes) = record(model, visited[0], order), log_prior(space, model)
    current = weights[0] = log_weight(space, evidence, model, -matrix[-1, -1])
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
        if plain[drop] and plain[add]:
            score = _score_plain_move(matrix, starts, odds, by_size, evidence, (prior, slopes, size), drop, add)
        else:
            score = score_move(matrix, space, evidence, model, drop, add, columns, block)
        if score >= current or draws[step, 3] < math.exp(score - current):
            wear += toggle(matrix, starts, model, drop) + toggle(matrix, starts, model, add)
            if wear > REBUILD_AFTER:
                matrix, wear = swept(bordered, starts, model), 0.0
            size, (prior, slopes) = record(model, visited[visits], order), log_prior(space, model)
            current = weights[visits] = score
            reached[visits] = step
            visits += 1
    return visited[:visits], reached[:visits], weights[:visits]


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
