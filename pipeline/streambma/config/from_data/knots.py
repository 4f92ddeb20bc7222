"""Place splines' knots and a survival model's cut points. They are fixed once, and shared by all partitions."""

import numpy as np

from streambma.arrays import Floats
from streambma.config.from_data.baseline import Times, cut_points, on_whole_units, ties_matter, time_resolution
from streambma.config.model import ModelSpec
from streambma.data.coding import MAX_CLUSTERED_COLUMNS, MAX_COLUMNS, MAX_LEVELS, Coding
from streambma.data.response import read_response, read_times
from streambma.data.variables import read_factor, read_number
from streambma.errors import InputError
from streambma.formula.expanders import expander_of, is_expander, placed
from streambma.formula.parsing import Formula
from streambma.formula.syntax import Node, parse, render, rewritten, walk
from streambma.results import Caveat
from streambma.values.cells import Columns, to_outcomes
from streambma.values.reader import ColumnReader

_MOST_VALUES = 1_000_000


def unplaced(formula: Formula) -> list[Node]:
    """The formula's spline and polynomial calls whose knots have not been placed yet."""
    variables = dict.fromkeys(variable for term in formula.terms for variable in term.variables)
    return [variable for variable in variables if is_expander(variable) and not expander_of(variable).compute]


def require_placed(spec: ModelSpec) -> None:
    """Raise InputError if the settings still lack knots or cut points, which a worker cannot place by itself."""
    coding, fix = spec.coding(), "`streambma init` places them from a sample file"
    for call in unplaced(coding.formula):
        raise InputError(f"{render(call)} has no knots yet, and every partition must have the same; {fix}")
    if coding.family.timed and spec.cut_points is None:
        raise InputError(f"family survival needs cut_points, the times at which the baseline hazard may change; {fix}")


def with_knots_of(formula: str, stored: str) -> str:
    """The formula, with any knots that it lacks copied from the same call in the `stored` formula."""
    known = {expander_of(node).name: node for node in walk(parse(stored)) if is_expander(node)}

    def filled(node: Node) -> Node:
        own = expander_of(node) if is_expander(node) else None
        return known.get(own.name, node) if own and not own.compute else node

    return render(rewritten(parse(formula), filled), quote=True) if known else formula


class Placer:
    """Samples the values of each variable that needs knots, and a survival model's times, and then places both."""

    def __init__(self, spec: ModelSpec) -> None:
        self._coding: Coding = spec.coding()
        self._calls, timed = unplaced(self._coding.formula), self._coding.family.timed
        # Whether it must see all the rows. The unit of the times can be told from the first ones.
        self.needed = bool(self._calls) or (timed and spec.cut_points is None)
        self._values, self._stride = np.zeros((len(self._calls) + 3 * timed, 0)), 1
        self._strata: set[str] = set()
        self.hints: list[Caveat] = []

    def add(self, columns: Columns) -> None:
        if not len(self._values):
            return
        reader, coding = ColumnReader(columns, date_format=self._coding.date_format), self._coding
        values = [read_number(reader, coding, expander_of(call).base) for call in self._calls]
        if coding.family.timed:
            values += [*read_times(reader, coding), self._status(reader)]
        for variable in (term.variables[0] for term in coding.formula.terms if term.stratifies):
            if len(self._strata) <= MAX_LEVELS:
                self._strata.update(read_factor(reader, variable, coding.factors[variable]).names)
        self._values = np.hstack([self._values, np.array(values)[:, :: self._stride]])
        while self._values.shape[1] > _MOST_VALUES:
            self._values, self._stride = self._values[:, ::2], 2 * self._stride

    def _status(self, reader: ColumnReader) -> Floats:
        """A column with no declared levels is read as it is, since its codes may turn out to be 1 and 2."""
        if self._coding.response_column and not self._coding.outcomes:
            return to_outcomes(reader.columns, self._coding.response_column, reader.count)
        return read_response(reader, self._coding).values

    def spec(self, spec: ModelSpec) -> ModelSpec:
        """These settings, with knots written into the formula, and any cut points."""
        if self._calls:
            calls = {
                call: placed(call, own[~np.isnan(own)]) for call, own in zip(self._calls, self._values, strict=False)
            }
            spec = spec.changed(
                formula=render(rewritten(parse(spec.formula), lambda node: calls.get(node, node)), quote=True)
            )
        return self._with_baseline(spec) if self._coding.family.timed else spec

    def _with_baseline(self, spec: ModelSpec) -> ModelSpec:
        start, end, status = self._values[-3:, ~np.isnan(self._values[-3:]).any(axis=0)]
        event = float(spec.outcomes[-1]) if spec.outcomes and not self._coding.outcomes else 1.0
        times = Times(start, end, 1.0 * (status == event))
        resolution = time_resolution(times) if spec.time_resolution is None else spec.time_resolution
        if spec.cut_points is not None:
            return self._with_unit(spec, times, resolution) if resolution else spec
        # Half of the design's columns are left for the terms, and for strata that come later.
        room = (MAX_CLUSTERED_COLUMNS if self._coding.clustered else MAX_COLUMNS) // 2
        points = cut_points(times, resolution, len(self._strata) or 1, room)
        return spec.changed(cut_points=points, time_resolution=resolution)

    def _with_unit(self, spec: ModelSpec, times: Times, resolution: float) -> ModelSpec:
        """The user's cut points are never moved, since other sites may share them. If they split units, say so."""
        suitable = on_whole_units(given := list(spec.cut_points or ()), times, resolution)
        if suitable == given:
            return spec.changed(time_resolution=resolution)
        if ties_matter(times):
            listed = ", ".join(f"{point:.15g}" for point in suitable)
            message = (
                "Many events are tied, and these cut_points do not follow the unit to which the times are rounded, so "
                f"the slopes are biased. Start again with cut_points = [{listed}] and time_resolution = {resolution:g}."
            )
            self.hints = [Caveat(kind="tied_times", terms=[], message=message)]
        return spec
