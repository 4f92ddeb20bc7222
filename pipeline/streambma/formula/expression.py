"""What a formula's expressions are compiled into. A row that has no value gets NaN, or the label code −1."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple, Protocol

from streambma.formula.syntax import Node
from streambma.values.cells import Labels
from streambma.values.reader import ColumnReader

# Gives a number for each row, or one for them all.
Numbers = Callable[[ColumnReader], Any]
Texts = Callable[[ColumnReader], Labels]
# Gives a label for each row, and the date and time that each label spells.
Moments = Callable[[ColumnReader], tuple[Labels, dict[str, datetime]]]


class Use(NamedTuple):
    """One way in which a formula reads a column.

    `listed` are the labels that the formula compares it with. `date_format` is set by `as.Date(x, format)`.
    """

    column: str
    kind: Literal["number", "date", "text", "any"]
    listed: tuple[str, ...] = ()
    date_format: str | None = None


@dataclass(frozen=True)
class Labelled:
    """A compiled expression that gives labels, and what is known of its levels.

    `order` lists the levels that are known in advance, the baseline first. If it is `closed`, there can be no others.
    `column` is set if the labels are simply that column's values, as in factor(x).
    """

    read: Texts
    order: tuple[str, ...] = ()
    closed: bool = False
    column: str | None = None


class ArgumentCompiler(Protocol):
    """What the compiler of one function needs in order to compile that function's arguments."""

    levels: Mapping[str, Sequence[str]]
    open_factors: Sequence[str]
    uses: list[Use]

    def number(self, node: Node) -> Numbers: ...

    def labels(self, node: Node, listed: Sequence[str] = ()) -> Labelled: ...

    def days(self, node: Node, date_format: str | None = None) -> Numbers: ...

    def constant(self, node: Node) -> float | str: ...

    def whole(self, node: Node) -> int: ...

    def constants(self, node: Node) -> list[float | str]: ...
