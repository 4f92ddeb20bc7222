"""Validate raw columns: each row becomes numbers and level codes, or a reason why it cannot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.data.coding import GAP, Coding, Factor, Levels
from streambma.data.response import Response, note_outcomes, outcome_values, read_response, read_times
from streambma.data.variables import read_clusters, read_factor, read_number
from streambma.formula.syntax import Name, Node
from streambma.values import cells
from streambma.values.reader import LARGEST_VALUE, ColumnReader

_LARGEST_OFFSET = 50.0
_PER_ROW = (
    "response",
    "offset",
    "cases",
    "trials",
    "numbers",
    "codes",
    "time",
    "change",
    "cluster",
    "window",
    "record",
)


class Change(IntEnum):
    """What a row does to the model. The sign is that of its weight: a row below 0 is taken out.

    A correction is two rows: the old one, which is REPLACED, and then the new one, which is REPLACING it.
    """

    NEW = 0
    REPLACING = 1
    REPLACED = -1
    WITHDRAWN = -2


@dataclass(frozen=True)
class Rows:
    """Validated observations. Each array has an entry for each row."""

    response: Floats
    offset: Floats
    cases: Floats
    trials: Floats
    # The numeric variables in the order of `Coding.number_count`, with NaN in gaps.
    numbers: Floats
    # Each factor's level, as an index into `levels`.
    codes: Ints
    levels: Levels
    # Milliseconds since 1970, from the time column or else the message's timestamp; NaN if a row has neither.
    time: Floats | None = None
    # For records with ids: a `Change`.
    change: Ints | None = None
    # A number from 0 to 1 that the rows of one cluster share.
    cluster: Floats | None = None
    # For records that age window by window: the value of `Summary.steps` at which the row was learned.
    window: Ints | None = None
    # For records with ids: a number from 0 to 1 that stands for the id.
    record: Floats | None = None

    @classmethod
    def empty(cls, coding: Coding, levels: Levels) -> "Rows":
        codes = np.zeros((0, len(levels)), dtype=np.int64)
        return cls(
            np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, coding.number_count)), codes, levels
        )

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """All the parts' rows, recoded to the levels that occur in any of them."""
        levels = tuple(
            tuple(dict.fromkeys(sum(names, ()))) for names in zip(*(part.present for part in parts), strict=True)
        )
        return _stacked([part.recoded(levels) for part in parts])

    @property
    def present(self) -> Levels:
        """The levels that occur."""
        return tuple(
            tuple(names[code] for code in np.flatnonzero(np.bincount(codes)))
            for names, codes in zip(self.levels, self.codes.T, strict=True)
        )

    @property
    def first_reports(self) -> "Rows":
        """The rows that correct no earlier one. Corrections may be picked by outcome, so they test no prediction."""
        if self.change is None:
            return self
        return replace(self[np.flatnonzero(self.change == Change.NEW)], change=None, window=None, record=None)

    @property
    def net_count(self) -> int:
        """How many rows these add, less those that they take out."""
        return len(self) if self.change is None else len(self) - 2 * int(np.sum(self.change < 0))

    def by_sign(self) -> tuple["Rows", "Rows | None"]:
        """The rows to add, and the rows to take out if there are any."""
        if self.change is None or self.change.min(initial=0) >= 0:
            return self, None
        return self[np.flatnonzero(self.change >= 0)], self[np.flatnonzero(self.change < 0)]

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, rows: slice | Ints) -> "Rows":
        arrays: dict[str, Any] = {name: own[rows] for name in _PER_ROW if (own := getattr(self, name)) is not None}
        return Rows(**arrays, levels=self.levels)

    def followed_by(self, later: "Rows") -> "Rows":
        """These rows and then `later`, whose levels must begin with theirs."""
        return _stacked([self, later]) if len(self) else later

    def recoded(self, levels: Levels) -> "Rows":
        """The same rows with codes that index `levels`, and −1 for a level that those lack."""
        if levels == self.levels:
            return self
        codes = self.codes.copy()
        for factor, (old, new) in enumerate(zip(self.levels, levels, strict=True)):
            codes[:, factor] = _recoded(codes[:, factor], old, new)
        return replace(self, codes=codes, levels=levels)


