"""Validate raw columns: each row becomes numbers and level codes, or a reason why it cannot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.families.base import COUNTS, LARGEST_COUNT, Support
from streambma.features import cells
from streambma.features.arithmetic import evaluate
from streambma.features.coding import MAX_LABEL_LENGTH, Coding, Factor, Levels
from streambma.features.syntax import Name, Node, render

# Cross-products of interactions of such values still fit in a float.
_LARGEST_VALUE = 1e30
_LARGEST_OFFSET = 50.0
_PER_ROW = ("response", "offset", "cases", "trials", "numbers", "codes")


@dataclass(frozen=True)
class Rows:
    """Usable rows. `numbers` follow `Coding.numeric`; `codes` follow its factors and index `levels`."""

    response: Annotated[Floats, "response"]
    offset: Annotated[Floats, "offset"]
    cases: Annotated[Floats, "cases"]
    trials: Annotated[Floats, "trials"]
    numbers: Annotated[Floats, "numbers"]
    codes: Annotated[Ints, "codes"]
    levels: Annotated[Levels, "levels"]

    @classmethod
    def empty(cls, coding: Coding, levels: Levels) -> "Rows":
        codes = np.zeros((0, len(levels)), dtype=np.int64)
        return cls(
            np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, len(coding.numeric))), codes, levels
        )

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, rows: slice | Ints) -> "Rows":
        vectors = self.response[rows], self.offset[rows], self.cases[rows], self.trials[rows]
        return Rows(*vectors, self.numbers[rows], self.codes[rows], self.levels)

    def followed_by(self, later: "Rows") -> "Rows":
        """`later` was read with these rows' levels, which its own extend."""
        if not len(self):
            return later
        # Transposed, so that the numbers stay stored by column.
        parts: dict[str, Any] = {
            name: np.concatenate([getattr(self, name).T, getattr(later, name).T], axis=-1).T for name in _PER_ROW
        }
        return replace(later, **parts)

    def recoded(self, levels: Levels) -> "Rows":
        """The same rows with codes that index `levels`, and −1 for a level that those lack."""
        if levels == self.levels:
            return self
        codes = self.codes.copy()
        for factor, (old, new) in enumerate(zip(self.levels, levels, strict=True)):
            place = {level: code for code, level in enumerate(new)}
            codes[:, factor] = np.array([*(place.get(level, -1) for level in old), -1])[codes[:, factor]]
        return replace(self, codes=codes, levels=levels)


def read_rows(
    coding: Coding,
    columns: cells.Columns,
    levels: Levels,
    unusable: Mapping[int, str] | None = None,
    *,
    predicting: bool = False,
) -> tuple[Rows, dict[int, str]]:
    """The usable rows, and the reason for each other row in row order, those in `unusable` included.

    A rejected row adds no level. When `predicting`, no response is read and no level is added;
    a random term's group that is not among the levels gets the code −1.
    """
    reader = _Reader(columns, unusable or {})
    response, trials, cases = np.zeros(reader.count), np.ones(reader.count), np.ones(reader.count)
    if coding.counts and not predicting:
        successes, failures = (reader.within(COUNTS, node, reader.value(node)) for node in coding.counts)
        trials = successes + failures
        reader.refuse(trials == 0, lambda _: "the row has no trials")
        response = successes / np.maximum(trials, 1)
    elif not predicting:
        response = reader.response(coding)
    if (weights := coding.weights) and not predicting:
        cases = reader.value(weights)
        faulty = (cases <= 0) | (cases > LARGEST_COUNT)
        reader.refuse(faulty, lambda row: f"the weight {weights.text} must be positive, not {cases[row]:g}")
    numbers = reader.values(coding)
    offset = sum((reader.value(node) for node in coding.formula.offsets), np.zeros(reader.count))
    if not coding.family.least_squares:
        reader.refuse(
            np.abs(offset) > _LARGEST_OFFSET,
            lambda row: f"the offset {offset[row]:g} is beyond ±{_LARGEST_OFFSET:g}; give an exposure as its log",
        )
    factors = [
        replace(factor, declared=known, open=bool(factor.grouping) if predicting else factor.open)
        for factor, known in zip(coding.factors.values(), levels, strict=True)
    ]
    labelled = [reader.labelled(factor) for factor in factors]
    if predicting:
        for labels, known in zip(labelled, levels, strict=True):
            labels.codes[labels.codes >= len(known)] = -1
    codes, levels = reader.admit_levels(coding, labelled, levels)
    rows = Rows(response, offset, cases, trials, numbers.T, codes, levels)
    return rows[np.flatnonzero(reader.usable)] if reader.reasons else rows, dict(sorted(reader.reasons.items()))


