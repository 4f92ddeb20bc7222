"""The bordered matrix [[A, b], [bᵀ, 0]], swept on a model's columns.

It is held as a base, the matrix swept on the model's strong terms, and the swept rows of the columns in which the model
differs from that, with the border's row and the diagonal. So a move costs a row for each doubtful column, where a whole
sweep would cost them all. Any other entry follows from these rows and the base's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.basis import ALIAS_TOLERANCE
from streambma.numerics.compiled import inlined, unsigned, vectorised, vectorised_inline

# The rows are rebuilt once the reciprocals of their pivots, which scale each update's rounding error, add up to this.
_REBUILD_AFTER = 1e4


class Tableau(NamedTuple):
    """`rows[s]` is the swept row of column `held[s]`. The border's comes first.

    `slot` is the reverse of `held`, and −1 for any other column. `sign[s]` is 1 for a column that has left the base's
    model, and −1 for one that has joined it. That model has the `members`; any other row of the base is worked out
    when first needed, and is then `known`. The counts and `rounding` are arrays of one number, so that they can change.

    Term t owns columns `starts[t]` to `starts[t + 1]`. `moved` and `block` are room to work in.
    """

    original: Floats
    starts: Ints
    model: Flags
    strong: Flags
    base: Floats
    rows: Floats
    diagonal: Floats
    sign: Floats
    rounding: Floats
    block: Floats
    moved: Ints
    held: Ints
    slot: Ints
    members: Ints
    known: Ints
    held_count: Ints
    member_count: Ints
    left_count: Ints

    @classmethod
    def of(cls, bordered: Floats, starts: Ints) -> "Tableau":
        """To be given a model by `restart`."""
        size, most = len(bordered), 2 * int((starts[1:] - starts[:-1]).max(initial=0)) + 1
        (model, strong), (base, rows) = np.zeros((2, len(starts) - 1), dtype=np.bool_), np.empty((2, size, size))
        figures: list[Any] = [*np.zeros((3, size)), np.empty((most, most)), *np.empty((8, max(size + 2, most)), int)]
        return cls(bordered, starts, model, strong, base, rows, *figures)


@inlined
def _scale_into(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = factor * source[i]


@inlined
def _add_into(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@vectorised
def restart(tableau: Tableau, model: Flags) -> None:
    """Sweep the original on this model. Those of its terms that are `strong` make the base."""
    last = len(tableau.original) - 1
    _scale_into(tableau.rows[0], 1.0, tableau.original[last])
    for j in range(last + 1):
        tableau.diagonal[j], tableau.slot[j], tableau.known[j] = tableau.original[j, j], -1, 0
    tableau.held[0], tableau.slot[last] = last, 0
    tableau.held_count[0], tableau.member_count[0], tableau.left_count[0] = 1, 0, 0
    for strong in (True, False):
        for term in range(len(model)):
            tableau.model[term] = model[term]
            if model[term] and tableau.strong[term] == strong:
                for column in range(tableau.starts[term], tableau.starts[term + 1]):
                    _sweep(tableau, column)
        if strong:
            _settle(tableau)
    tableau.rounding[0] = 0.0


@inlined
def _settle(tableau: Tableau) -> None:
    """Make the columns swept so far the base's."""
    for s in range(1, tableau.held_count[0]):
        column = tableau.members[s - 1] = tableau.held[s]
        _scale_into(tableau.base[column], 1.0, tableau.rows[s])
        tableau.slot[column] = -1
    tableau.held_count[0], tableau.member_count[0] = 1, tableau.held_count[0] - 1


@inlined
def _complete_base(tableau: Tableau, column: int) -> None:
    if not tableau.known[column]:
        base, members = tableau.base, tableau.members[: tableau.member_count[0]]
        _scale_into(base[column], 1.0, tableau.original[column])
        for member in members:
            _add_into(base[column], -base[member, column], tableau.original[member])
        for member in members:
            base[column, member] = base[member, column]
        tableau.known[column] = 1


