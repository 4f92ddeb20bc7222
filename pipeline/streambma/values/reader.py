"""Read one batch's columns, and keep every cause for which a row cannot be used."""

from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple, TypeVar

import numpy as np

from streambma.arrays import Flags, Floats
from streambma.values import cells
from streambma.values.dates import read_moment, read_time
from streambma.values.faults import Cause, Fault
from streambma.values.levels import level_of

# Cross-products of interactions of such values still fit in a float.
LARGEST_VALUE = 1e30
_A_DATE = "a date such as 2024-01-31 or 31 Jan 2024, with one meaning only (for others set date_format, such as dmy)"
_Values = TypeVar("_Values")


class Refusal(NamedTuple):
    """The arguments of a call of `ColumnReader.refuse` that has been put off."""

    faulty: Flags
    column: str
    kind: str
    reason: Callable[[int], str]


class ColumnReader:
    """Converts one batch's columns on demand, and records which rows are rejected and why.

    A cell of the wrong type rejects its row as soon as it is read. A missing cell only gives NaN, and rejects its row
    if the caller then calls `require`. `usable` flags the rows that have not been rejected. `unusable` gives the
    reasons for rows that were rejected before this reader saw them.
    """

    def __init__(
        self, columns: cells.Columns, unusable: Mapping[int, str] | None = None, date_format: str | None = None
    ) -> None:
        self.columns, self.date_format = columns, date_format
        self.count = len(columns.batch if isinstance(columns, cells.ArrowColumns) else next(iter(columns.values())))
        self.reasons = dict(unusable or {})
        self.usable = np.ones(self.count, dtype=np.bool_)
        # The cells of an unreadable record are only placeholders.
        self._unreadable = [row for row, reason in self.reasons.items() if not isinstance(reason, Fault)]
        if unusable:
            self.usable[list(unusable)] = False
        self._causes: list[tuple[Cause, Flags]] = []
        self._blamed: dict[str, Flags] = {}
        self._numbers: dict[str, Floats] = {}
        self._labels: dict[str, cells.Labels] = {}
        self._absent: dict[str, Flags] = {}
        self._postponed: list[Refusal] | None = None

    def refuse(self, faulty: Flags, column: str, kind: str, reason: Callable[[int], str]) -> None:
        """Reject the `faulty` rows. `kind` is a key of `faults.CAUSES`, and `reason` gives the message for a row.

        Within a row, each column is counted once, for the first thing found wrong with it.
        """
        if not faulty.any():
            return
        if self._postponed is not None:
            self._postponed.append(Refusal(faulty, column, kind, reason))
            return
        faulty = faulty & ~self.blamed([column])
        faulty[self._unreadable] = False
        self._blamed[column] = self.blamed([column]) | faulty
        self._causes.append((Cause(column, kind), faulty))
        self.reasons.update((row, reason(row)) for row in np.flatnonzero(faulty & self.usable).tolist())
        self.usable &= ~faulty

    def attempt(self, read: Callable[["ColumnReader"], _Values]) -> tuple[_Values, list[Refusal]]:
        """Call `read`, but return the refusals that it makes instead of rejecting those rows.

        A branch of `ifelse` is read this way, since a bad cell matters only in the rows that take that branch.
        """
        outer, self._postponed = self._postponed, []
        try:
            return read(self), self._postponed
        finally:
            self._postponed = outer

    def refuse_where(self, refusals: list[Refusal], rows: Flags) -> None:
        """Carry out refusals from `attempt`, in these rows only."""
        for faulty, column, kind, reason in refusals:
            self.refuse(faulty & rows, column, kind, reason)

    def blamed(self, columns: Sequence[str]) -> Flags:
        """Flags the rows that have already been rejected because of one of these columns."""
        found = np.zeros(self.count, dtype=np.bool_)
        for column in self._blamed.keys() & columns:
            found |= self._blamed[column]
        return found

    def refuse_cells(self, faulty: Flags, column: str, kind: str, wanted: str) -> None:
        """Reject the `faulty` rows as "`column` is ..., not `wanted`", except those whose cell is merely missing."""
        if faulty.any():
            own = self.columns[column]
            self.refuse(
                faulty & ~self.absent(column),
                column,
                kind,
                lambda row: f"{column} is {cells.show(cells.cell(own, row))}, not {wanted}",
            )

    def require(self, lacking: Flags, columns: Sequence[str]) -> Flags:
        """Of the rows that are `lacking` a value, reject those in which one of these columns is missing.

        Returns the rows that lack a value for some other reason, such as the log of 0, for the caller to reject.
        """
        if not lacking.any():
            return lacking
        for column in columns:
            reason = f"{column} is missing"
            self.refuse(lacking & self.absent(column), column, "missing", lambda _, reason=reason: reason)  # type: ignore[misc]
        return lacking & ~self.blamed(columns)

    def faults(self) -> dict[int, str]:
        """The reason for each rejected row, by row number, in row order."""
        causes: dict[int, list[Cause]] = {}
        for cause, rows in self._causes:
            for row in np.flatnonzero(rows).tolist():
                causes.setdefault(row, list(getattr(self.reasons[row], "causes", ()))).append(cause)
        return {
            row: Fault(reason, *dict.fromkeys(causes[row])) if row in causes else reason
            for row, reason in sorted(self.reasons.items())
        }

    def absent(self, column: str) -> Flags:
        """Flags the rows in which this column is missing."""
        if column not in self._absent:
            self._absent[column] = cells.absent(self.columns[column])
        return self._absent[column]

    def numbers(self, column: str) -> Floats:
        """The column as numbers. A cell that is not a number gives NaN and, unless it is missing, rejects its row."""
        if column not in self._numbers:
            self._numbers[column] = cells.to_operands(self.columns[column])
        return self.checked(column, self._numbers[column])

    def checked(self, column: str, values: Floats) -> Floats:
        """Reject the rows in which `values`, read from this column, are invalid or too large, and make those NaN."""
        if (sound := np.abs(values) <= LARGEST_VALUE).all():
            return values
        wanted = "a number (if the column is a factor, declare its levels)"
        self.refuse_cells(np.isnan(values), column, "invalid", wanted)
        self.refuse_cells(~sound, column, "out_of_range", f"a number within ±{LARGEST_VALUE:g}")
        return np.where(sound, values, np.nan)

    def days(self, column: str, date_format: str | None = None) -> Floats:
        """The column as days since 1970. A cell that is neither a date nor missing rejects its row."""
        values = cells.to_days(self.columns[column], date_format or self.date_format)
        self.refuse_cells(np.isnan(values), column, "invalid", _A_DATE)
        return values

    def moments(
        self, column: str, date_format: str | None, *, time_of_day: bool
    ) -> tuple[cells.Labels, dict[str, datetime]]:
        """The column's labels, and the date and time that each spells. A `time_of_day` needs no date."""
        labels, parse = self.labels(column), read_time if time_of_day else read_moment
        found = {name: moment for name in labels.names if (moment := parse(name, date_format or self.date_format))}
        labels = labels.renamed(lambda name: name if name in found else None)
        self.refuse_cells(labels.codes < 0, column, "invalid", "a time such as 17:58, or " * time_of_day + _A_DATE)
        return labels, found

    def spelled(self, column: str) -> cells.Labels:
        """The column's labels exactly as written: text such as NA is still a label here."""
        if column not in self._labels:
            self._labels[column] = cells.to_labels(self.columns[column])
        return self._labels[column]

    def labels(self, column: str, listed: Collection[str] = ()) -> cells.Labels:
        """The column's labels, with text such as NA made missing unless it is `listed` as a real level."""
        labels = self.spelled(column)
        self.refuse_cells(labels.codes < 0, column, "invalid", "text")
        return labels.renamed(lambda name: name if name in listed or not cells.is_missing(name) else None)

    def same(self, first: str, second: str) -> Floats:
        """Compare two columns: 1 where they are equal, and otherwise 0. A number beside a word rejects its row."""
        numbers = [cells.to_operands(self.columns[column]) for column in (first, second)]
        words = np.isnan(numbers)
        if not words.any():
            return np.asarray(1.0 * (numbers[0] == numbers[1]))
        index: dict[str, int] = {}
        codes = [
            self.labels(column).numbers(lambda label: index.setdefault(level_of(label), len(index)))
            for column in (first, second)
        ]
        for column, other, is_word in ((first, second, words[0] & ~words[1]), (second, first, words[1] & ~words[0])):
            self.refuse_cells(is_word, column, "invalid", f"a number, as {other} is, which it is compared with")
        same = np.where(words[0], codes[0] == codes[1], numbers[0] == numbers[1])
        return np.where(np.isnan(codes).any(axis=0) | (words[0] != words[1]), np.nan, same)
