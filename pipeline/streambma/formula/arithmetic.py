"""Turn a formula's expressions into functions of a batch of rows, refusing what cannot be computed row by row."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from streambma.errors import InputError
from streambma.formula import comparisons, labelling
from streambma.formula.calls import bare, bind, name_of, quoted, refusal, split_arguments, unknown
from streambma.formula.expression import Labelled, Numbers, Use
from streambma.formula.functions import FUNCTIONS, Function
from streambma.formula.syntax import CONSTANTS, Call, Constant, Name, Node, column_names, render
from streambma.values.dates import read_days
from streambma.values.reader import ColumnReader
from streambma.values.scalars import to_number

_MOST_CONSTANTS = 1000
_FACTORS = ("factor", "relevel", "cut", "interaction", "strata", "each")
_DATE_PARTS = ("year", "month", "day", "hour", "minute")


class Compiler:
    """Compiles expressions into functions of a `ColumnReader`, and lists in `uses` how each column is read.

    `levels` and `open_factors` are the model's settings of those names.
    """

    def __init__(self, levels: Mapping[str, Sequence[str]], open_factors: Sequence[str]) -> None:
        self.levels, self.open_factors = levels, open_factors
        self.uses: list[Use] = []

    def number(self, node: Node) -> Numbers:
        """Compile an expression that gives a number. A condition gives 1 or 0."""
        node = bare(node)
        if isinstance(node, Name):
            column = node.text
            self.uses.append(Use(column, "number"))
            return lambda reader: reader.numbers(column)
        if labelling.gives_labels(node):
            if isinstance(node, Constant):
                raise InputError(f"text such as {render(node)} is no number; compare a column with it, by == or !=")
            raise refusal(node, "it gives labels where a number is needed; compare it with one, by == or !=")
        if isinstance(node, Constant) or not node.arguments:
            if isinstance(node, Call) and node.function not in CONSTANTS:
                raise InputError("'.' stands for terms, and cannot be computed with; name a column")
            value = np.float64(node.value if isinstance(node, Constant) else CONSTANTS[node.function])
            return lambda _: value
        return comparisons.compiled(self, node) or self._date_function(node) or self._call(node)

    def labels(self, node: Node, listed: Sequence[str] = ()) -> Labelled:
        """Compile an expression that gives labels. `listed` are the labels that the formula compares it with."""
        return labelling.compiled(self, bare(node), tuple(listed))

    def days(self, node: Node, date_format: str | None = None) -> Numbers:
        """Compile an expression that gives a date, as days since 1970, or a duration, as days."""
        match node := bare(node):
            case Name(column):
                self.uses.append(Use(column, "date", date_format=date_format))
                return lambda reader: reader.days(column, date_format)
            case Constant(str(text)):
                if np.isnan(value := read_days(text, date_format)):
                    raise refusal(node, 'write a date as "2024-01-31"')
                return lambda _: np.float64(value)
            case Call("-", (later, earlier)):
                end, start = self.days(later), self.days(earlier)
                return lambda reader: end(reader) - start(reader)
        return self.number(node)

    def constant(self, node: Node) -> float | str:
        """The value of an expression that reads no column, such as an option of a function."""
        if isinstance(node := bare(node), Constant):
            return node.value
        for column in column_names([node]):
            raise refusal(node, f'a fixed value is needed here; if {column} is text, write "{column}"')
        with np.errstate(all="ignore"):
            return float(self.number(node)(ColumnReader({"": [0]})))

    def whole(self, node: Node) -> int:
        if isinstance(value := self.constant(node), str) or not value.is_integer():
            raise refusal(node, "a whole number, or TRUE or FALSE, is needed here")
        return int(value)

    def constants(self, node: Node) -> list[float | str]:
        """The values of `c(1, 2)`, `[1, 2]`, `1:2` or `seq(1, 2, by=1)`."""
        node = bare(node)
        if not isinstance(node, Call) or name_of(node) not in ("c", ":", "seq"):
            return [self.constant(node)]
        if name_of(node) == "c":
            return [value for argument in node.arguments for value in self.constants(argument)]
        start, end, step, *_ = *map(self.constant, bind(node, ("from", "to", "by"), 2).values()), None
        if isinstance(start, str) or isinstance(end, str) or isinstance(step, str) or step == 0:
            raise refusal(node, "it takes numbers, and a step other than 0")
        step = step or (1.0 if end >= start else -1.0)
        if not 0 <= (steps := (end - start) / step) < _MOST_CONSTANTS:
            raise refusal(node, f"it must give from 1 to {_MOST_CONSTANTS:,} numbers")
        return [start + index * step for index in range(int(steps + 1e-10) + 1)]

    def _date_function(self, call: Call) -> Numbers | None:
        """Compile a call of `days`, `as.Date`, `year` and the like. None for any other call."""
        name = name_of(call)
        if name == "days":
            return self.days(bind(call, ("x",))["x"])
        if name == "as.Date":
            days = self.days(*labelling.date_arguments(self, call))
            return lambda reader: np.floor(days(reader))
        if name not in _DATE_PARTS:
            return None
        dates = labelling.moments(self, call, time_of_day=name in ("hour", "minute"))

        def part(reader: ColumnReader) -> Any:
            labels, found = dates(reader)
            return labels.numbers(lambda label: getattr(found[label], name))

        return part

    def _numbers_in_text(self, node: Node) -> Numbers:
        """`as.numeric` of text that the formula has made, as in `as.numeric(sub(">", "", age))`."""
        labels = self.labels(node).read
        return lambda reader: labels(reader).numbers(to_number)

    def _call(self, call: Call) -> Numbers:
        """Compile an operator, or a call of one of the numeric `FUNCTIONS`."""
        name, (placed, named) = name_of(call), split_arguments(call)
        if name in ("pmax", "pmin") and named.keys() == {"na.rm"}:
            name, named = f"f{name[1:]}" if self.whole(named["na.rm"]) else name, {}
        match name, placed:
            case "as.numeric", [Call("as.character", (inner,))]:
                return self._numbers_in_text(inner) if labelling.gives_labels(inner) else self.number(inner)
            # In R, as.numeric of a factor gives its levels' positions, which is seldom what was meant.
            case "as.numeric", [inner] if labelling.gives_labels(inner) and name_of(bare(inner)) not in _FACTORS:
                return self._numbers_in_text(inner)
            case "scale", _ if len(call.arguments) < 3 or any(map(_is_flag, call.arguments[1:])):
                raise unknown(call, ())
            case "(", _:
                raise refusal(call, "I takes one expression")
            case "c" | ":" | "seq", _:
                raise refusal(call, f"several values can only be looked among, as in I(x %in% {quoted(call)})")
        if not (function := FUNCTIONS.get(name)):
            others = ("I", "offset", "days", "as.Date", *_DATE_PARTS, *comparisons.NAMES, *labelling.NAMES)
            raise unknown(call, [*FUNCTIONS, *others])
        if function.parameters:
            placed = list(bind(call, function.parameters, function.required).values())
        elif named or len(placed) < function.required:
            raise refusal(call, f"{call.function} takes two or more values")
        if name == "-" and any(name_of(bare(operand)) == "as.Date" for operand in placed):
            # What is taken from a date may be a number of days, but what a date is taken from is a date.
            operands = [self.days(placed[0]), *map(self.number, placed[1:])]
        else:
            operands = list(map(self.number, placed))

        if name == "ifelse":
            return lambda reader: function.apply(*labelling.branches_read(reader, *operands))
        if name in ("&", "|"):
            return partial(_unless_settled, function, operands)
        if name == "coalesce":
            operands = [*map(comparisons.forgiving, placed[:-1], operands), operands[-1]]
        return lambda reader: function.apply(*(operand(reader) for operand in operands))


def _unless_settled(function: Function, operands: list[Numbers], reader: ColumnReader) -> Any:
    """`a & b` or `a | b`. A bad cell in one operand does not reject a row whose other operand settles the answer."""
    values, refusals = zip(*map(reader.attempt, operands), strict=True)
    result = function.apply(*values)
    for own in refusals:
        reader.refuse_where(own, np.isnan(result))
    return result


def _is_flag(argument: Node) -> bool:
    """Whether an argument of `scale` may be TRUE or FALSE, which parse as 1 and 0, and not a centre or a scale."""
    value = argument.arguments[0] if isinstance(argument, Call) and argument.function[-1] == "=" else argument
    return value in (Constant(1.0), Constant(0.0))
