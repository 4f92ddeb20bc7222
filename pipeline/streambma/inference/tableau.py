"""The bordered matrix [[A, b], [bᵀ, 0]], swept on a model's columns.

Only the swept rows of those columns are held, with the border's row and the diagonal. So moving a
column in or out costs the model's size times the matrix's, where a whole sweep would cost the square
of the matrix's. Any other entry follows from these rows and the original.
"""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import ALIAS_TOLERANCE
from streambma.inference.compiled import compiled, inlined, vectorised, vectorised_inline
from streambma.inference.products import add_combination

# The rows are rebuilt once the reciprocals of their pivots, which scale each update's rounding error, add up to this.
_REBUILD_AFTER = 1e4


class Tableau(NamedTuple):
    """`rows[s]` is the swept row of column `held[s]`, for s below `used[0]`. The border's comes first.

    `slot` is the reverse of `held`, and −1 for a column outside the model. Term t owns columns
    `starts[t]` to `starts[t + 1]`. The last two rows, `moved` and `block` are room to work in.
    """

    original: Floats
    starts: Ints
    model: Flags
    rows: Floats
    diagonal: Floats
    held: Ints
    slot: Ints
    used: Ints
    wear: Floats
    moved: Ints
    block: Floats


@compiled
def swept(bordered: Floats, starts: Ints, model: Flags) -> Tableau:
    """The tableau takes `model` over, and changes it with each move."""
    size, most = len(bordered), 1
    for term in range(len(model)):
        most = max(most, 2 * (starts[term + 1] - starts[term]) + 1)
    # A whole number of the processor's vectors.
    width = (size + 7) // 8 * 8
    original = np.zeros((size, width))
    for i in range(size):
        for j in range(size):
            original[i, j] = bordered[i, j]
    places = np.empty((3, size), dtype=np.int64)
    rows, moved, block = np.empty((size + 2, width)), np.empty(most, dtype=np.int64), np.empty((most, most))
    tableau = Tableau(
        original, starts, model, rows, np.zeros(width), places[0], places[1], places[2], np.empty(1), moved, block
    )
    _rebuild(tableau)
    return tableau


@vectorised
def _rebuild(tableau: Tableau) -> None:
    last = len(tableau.original) - 1
    for j in range(len(tableau.diagonal)):
        tableau.rows[0, j] = tableau.original[last, j]
    for j in range(last + 1):
        tableau.diagonal[j], tableau.slot[j] = tableau.original[j, j], -1
    tableau.held[0], tableau.slot[last], tableau.used[0] = last, 0, 1
    for term in range(len(tableau.model)):
        if tableau.model[term]:
            for column in range(tableau.starts[term], tableau.starts[term + 1]):
                _sweep(tableau, column)
    tableau.wear[0] = 0.0


@inlined
def _scale_into(target: Floats, factor: float, source: Floats) -> None:
    for j in range(len(source)):
        target[j] = factor * source[j]


@vectorised_inline
def _sweep(tableau: Tableau, pivot: int) -> None:
    """Move a column into the model, or out of it."""
    rows, diagonal, held, slot = tableau.rows, tableau.diagonal, tableau.held, tableau.slot
    count, own, row, shares = tableau.used[0], slot[pivot], rows[-1], rows[-2]
    if own >= 0:
        count -= 1
        _scale_into(row, 1.0, rows[own])
        _scale_into(rows[own], 1.0, rows[count])
        held[own], slot[held[count]] = held[count], own
        slot[pivot] = -1
    else:
        _scale_into(row, 1.0, tableau.original[pivot])
        for s in range(1, count):
            shares[s - 1] = -rows[s, pivot]
        add_combination(tableau.original, held[1:count], 0 * count, shares, row)
        for s in range(count):
            row[held[s]] = rows[s, pivot]
    inverse = 1.0 / diagonal[pivot]
    tableau.wear[0] += max(abs(diagonal[pivot]), abs(inverse))
    for s in range(count):
        share, other = row[held[s]], rows[s]
        for j in range(len(row)):
            other[j] -= share * inverse * row[j]
        other[pivot] = share * abs(inverse)
    for j in range(len(row)):
        diagonal[j] -= row[j] * inverse * row[j]
    diagonal[pivot] = -inverse
    if own < 0:
        _scale_into(rows[count], abs(inverse), row)
        rows[count, pivot], held[count], slot[pivot] = -inverse, pivot, count
        count += 1
    tableau.used[0] = count


@inlined
def move(tableau: Tableau, drop: int, add: int) -> None:
    """Drop one term and add another. Either may be negative, for none."""
    for term in (drop, add):
        if term >= 0:
            tableau.model[term] = not tableau.model[term]
            for column in range(tableau.starts[term], tableau.starts[term + 1]):
                _sweep(tableau, column)
    if tableau.wear[0] > _REBUILD_AFTER:
        _rebuild(tableau)


@inlined
def gain(tableau: Tableau) -> float:
    """bᵀA⁻¹b over the model's columns."""
    return float(-tableau.diagonal[tableau.held[0]])


@vectorised
def entry(tableau: Tableau, i: int, j: int) -> float:
    """Of the whole swept matrix. Among the model's columns that is minus A⁻¹, and on their border A⁻¹b."""
    if i == j:
        return float(tableau.diagonal[i])
    if tableau.slot[i] >= 0:
        return float(tableau.rows[tableau.slot[i], j])
    if tableau.slot[j] >= 0:
        return float(tableau.rows[tableau.slot[j], i])
    total = tableau.original[i, j]
    for s in range(1, tableau.used[0]):
        total -= tableau.original[i, tableau.held[s]] * tableau.rows[s, j]
    return float(total)


@vectorised
def gain_after(tableau: Tableau, drop: int, add: int) -> float:
    """The gain if that move were made, or NaN if its model is singular. Leaves its pivots on `block`'s diagonal."""
    moved, block = tableau.moved, tableau.block
    size = dropped = 0
    for term in (drop, add):
        if term >= 0:
            for column in range(tableau.starts[term], tableau.starts[term + 1]):
                moved[size] = column
                size += 1
            if term == drop:
                dropped = size
    moved[size] = tableau.held[0]
    for i in range(size + 1):
        for j in range(i, size + 1):
            block[i, j] = entry(tableau, moved[i], moved[j])
    for pivot in range(size):
        if pivot >= dropped and block[pivot, pivot] <= ALIAS_TOLERANCE:
            return math.nan
        for i in range(pivot + 1, size + 1):
            ratio = block[pivot, i] / block[pivot, pivot]
            for j in range(i, size + 1):
                block[i, j] -= ratio * block[pivot, j]
    return float(-block[size, size])


@inlined
def gain_after_columns(tableau: Tableau, drop: int, add: int) -> float:
    """`gain_after` written out for one column on each side."""
    total, border, diagonal = gain(tableau), tableau.rows[0], tableau.diagonal
    if drop >= 0:
        total += border[drop] ** 2 / diagonal[drop]
    if add < 0:
        return float(total)
    pivot, pull = diagonal[add], border[add]
    if drop >= 0:
        shared = tableau.rows[tableau.slot[drop], add]
        ratio = shared / diagonal[drop]
        pivot, pull = pivot - ratio * shared, pull - ratio * border[drop]
    return float(total + pull**2 / pivot if pivot > ALIAS_TOLERANCE else math.nan)
