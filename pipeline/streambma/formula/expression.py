"""What a formula's expressions are compiled into. NaN, or the code −1, marks a row in which one has no value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from streambma.values.cells import Labels
from streambma.values.reader import ColumnReader

# Gives a number for each row, or one for them all.
Numbers = Callable[[ColumnReader], Any]
Texts = Callable[[ColumnReader], Labels]


class Use(NamedTuple):
    """One way in which a formula reads a column. `listed` are the labels that it looks for there."""

    column: str
    kind: Literal["number", "date", "text", "any"]
    listed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Labelled:
    """An expression that gives labels. The levels in `order` come first, and if it is `closed` there are no others.

    `column` is set if the labels are that column's own.
    """

    read: Texts
    order: tuple[str, ...] = ()
    closed: bool = False
    column: str | None = None
