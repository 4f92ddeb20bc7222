"""Which of a model's variables are checked. Their number is limited, which bounds the sums."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streambma.arrays import Ints
from streambma.design.layout import DesignLayout
from streambma.formula.calls import quoted
from streambma.formula.gaps import GapTerm, gap_of
from streambma.formula.syntax import Node

# A model with more stored columns than this is not checked.
MAX_COLUMNS = 200
_MOST_BINNED, _MOST_CROSSED, _MOST_LEVELS = 40, 32, 12
# About how many numbers the bins and the products may each take.
_MOST_NUMBERS, _NUMBERS_A_COEFFICIENT = 1 << 16, 24


class Variable(NamedTuple):
    """A term with one variable: a number, which has one stored column, or a factor, which has one for each level.

    `gap` is the column that flags a missing number, or −1. `involved` are all the stored columns of the terms in which
    the variable has a part.
    """

    node: Node
    term: str
    columns: Ints
    is_factor: bool
    is_straight: bool
    gap: int
    involved: Ints

    @property
    def written(self) -> str:
        return quoted(self.node)


class Variables(NamedTuple):
    """`binned` are checked for their shape. The columns of those that are `crossed` are multiplied with one another."""

    every: list[Variable]
    binned: list[Variable]
    crossed: list[Variable]
    binned_columns: Ints
    crossed_columns: Ints


@lru_cache(maxsize=32)
def variables(layout: DesignLayout) -> Variables:
    """Where there are too many, those that come first in the formula are checked."""
    every, coding = _every(layout), layout.coding
    size = (len(layout.columns) + 2) * (len(layout.fixed) + 1 if coding.family.slopes_by_outcome else 1)
    most = min(_MOST_BINNED, _MOST_NUMBERS // (_NUMBERS_A_COEFFICIENT * size))
    binned = [own for own in every if not own.is_factor and own.node in coding.numeric][:most]
    crossed, room = [], min(_MOST_CROSSED, int((_MOST_NUMBERS / size) ** 0.5))
    for own in every:
        if len(own.columns) <= min(room, _MOST_LEVELS) and own.node not in map(gap_of, coding.gappy):
            crossed.append(own)
            room -= len(own.columns)
    return Variables(every, binned, crossed, _columns(binned), _columns(crossed))


def _every(layout: DesignLayout) -> list[Variable]:
    coding, valued = layout.coding, list(enumerate(zip(layout.columns, layout.parts, strict=True)))
    terms, alone = coding.formula.terms, {parts: at for at, (column, parts) in valued if column.outcome is None}
    expanded = {each.base for term in terms for each in term.derived()}
    found = []
    for number, term in enumerate(terms):
        if len(term.variables) > 1 or term.penalised or term.split or term.stratifies or term.derived():
            continue
        (node,) = term.variables
        columns = [at for at, (column, _) in valued if column.term == number and column.outcome is None]
        # The second column of an imputed number's flag is all zeros as it is stored.
        columns = columns[:1] if isinstance(term, GapTerm) else columns
        sharing = {at for at, other in enumerate(terms) if node in other.reads()}
        involved = [at for at, (column, _) in valued if column.term in sharing]
        gap = alone.get(((gap_of(node), None),), -1)
        if columns:
            is_factor = node in coding.factors
            is_straight = not is_factor and node not in expanded
            found.append(
                Variable(node, term.text(), np.array(columns), is_factor, is_straight, gap, np.array(involved))
            )
    return found


def _columns(chosen: list[Variable]) -> Ints:
    return np.array([column for own in chosen for column in own.columns.tolist()], dtype=np.int64)
