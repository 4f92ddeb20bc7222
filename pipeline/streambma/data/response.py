"""Read the response, in each of R's forms, with its weights."""

import re
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.data.coding import Coding
from streambma.data.variables import read_factor, read_number
from streambma.families.base import COUNTS, LARGEST_COUNT, Support
from streambma.formula.syntax import Name, Node, column_names, render
from streambma.values import cells
from streambma.values.faults import Fault
from streambma.values.levels import level_of
from streambma.values.reader import ColumnReader

_TIME = Support("a time from 0 on", lambda time: time >= 0)
_PROPORTION = Support("from 0 to 1", lambda y: (y >= 0) & (y <= 1))
# Spellings that only some values get: those beyond a limit, as <5, negative ones, as (5) and 5-, and large ones.
_FORMATTED_NUMBER = re.compile(r"[<>≤≥]=? ?-?[0-9.]+|[0-9.]+[-+]|\([0-9.,]+\)|-?[0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]+)?")


class Response(NamedTuple):
    """Each row's response, which is NaN if it cannot be used; the number of cases it stands for; and its trials."""

    values: Floats
    cases: Floats
    trials: Floats


def read_response(reader: ColumnReader, coding: Coding) -> Response:
    cases, trials, node = np.ones(reader.count), np.ones(reader.count), coding.response
    if coding.counts:
        successes, failures = (_read_within(reader, coding, part, COUNTS) for part in coding.counts)
        trials = successes + failures
        reader.refuse(trials == 0, render(node), "out_of_range", lambda _: "the row has no trials")
        values = successes / np.where(trials > 0, trials, np.nan)
    elif coding.family.categorical:
        # It is read with the factors.
        values = np.zeros(reader.count)
    elif coding.outcomes:
        codes = read_factor(reader, node, coding.outcomes, unlisted="response").codes
        values = np.where(codes < 0, np.nan, codes)
    else:
        values = _read_within(reader, coding, node, _PROPORTION if coding.takes_proportions else coding.family.support)
    if weights := coding.weights:
        given = read_number(reader, coding, weights)
        faulty = (given <= 0) | (given > LARGEST_COUNT)
        name = weights.text
        reader.refuse(
            faulty, name, "out_of_range", lambda row: f"the weight {name} must be positive, not {given[row]:g}"
        )
        cases = np.where(faulty, np.nan, given)
        if coding.takes_proportions:
            grouped = coding.proportions | ((values > 0) & (values < 1))
            cases, trials = np.where(grouped, 1.0, cases), np.where(grouped, cases, 1.0)
    return Response(values, cases, trials)


def read_times(reader: ColumnReader, coding: Coding) -> Floats:
    """An array of two rows: when each observation's time at risk starts, and when it ends."""
    *start, end = (_read_within(reader, coding, node, _TIME) for node in coding.times)
    if start:
        first, last = map(render, coding.times)
        reader.refuse(end <= start[0], time_at_risk(coding), "response", lambda _: f"{last} must be later than {first}")
    return np.array([start[0] if start else np.zeros(reader.count), end])


def time_at_risk(coding: Coding) -> str:
    """What is blamed, in place of a column, when `Surv(start, stop, event)` does not stop after it starts."""
    return f"the time from {' to '.join(map(render, coding.times))}"


def outcome_values(reader: ColumnReader, coding: Coding, labels: cells.Labels) -> Floats:
    """A categorical response as a number, for comparing the mean of rejected and used rows.

    An ordinal outcome is its own value or, if it is text, its position from 0. Text whose order is not declared is
    rejected. An unordered outcome is 0.
    """
    if not coding.family.ordered:
        return np.where(labels.codes < 0, np.nan, 0.0)
    factor, values = coding.factors[coding.response], labels.numbers(cells.to_number)
    if not factor.open:
        numbered = not np.isnan(list(map(cells.to_number, factor.declared))).any()
        return values if numbered else np.where(labels.codes < 0, np.nan, labels.codes)
    reason = f"{factor.column} is text, so list its levels from the lowest up"
    reader.refuse(~(np.abs(values) <= LARGEST_COUNT) & (labels.codes >= 0), factor.column, "response", lambda _: reason)
    return np.where(np.abs(values) <= LARGEST_COUNT, values, np.nan)


def note_outcomes(reader: ColumnReader, coding: Coding, response: Response, faults: dict[int, str]) -> None:
    """Attach each rejected row's response to its `Fault`, so that the rejected rows can be compared with the others."""
    values, weights = response.values.tolist(), (response.cases * response.trials).tolist()
    # The column behind each part of the response, where one column alone gives it.
    parts = [*coding.counts, *coding.times, coding.response]
    sources = {render(part): own[0] for part in parts if len(own := column_names([part])) == 1}
    sources |= {column: column for column in column_names(parts)}
    for row, fault in faults.items():
        if not isinstance(fault, Fault):
            continue
        if not np.isnan(weights[row]):
            fault.outcome, fault.weight = values[row], weights[row]
        for column in (cause.column for cause in fault.causes if cause.kind == "response" and cause.column in sources):
            label = cells.to_label(cells.cell(reader.columns[sources[column]], row))
            fault.example = label and level_of(label)[:60]


def _read_within(reader: ColumnReader, coding: Coding, node: Node, support: Support) -> Floats:
    """Read one part of the response, and reject the rows whose value is outside the `support`."""
    if not isinstance(node, Name):
        values = read_number(reader, coding, node, undefined="response")
    elif (coding.family.binary and not coding.counts) or (coding.family.timed and node == coding.response):
        values = cells.to_outcomes(reader.columns, node.text, reader.count)
        reader.refuse_cells(np.isnan(values), node.text, "response", "0 or 1 (for other outcomes, declare its levels)")
        reader.require(np.isnan(values), [node.text])
    else:
        values = cells.to_number_rows(reader.columns, [node.text], reader.count)[0]
        if np.isnan(values).any():
            reader.refuse_cells(_is_formatted_number(reader, node.text), node.text, "response", "a number")
        values = reader.checked(node.text, values)
        reader.require(np.isnan(values), [node.text])
    if (sound := support.holds(values)).all():
        return values
    if support is COUNTS or coding.family.binary:
        # A count worked out from a proportion or a rate is whole only up to rounding.
        values = np.where(np.abs(values - np.rint(values)) < 1e-7, np.rint(values), values)
        sound = support.holds(values)
    name = render(node)
    reader.refuse(
        ~sound & ~np.isnan(values), name, "response", lambda row: f"{name} must be {support.text}, not {values[row]:g}"
    )
    return np.where(sound, values, np.nan)


def _is_formatted_number(reader: ColumnReader, column: str) -> Flags:
    """Flags cells such as <5, (5) and 1,234, whose spelling depends on their size. Dropping them would bias the fit."""
    return np.asarray(reader.spelled(column).numbers(lambda label: bool(_FORMATTED_NUMBER.fullmatch(label))) == 1)
