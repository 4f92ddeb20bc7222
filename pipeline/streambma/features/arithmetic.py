"""The functions and operators that a formula may apply to columns."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, Protocol

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.errors import InputError
from streambma.features.syntax import Call, Constant, Name, Node, render

_UNARY: dict[str, Callable[..., Any]] = {
    "(": np.positive,
    "+": np.positive,
    "-": np.negative,
    "!": np.logical_not,
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
_BINARY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "pmax": np.maximum,
    "pmin": np.minimum,
}


class ColumnReader(Protocol):
    def numbers(self, column: str) -> Floats: ...

    def days(self, column: str) -> Floats: ...

    def equals(self, column: str, text: str) -> Flags: ...


def inputs(node: Node) -> Iterator[tuple[str, bool]]:
    """Each column that the expression reads, and whether as text. Refuses what it cannot compute."""
    if isinstance(node, Name):
        yield node.text, False
    elif isinstance(node, Constant):
        if isinstance(node.value, str):
            raise InputError(f"text such as {render(node)} can only be compared with a column, by == or !=")
    elif comparison := _text_comparison(node):
        yield comparison[0], True
    elif dates := _date_column(node):
        yield dates, True
    elif node.function in (_UNARY if len(node.arguments) == 1 else _BINARY):
        for argument in node.arguments:
            yield from inputs(argument)
    else:
        known = ", ".join(name for name in (*_UNARY, *_BINARY) if name[0].isalpha())
        raise InputError(f"the formula cannot compute {render(node)}; it knows factor, offset, days, {known}")


def evaluate(node: Node, columns: ColumnReader) -> Any:
    """The expression's value in each row: NaN wherever any step of it is undefined."""
    if isinstance(node, Name):
        return columns.numbers(node.text)
    if isinstance(node, Constant):
        return node.value
    if comparison := _text_comparison(node):
        return (columns.equals(*comparison) == (node.function == "==")).astype(np.float64)
    if dates := _date_column(node):
        return columns.days(dates)
    values = [evaluate(argument, columns) for argument in node.arguments]
    with np.errstate(all="ignore"):
        result = _UNARY[node.function](values[0]) if len(values) == 1 else reduce(_BINARY[node.function], values)
    return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, result)


def _text_comparison(node: Call) -> tuple[str, str] | None:
    if node.function in ("==", "!="):
        match node.arguments:
            case (Name(column), Constant(str(text))) | (Constant(str(text)), Name(column)):
                return column, text
    return None


def _date_column(node: Call) -> str | None:
    match node:
        case Call("days", (Name(column),)):
            return column
    return None
