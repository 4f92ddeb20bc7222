"""The numbers in a row that are checked for extreme and for stuck values."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats
from streambma.data.coding import Coding
from streambma.data.rows import Rows
from streambma.formula.calls import name_of
from streambma.formula.labelling import is_logical
from streambma.formula.syntax import Node, column_names, render


class Variable(NamedTuple):
    """`name` is as in the formula, such as log(x). `column` is the column that it comes from, if there is just one."""

    name: str
    column: str
    is_response: bool = False
    is_date: bool = False


@lru_cache(maxsize=8)
def variables(coding: Coding) -> tuple[Variable | None, ...]:
    """One for each row of `values`, or None where the model has no such number or it is only true or false."""
    dates = {use.column for use in coding.uses if use.kind == "date"}

    def of(*nodes: Node | None, is_response: bool = False) -> Variable | None:
        if not nodes or not (first := nodes[0]) or is_logical(first) or name_of(first) == "missing":
            return None
        given = [node for node in nodes if node]
        name, columns = " + ".join(map(render, given)), column_names(given)
        return Variable(name, columns[0] if len(columns) == 1 else name, is_response, bool(dates & {*columns}))

    times = [None, *coding.times][-2:] if coding.family.timed else []
    response = None if coding.family.joint or coding.counts else coding.response
    numbers = map(of, [*coding.computed, *times])
    return *numbers, of(response, is_response=True), of(*coding.formula.offsets), of(coding.weights)


def values(rows: Rows) -> tuple[Floats, Floats]:
    """Two arrays with a row for each variable: the numeric predictors; then the response, offset and weight."""
    others = np.array([rows.response, rows.offset, rows.cases * rows.trials])
    return np.require(rows.numbers.T, np.float64, ["C", "W"]), others
