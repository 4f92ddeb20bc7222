"""The bordered matrix [[A, b], [bᵀ, 0]] under the sweep operator, swept on a model's columns.

Only the diagonal, the border's row and the rows of the model's columns are kept up. Any other entry follows from them.
"""

import math
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import ALIAS_TOLERANCE
from streambma.numerics.compiled import inlined, vectorised, vectorised_part

# The rows are rebuilt once the reciprocals of their pivots, which scale each update's rounding error, add up to this.
_REBUILD_AFTER = 1e4


class Tableau(NamedTuple):
    """Term t owns columns `starts[t]` to `starts[t + 1]`. `kept` flags the rows that are up to date.

    `rounding` is an array of one number, so that it can change. `moved` and `block` are room to work in.
    """

    original: Floats
    starts: Ints
    model: Flags
    kept: Flags
    rows: Floats
    diagonal: Floats
    rounding: Floats
    moved: Ints
    block: Floats

    @classmethod
    def of(cls, bordered: Floats, starts: Ints) -> "Tableau":
        """An empty tableau for this matrix. Call `restart` to set its model before using it."""
        size, most = len(bordered), 2 * int(np.diff(starts).max(initial=0)) + 1
        flags, room = (np.zeros(len(starts) - 1, np.bool_), np.zeros(size, np.bool_)), np.empty((most, most))
        return cls(bordered, starts, *flags, bordered.copy(), np.empty(size), np.zeros(1), np.arange(most), room)


@vectorised
def restart(tableau: Tableau, model: Flags) -> None:
    """Rebuild the tableau from the original matrix, swept on this model's columns."""
    original = tableau.original
    for j in range(len(original)):
        tableau.rows[-1, j], tableau.diagonal[j], tableau.kept[j] = original[-1, j], original[j, j], False
    tableau.kept[-1] = True
    for term in range(len(model)):
        tableau.model[term] = model[term]
        for column in range(tableau.starts[term], tableau.starts[term + model[term]]):
            _sweep(tableau, column)
    tableau.rounding[0] = 0.0


@vectorised_part
def _sweep(tableau: Tableau, pivot: int) -> None:
    """Move a column into the model, or out of it."""
    rows, diagonal, kept, row = tableau.rows, tableau.diagonal, tableau.kept, tableau.rows[pivot]
    inverse, entering = 1.0 / diagonal[pivot], not kept[pivot]
    if entering:
        for j in range(len(row)):
            row[j] = tableau.original[pivot, j]
        for i in range(len(row) - 1):
            if kept[i]:
                _add_into(row, -rows[i, pivot], tableau.original[i])
        for i in range(len(row)):
            row[i] = rows[i, pivot] if kept[i] else row[i]
    kept[pivot] = False
    for i in range(len(row)):
        if kept[i]:
            share = rows[i, pivot]
            _add_into(rows[i], -share * inverse, row)
            rows[i, pivot] = share * abs(inverse)
    tableau.rounding[0] += max(abs(diagonal[pivot]), abs(inverse))
    for j in range(len(row)):
        diagonal[j], row[j] = diagonal[j] - inverse * row[j] * row[j], row[j] * abs(inverse)
    diagonal[pivot], row[pivot], kept[pivot] = -inverse, -inverse, entering


@inlined
def _add_into(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inlined
def move(tableau: Tableau, drop: int, add: int) -> None:
    """Drop one term and add another. Either may be negative, for none."""
    for term in (drop, add):
        if term >= 0:
            tableau.model[term] = not tableau.model[term]
            for column in range(tableau.starts[term], tableau.starts[term + 1]):
                _sweep(tableau, column)
    if tableau.rounding[0] > _REBUILD_AFTER:
        restart(tableau, tableau.model)


@inlined
def gain(tableau: Tableau) -> float:
    """bᵀA⁻¹b over the model's columns."""
    return float(-tableau.diagonal[-1])


@inlined
def entry(tableau: Tableau, i: int, j: int) -> float:
    """Entry (i, j) of the whole swept matrix. Among the model's columns that is −A⁻¹, and on their border A⁻¹b."""
    if i == j or tableau.kept[i] or tableau.kept[j]:
        return float(tableau.diagonal[i] if i == j else tableau.rows[i, j] if tableau.kept[i] else tableau.rows[j, i])
    total = tableau.original[i, j]
    for k in range(len(tableau.kept) - 1):
        total -= tableau.original[i, k] * tableau.rows[k, j] if tableau.kept[k] else 0.0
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
    moved[size] = len(tableau.kept) - 1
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
def gain_of_flip(tableau: Tableau, column: int, adding: bool) -> float:
    """The change in the gain from adding or dropping one column, or NaN if the new model is singular."""
    pivot = tableau.diagonal[column]
    return math.nan if adding & (pivot <= ALIAS_TOLERANCE) else float(tableau.rows[-1, column] ** 2 / pivot)


@inlined
def gain_of_swap(tableau: Tableau, drop: int, add: int) -> float:
    """The change in the gain from dropping one column and adding another, or NaN if the new model is singular."""
    border, shared, inverse = tableau.rows[-1], tableau.rows[drop, add], 1 / tableau.diagonal[drop]
    pivot, pull = tableau.diagonal[add] - shared * inverse * shared, border[add] - shared * inverse * border[drop]
    return math.nan if pivot <= ALIAS_TOLERANCE else float(border[drop] ** 2 * inverse + pull**2 / pivot)