def _stacked(parts: Sequence[Rows]) -> Rows:
    """All the rows, under the last part's levels. Transposing keeps the numbers stored column by column."""
    if any(part.time is not None for part in parts):
        parts = [replace(part, time=np.full(len(part), np.nan)) if part.time is None else part for part in parts]
    if parts[-1].record is not None:
        parts = [replace(part, record=np.full(len(part), np.nan)) if part.record is None else part for part in parts]
    names = [name for name in _PER_ROW if getattr(parts[-1], name) is not None]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name).T for part in parts], axis=-1).T for name in names
    }
    return replace(parts[-1], **arrays)


def _recoded(codes: Ints, old: tuple[str, ...], new: tuple[str, ...]) -> Ints:
    """Convert codes for the levels `old` to codes for `new`, or to −1 for a level that `new` lacks.

    A panel has far more levels than a window has rows, so the usual case, where one list extends the other, is quick.
    """
    if old[: len(new)] == new[: len(old)]:
        return np.where(codes < len(new), codes, -1)
    (present, inverse), place = np.unique(codes, return_inverse=True), dict(zip(new, range(len(new)), strict=True))
    return np.array([place.get(old[code], -1) if code >= 0 else -1 for code in present.tolist()], np.int64)[inverse]


def read_rows(
    coding: Coding,
    columns: cells.Columns,
    levels: Levels,
    unusable: Mapping[int, str] | None = None,
    *,
    predicting: bool = False,
) -> tuple[Rows, dict[int, str]]:
    """The usable rows, and the reason for each other row in row order, those in `unusable` included.

    A reason is a `Fault`, unless its record was unreadable.
    A rejected row adds no level. When `predicting`, no response is read and no level is added;
    a random term's group, or a level of each(), that is not among the levels gets the code −1.
    """
    reader = ColumnReader(coding.known_values(columns), unusable, coding.date_format)
    count = reader.count
    _refuse_beyond_ranges(reader, coding, coding.formula.predictor_columns if predicting else coding.columns)
    response = (
        Response(np.zeros(count), np.ones(count), np.ones(count)) if predicting else read_response(reader, coding)
    )
    times = list(np.zeros((2, count)) if predicting else read_times(reader, coding)) if coding.family.timed else []
    cluster = read_clusters(reader, coding.cluster) if coding.cluster and not predicting else None
    numbers = np.vstack([_read_numbers(reader, coding), *times]) if times else _read_numbers(reader, coding)
    offset = sum((read_number(reader, coding, node) for node in coding.formula.offsets), np.zeros(count))
    if coding.formula.offsets and not coding.family.least_squares:
        reader.refuse(
            np.abs(offset) > _LARGEST_OFFSET,
            "the offset",
            "out_of_range",
            lambda row: f"the offset {offset[row]:g} is beyond ±{_LARGEST_OFFSET:g}; give an exposure as its log",
        )
    labelled = [
        _read_levels(reader, node, replace(factor, declared=known), node == coding.formula.response, predicting)
        for (node, factor), known in zip(coding.factors.items(), levels, strict=True)
    ]
    if coding.family.categorical and not predicting:
        response = response._replace(values=outcome_values(reader, coding, labelled[-1]))
    codes, levels = _admit_levels(reader, coding, labelled, levels)
    rows = Rows(response.values, offset, response.cases, response.trials, numbers.T, codes, levels, cluster=cluster)
    if not reader.reasons:
        return rows, {}
    faults = reader.faults()
    note_outcomes(reader, coding, response, faults)
    return rows[np.flatnonzero(reader.usable)], faults