def _is_label(name: str) -> bool:
    return not cells.is_missing(name) and len(name) <= MAX_LABEL_LENGTH


class _Reader:
    """Reads one batch of columns, keeping the first fault found in each row."""

    def __init__(self, columns: cells.Columns, unusable: Mapping[int, str]) -> None:
        self._columns = columns
        self.count = len(columns.batch if isinstance(columns, cells.Batch) else next(iter(columns.values())))
        self.reasons = dict(unusable)
        self.usable = np.ones(self.count, dtype=np.bool_)
        if unusable:
            self.usable[list(unusable)] = False
        self._numbers: dict[str, Floats] = {}
        self._labelled: dict[str, cells.Labels] = {}

    def refuse(self, faulty: Flags, reason: Callable[[int], str]) -> None:
        if faulty.any():
            self.reasons.update((row, reason(row)) for row in np.flatnonzero(faulty & self.usable).tolist())
            self.usable &= ~faulty

    def value(self, node: Node) -> Floats:
        """A new array, since the caller of `update` may go on to overwrite its own."""
        values = np.full(self.count, evaluate(node, self), dtype=np.float64)
        if not isinstance(node, Name):
            self.refuse(~(np.abs(values) <= _LARGEST_VALUE), lambda _: f"{render(node)} is undefined or too large")
        return np.where(self.usable, values, 0.0) if self.reasons else values

    def values(self, coding: Coding) -> Floats:
        """A row for each numeric variable. Plain columns are checked all at once, and only a faulty one by itself."""
        nodes, names = coding.computed, coding.plain_columns
        values = cells.to_number_rows(self._columns, names, self.count)
        if len(names) < len(nodes):
            values, numbers = np.full((len(nodes), self.count), np.nan), values
            values[[isinstance(node, Name) for node in nodes]] = numbers
        if not (values.max(initial=0) <= _LARGEST_VALUE and values.min(initial=0) >= -_LARGEST_VALUE):
            for index in np.flatnonzero(~(np.abs(values) <= _LARGEST_VALUE).all(axis=1)).tolist():
                values[index] = self.value(nodes[index])
        return values

    def response(self, coding: Coding) -> Floats:
        if coding.outcomes:
            return self.labelled(coding.outcomes).codes.astype(np.float64)
        node = coding.formula.response
        if coding.family.binary and isinstance(node, Name):
            values = cells.to_outcomes(self._columns, node.text, self.count)
            self._require(node.text, ~np.isnan(values), "0 or 1 (for other outcomes, declare its levels)")
        else:
            values = self.value(node)
        return self.within(coding.family.support, node, values)

    def within(self, support: Support, node: Node, values: Floats) -> Floats:
        self.refuse(~support.holds(values), lambda row: f"{render(node)} must be {support.text}, not {values[row]:g}")
        return values

    def labelled(self, factor: Factor) -> cells.Labels:
        """The column's labels, listed after the factor's known levels."""
        labels = self._combinations(factor.grouping) if len(factor.grouping) > 1 else self._labels(factor.column)
        index = {level: code for code, level in enumerate(factor.declared)}
        fold = cells.folding(factor.declared)
        folded = {fold(level): code for level, code in index.items()}
        forgiving = not factor.open and len(folded) == len(index)
        recode = []
        for name in labels.names:
            code = index.get(name, folded.get(fold(name), -1) if forgiving else -1)
            if code < 0 and factor.open and (len(factor.grouping) > 1 or _is_label(name)):
                code = index[name] = len(index)
            recode.append(code)
        codes = np.array([*recode, -1])[labels.codes]
        listed = ", ".join(factor.declared[:8]) + (", ..." if len(factor.declared) > 8 else "")
        wanted = f"a label of at most {MAX_LABEL_LENGTH} characters" if factor.open else f"one of its levels ({listed})"
        self._require(factor.column, codes >= 0, wanted)
        return cells.Labels(codes, list(index))

    def _combinations(self, columns: tuple[str, ...]) -> cells.Labels:
        """Labels such as `a:b`. A colon within a part is escaped, so that no two combinations share a label."""
        parts = [self.labelled(Factor(column, (), open=True)) for column in columns]
        usable = np.flatnonzero(self.usable)
        found, inverse = np.unique(np.column_stack([part.codes[usable] for part in parts]), axis=0, return_inverse=True)
        codes = np.full(self.count, -1)
        codes[usable] = inverse.ravel()
        escaped = [[name.replace("\\", "\\\\").replace(":", "\\:") for name in part.names] for part in parts]
        return cells.Labels(codes, [":".join(map(list.__getitem__, escaped, row)) for row in found.tolist()])

    def admit_levels(self, coding: Coding, labelled: list[cells.Labels], levels: Levels) -> tuple[Ints, Levels]:
        """Give new levels their codes in row order, so that the result does not depend on batching."""
        if not labelled:
            return np.zeros((self.count, 0), dtype=np.int64), levels
        codes = np.array([labels.codes for labels in labelled], dtype=np.int64).T
        pending = np.flatnonzero(self.usable & (codes >= [len(names) for names in levels]).any(axis=1))
        if not len(pending):
            return codes, levels
        known = [list(names) for names in levels]
        recode = [
            np.append(np.arange(len(names)), np.full(len(labels.names) + 1, -1))
            for names, labels in zip(known, labelled, strict=True)
        ]
        _, first, pattern_of = np.unique(codes[pending], axis=0, return_index=True, return_inverse=True)
        refused: dict[int, str] = {}
        for pattern in np.argsort(first).tolist():
            row = codes[pending[first[pattern]]]
            new = [recode[factor][code] < 0 for factor, code in enumerate(row)]
            if not any(new):
                continue
            if problem := coding.over_limit([len(names) + added for names, added in zip(known, new, strict=True)]):
                refused[pattern] = problem
                continue
            for factor in np.flatnonzero(new).tolist():
                recode[factor][row[factor]] = len(known[factor])
                known[factor].append(labelled[factor].names[row[factor]])
        if refused:
            patterns = np.full(self.count, -1)
            patterns[pending] = pattern_of.ravel()
            self.refuse(np.isin(patterns, list(refused)), lambda row: refused[int(patterns[row])])
        for factor, mapping in enumerate(recode):
            codes[:, factor] = mapping[codes[:, factor]]
        return codes, tuple(map(tuple, known))

    def numbers(self, column: str) -> Floats:
        if column not in self._numbers:
            values = self._numbers[column] = cells.to_numbers(self._columns[column])
            self._require(column, ~np.isnan(values), "a number (if the column is a factor, declare its levels)")
            self._require(column, np.abs(values) <= _LARGEST_VALUE, f"a number within ±{_LARGEST_VALUE:g}")
        return self._numbers[column]

    def days(self, column: str) -> Floats:
        values = cells.to_days(self._columns[column])
        self._require(column, ~np.isnan(values), "a date such as 2024-01-31 or 31 Jan 2024, with one meaning only")
        return values

    def equals(self, column: str, text: str) -> Flags:
        labels = self._labels(column)
        present = np.array([*(name == text or not cells.is_missing(name) for name in labels.names), False])
        self._require(column, present[labels.codes], "text")
        return np.asarray(np.array([*(name == text for name in labels.names), False])[labels.codes])

    def _labels(self, column: str) -> cells.Labels:
        if column not in self._labelled:
            self._labelled[column] = cells.to_labels(self._columns[column])
        return self._labelled[column]

    def _require(self, column: str, sound: Flags, wanted: str) -> None:
        def reason(row: int) -> str:
            value = cells.cell(self._columns[column], row)
            if cells.is_missing(value):
                return f"{column} is missing"
            return f"{column} is {cells.show(value)}, not {wanted}"

        self.refuse(~sound, reason)