@vectorised_inline
def _sweep(tableau: Tableau, pivot: int) -> None:
    """Move a column into the model, or out of it."""
    rows, diagonal, held, slot, sign = tableau.rows, tableau.diagonal, tableau.held, tableau.slot, tableau.sign
    count, own, inverse = tableau.held_count[0], slot[pivot], 1.0 / diagonal[pivot]
    row = rows[own if own >= 0 else count]
    if own < 0:
        _complete_base(tableau, pivot)
        _scale_into(row, 1.0, tableau.base[pivot])
        for s in range(1, count):
            _add_into(row, sign[s] * rows[s, pivot], tableau.base[held[s]])
        for s in range(count):
            row[held[s]] = rows[s, pivot]
    tableau.rounding[0] += max(abs(diagonal[pivot]), abs(inverse))
    for s in range(count):
        if s != own:
            share = rows[s, pivot]
            _add_into(rows[s], -share * inverse, row)
            rows[s, pivot] = share * abs(inverse)
    for j in range(len(row)):
        diagonal[j] -= inverse * row[j] * row[j]
    diagonal[pivot] = -inverse
    if own < 0:
        _scale_into(row, abs(inverse), row)
        sign[count] = -math.copysign(1.0, inverse)
        tableau.left_count[0] += sign[count] > 0
        row[pivot], held[count], slot[pivot], tableau.held_count[0] = -inverse, pivot, count, count + 1
    else:
        tableau.left_count[0] -= sign[own] > 0
        _scale_into(row, 1.0, rows[count - 1])
        held[own], sign[own], slot[held[count - 1]] = held[count - 1], sign[count - 1], own
        slot[pivot], tableau.held_count[0] = -1, count - 1


@inlined
def move(tableau: Tableau, drop: int, add: int) -> None:
    """Drop one term and add another. Either may be negative, for none."""
    for term in (drop, add):
        if term >= 0:
            tableau.model[term] = not tableau.model[term]
            for column in range(tableau.starts[term], tableau.starts[term + 1]):
                _sweep(tableau, column)
    # A base that has lost half its columns costs more than it saves.
    if tableau.rounding[0] > _REBUILD_AFTER or 2 * tableau.left_count[0] > tableau.member_count[0]:
        restart(tableau, tableau.model)


@inlined
def gain(tableau: Tableau) -> float:
    """bᵀA⁻¹b over the model's columns."""
    return float(-tableau.diagonal[tableau.held[0]])


@inlined
def entry(tableau: Tableau, i: int, j: int) -> float:
    """Of the whole swept matrix. Among the model's columns that is minus A⁻¹, and on their border A⁻¹b.

    One column must be the border, or i in the model, or its row of the base known.
    """
    return float(tableau.diagonal[i]) if i == j else _beside(tableau, i, j)


@inlined
def _beside(tableau: Tableau, i: int, j: int) -> float:
    if tableau.slot[i] >= 0:
        return float(tableau.rows[tableau.slot[i], j])
    if tableau.slot[j] >= 0:
        return float(tableau.rows[tableau.slot[j], i])
    total = tableau.base[i, j]
    for s in range(1, tableau.held_count[0]):
        total += tableau.base[i, unsigned(tableau.held[s])] * tableau.sign[s] * tableau.rows[s, j]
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
        if i < size - 1:
            _complete_base(tableau, moved[i])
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
    """What `gain_after` would add to the gain, for one column."""
    pivot = tableau.diagonal[column]
    return math.nan if adding & (pivot <= ALIAS_TOLERANCE) else float(tableau.rows[0, column] ** 2 / pivot)


@inlined
def gain_of_swap(tableau: Tableau, drop: int, add: int) -> float:
    """The same, for one column on each side."""
    border, shared, inverse = tableau.rows[0], _beside(tableau, drop, add), 1 / tableau.diagonal[drop]
    pivot, pull = tableau.diagonal[add] - shared * inverse * shared, border[add] - shared * inverse * border[drop]
    return math.nan if pivot <= ALIAS_TOLERANCE else float(border[drop] ** 2 * inverse + pull**2 / pivot)