def _refuse_beyond_ranges(reader: ColumnReader, coding: Coding, columns: Sequence[str]) -> None:
    for column, (low, high) in coding.ranges.items():
        if column in columns:
            values = cells.to_numbers(reader.columns[column])
            wanted = f"within its range of {low:.15g} to {high:.15g}"
            reader.refuse_cells((values < low) | (values > high), column, "out_of_range", wanted)


def _read_levels(reader: ColumnReader, node: Node, factor: Factor, is_response: bool, predicting: bool) -> cells.Labels:
    if not predicting:
        return read_factor(reader, node, factor, "response" if is_response else "unknown_level")
    if is_response:
        return cells.Labels(np.full(reader.count, -1), list(factor.declared))
    has_rest = bool(factor.grouping) or factor.split or factor.hidden
    labels = read_factor(
        reader, node, replace(factor, open=has_rest, gaps=factor.gaps * (has_rest or GAP in factor.declared))
    )
    labels.codes[labels.codes >= len(factor.declared)] = -1
    return labels


def _read_numbers(reader: ColumnReader, coding: Coding) -> Floats:
    """A row for each numeric variable. Plain columns are checked all at once, and only a faulty one by itself."""
    nodes, names = coding.computed, coding.plain_columns
    values = cells.to_number_rows(reader.columns, names, reader.count)
    if len(names) < len(nodes):
        values, numbers = np.full((len(nodes), reader.count), np.nan), values
        values[[isinstance(node, Name) for node in nodes]] = numbers
    if not (values.max(initial=0) <= LARGEST_VALUE and values.min(initial=0) >= -LARGEST_VALUE):
        for index in np.flatnonzero(~(np.abs(values) <= LARGEST_VALUE).all(axis=1)).tolist():
            values[index] = read_number(reader, coding, nodes[index], gaps=coding.gappy.get(coding.numeric[index], ()))
    return values


def _admit_levels(
    reader: ColumnReader, coding: Coding, labelled: list[cells.Labels], levels: Levels
) -> tuple[Ints, Levels]:
    """Give new levels their codes in row order, so that the result does not depend on batching."""
    if not labelled:
        return np.zeros((reader.count, 0), dtype=np.int64), levels
    codes = np.array([labels.codes for labels in labelled], dtype=np.int64).T
    pending = np.flatnonzero(reader.usable & (codes >= [len(names) for names in levels]).any(axis=1))
    if not len(pending):
        return codes, levels
    known = [list(names) for names in levels]
    recode = [
        np.append(np.arange(len(names)), np.full(len(labels.names) + 1, -1))
        for names, labels in zip(known, labelled, strict=True)
    ]
    _, first, pattern_of = np.unique(codes[pending], axis=0, return_index=True, return_inverse=True)
    refused: dict[int, tuple[str, list[int]]] = {}
    crowded = coding.over_limit([len(labels.names) for labels in labelled])
    for pattern in np.argsort(first).tolist():
        row = codes[pending[first[pattern]]]
        new = [recode[factor][code] < 0 for factor, code in enumerate(row)]
        if not any(new):
            continue
        sizes = [len(names) + added for names, added in zip(known, new, strict=True)]
        if crowded and (problem := coding.over_limit(sizes)):
            refused[pattern] = problem, np.flatnonzero(new).tolist()
            continue
        for factor in np.flatnonzero(new).tolist():
            recode[factor][row[factor]] = len(known[factor])
            known[factor].append(labelled[factor].names[row[factor]])
    if refused:
        patterns = np.full(reader.count, -1)
        patterns[pending] = pattern_of.ravel()
        for factor, own in enumerate(coding.factors.values()):
            faulty = np.isin(patterns, [pattern for pattern, (_, grown) in refused.items() if factor in grown])
            kind = "response" if coding.family.categorical and factor == len(levels) - 1 else "too_many_levels"
            reader.refuse(faulty, own.column, kind, lambda row: refused[int(patterns[row])][0])
    for factor, mapping in enumerate(recode):
        codes[:, factor] = mapping[codes[:, factor]]
    return codes, tuple(map(tuple, known))
