"""Place what must be fixed early, and be the same on all partitions: splines' knots, and a baseline's cut points."""

import numpy as np

from streambma.arrays import Floats
from streambma.config.model import ModelSpec
from streambma.data.coding import Coding
from streambma.data.response import read_response, read_times
from streambma.data.variables import read_number
from streambma.errors import InputError
from streambma.formula.expanders import expander_of, is_expander, placed
from streambma.formula.parsing import Formula
from streambma.formula.syntax import Node, parse, render, rewritten, walk
from streambma.values.cells import Columns
from streambma.values.reader import ColumnReader

_MOST_VALUES = 1_000_000
_INTERVALS = 20


def unplaced(formula: Formula) -> list[Node]:
    variables = dict.fromkeys(variable for term in formula.terms for variable in term.variables)
    return [variable for variable in variables if is_expander(variable) and not expander_of(variable).compute]


def require_placed(spec: ModelSpec) -> None:
    coding, fix = spec.coding(), "`streambma init` places them from a sample file"
    for call in unplaced(coding.formula):
        raise InputError(f"{render(call)} has no knots yet, and every partition must have the same; {fix}")
    if coding.family.timed and spec.cut_points is None:
        raise InputError(f"family survival needs cut_points, the times at which the baseline hazard may change; {fix}")


def with_knots_of(formula: str, stored: str) -> str:
    """The formula, with any knots that it lacks as the other has them."""
    known = {expander_of(node).name: node for node in walk(parse(stored)) if is_expander(node)}

    def filled(node: Node) -> Node:
        own = expander_of(node) if is_expander(node) else None
        return known.get(own.name, node) if own and not own.compute else node

    return render(rewritten(parse(formula), filled), quote=True) if known else formula


class Placer:
    """Collects evenly spaced values of each variable that needs knots, and of the times."""

    def __init__(self, spec: ModelSpec) -> None:
        self._coding: Coding = spec.coding()
        self._calls, self._timed = unplaced(self._coding.formula), self._coding.family.timed and spec.cut_points is None
        self.needed = bool(self._calls or self._timed)
        self._values, self._stride = np.zeros((len(self._calls) + 3 * self._timed, 0)), 1

    def add(self, columns: Columns) -> None:
        if not self.needed:
            return
        reader, coding = ColumnReader(columns, date_format=self._coding.date_format), self._coding
        values = [read_number(reader, coding, expander_of(call).base) for call in self._calls]
        if self._timed:
            values += [*read_times(reader, coding), read_response(reader, coding).values]
        self._values = np.hstack([self._values, np.array(values)[:, :: self._stride]])
        while self._values.shape[1] > _MOST_VALUES:
            self._values, self._stride = self._values[:, ::2], 2 * self._stride

    def spec(self, spec: ModelSpec) -> ModelSpec:
        if self._calls:
            calls = {
                call: placed(call, own[~np.isnan(own)]) for call, own in zip(self._calls, self._values, strict=False)
            }
            spec = spec.changed(
                formula=render(rewritten(parse(spec.formula), lambda node: calls.get(node, node)), quote=True)
            )
        if self._timed:
            times = self._values[-3:]
            spec = spec.changed(cut_points=_cut_points(*times[:, ~np.isnan(times).any(axis=0)]))
        return spec


def _cut_points(start: Floats, end: Floats, event: Floats) -> list[float]:
    """Halfway between equal shares of the events and equal lengths, since the first rows' events may all be early.

    Each lies between two times that occur, so that no interval is one that no event can fall in.
    """
    times = np.unique(end)
    if len(times) < 2:
        raise InputError("the first data have too few times to place cut_points; start with more rows, or set them")
    events = np.sort(end[event > 0] if event.any() else end)
    reach = np.quantile(end, 0.99)
    share = 0.6 * events.searchsorted(times, "right") / len(events)
    share += 0.4 * np.minimum((times - start.min()) / (reach - start.min() or 1.0), 1.0)
    at = np.unique(share.searchsorted(np.arange(1, _INTERVALS) / _INTERVALS))
    points = {_shortest(times[place], times[place + 1]) for place in at[at < len(times) - 1].tolist()}
    return sorted(point for point in points if point > 0)


def _shortest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to, but short of, `high`."""
    return next(
        (near for digits in range(1, 17) if low <= (near := float(f"{(low + high) / 2:.{digits}g}")) < high), low
    )
