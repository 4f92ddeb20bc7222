"""Tell factors from numbers by looking at data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from difflib import get_close_matches
from itertools import filterfalse

import numpy as np
import pyarrow as pa

from streambma.data.coding import MAX_LEVELS
from streambma.errors import InputError
from streambma.values import cells
from streambma.values.dates import read_duration, read_moment, read_time
from streambma.values.levels import is_boolean, level_of
from streambma.values.scalars import loosely, truth

# Enough rows to tell what a column holds.
_SAMPLE_ROWS = 20_000
_BULK_ROWS = 1000
# A factor may have a few levels such as 5 mg or 2024-01-01. A column with more is a quantity.
_FEW_QUANTITIES = 12
_FORMATTED_NUMBER = re.compile(r"[-−+(<>≤≥~$€£¥₹ ]{0,4}[0-9][0-9.,' ]{0,30}(?:[-)%$€£¥₹]{1,2}|[^\W\d][^\d]{0,5})?")
_BARE_DATE = re.compile(r"[0-9]{1,2}[-/.](?:[0-9]{1,2}|[A-Za-z]{3})[-/.][0-9]{2,4}\b.*")


@dataclass
class Profile:
    """What a column has held so far: how many `numbers` and `words`, and the count of each of its `labels`.

    Counting labels stops once there are too many for a factor or, unless the profile is `thorough`, once the column is
    clearly numeric. `categories` are set if the column's type is categorical; they are empty if their order is
    arbitrary.
    """

    thorough: bool = False
    categories: tuple[str, ...] | None = None
    numbers: int = 0
    words: int = 0
    labels: Counter[str] = field(default_factory=Counter)
    durations: bool = False
    _first_cells: cells.Cells = field(default_factory=list, repr=False)

    @property
    def example(self) -> float | None:
        """The middle number of the first batch that had any values, to show in a message."""
        numbers = cells.to_numbers(self._first_cells)
        numbers = np.sort(numbers[np.isfinite(numbers)])
        return float(numbers[len(numbers) // 2]) if len(numbers) else None

    @property
    def levels(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for label, count in self.labels.items():
            counts[level_of(label)] += count
        return counts

    @property
    def is_boolean(self) -> bool:
        return self.is_text and 2 * sum(count for label, count in self.labels.items() if is_boolean(label)) > self.words

    @property
    def holds_times(self) -> bool:
        labels = self.labels
        return any(
            _BARE_DATE.fullmatch(text) or read_moment(text) or read_duration(text) is not None for text in labels
        )

    @property
    def time_of_day_example(self) -> str | None:
        """One of the column's values, if most of its labels are times of day, such as 17:58."""
        times = [label for label in self.labels if read_time(label) and not read_moment(label)]
        return times[0] if len(times) > 0.8 * len(self.labels) else None

    @property
    def duration_example(self) -> str | None:
        """One of the column's values, if its type is a duration or most of its labels are durations."""
        # A bare 08:00:00 may be a time of day, which makes a factor.
        alike = [label for label in self.labels if "d" in label.lower() and read_duration(label) is not None]
        return alike[0] if alike and self.durations else self._example(alike)

    @property
    def empty(self) -> bool:
        return not self.numbers and not self.words

    @property
    def is_text(self) -> bool:
        """Whether most cells are words. A few words among numbers are bad cells, and do not make a factor."""
        return self.words > self.numbers

    @property
    def is_yes_no(self) -> bool:
        words = Counter({label: count for label, count in self.labels.items() if truth(label) is not None})
        return words.total() > 0.9 * self.labels.total()

    @property
    def yes_no_levels(self) -> tuple[str, str] | None:
        """The commonest spellings of no and of yes, if the column holds only those, in more than two spellings."""
        meanings = {truth(label): label for label, _ in reversed(self.levels.most_common())}
        if set(meanings) != {0, 1} or len(self.levels) == 2:
            return None
        # Codes such as F, N and T may well be three things.
        letters = {loosely(label) for label in self.labels}
        return None if len(letters) > 2 and max(map(len, letters)) == 1 else (meanings[0], meanings[1])

    @property
    def date_example(self) -> str | None:
        """One of the column's values, if most of its labels are dates."""
        return self._example([label for label in self.labels if _BARE_DATE.fullmatch(label) or read_moment(label)])

    @property
    def formatted_number_example(self) -> str | None:
        """A value that is not a plain number, if most labels are numbers with formatting, such as (5) or 5%."""
        alike = [label for label in self.labels if _FORMATTED_NUMBER.fullmatch(label)]
        words = (label for label, _ in self.labels.most_common() if np.isnan(cells.to_number(label)))
        return self._example(alike) and next(words, None)

    def _example(self, alike: list[str]) -> str | None:
        return alike[0] if len(alike) > max(_FEW_QUANTITIES, 0.8 * len(self.labels)) else None

    @property
    def too_many_levels(self) -> bool:
        return len(self.labels) > MAX_LEVELS

    def add(self, column: cells.Cells) -> None:
        if self.empty:
            self._first_cells = column
        if isinstance(column, list):
            self.durations |= any(isinstance(value, timedelta) for value in cells.to_values(column[:_FEW_QUANTITIES]))
        elif cells.is_numeric(column.type) and not self.thorough:
            # The first rows are enough to show that it is numeric, unless they are all missing.
            self.numbers += _count_numbers(column[:_SAMPLE_ROWS]) or _count_numbers(column)
            return
        else:
            self.durations |= pa.types.is_duration(column.type)
        if self.thorough or self.categories is not None:
            self._count(column)
            return
        if not self.is_text:
            if self.numbers > _SAMPLE_ROWS / 2:
                return
            # Counting labels one by one is slow, and pointless for a column that is plainly numbers.
            if not isinstance(column, list) and cells.is_text(column.type) and len(column) > _BULK_ROWS:
                found = _count_numbers(column[:_SAMPLE_ROWS])
                if found > 0.99 * min(len(column), _SAMPLE_ROWS):
                    self.numbers += found
                    return
            self._count(column[:_SAMPLE_ROWS])
            column = column[_SAMPLE_ROWS:]
        if len(column) and (self.is_text or self.empty) and not self.too_many_levels:
            self._count(column)

    def _count(self, column: cells.Cells) -> None:
        labels = cells.to_labels(column)
        counts = np.bincount(labels.codes[labels.codes >= 0], minlength=len(labels.names)).tolist()
        numeric = ~np.isnan(cells.to_numbers(pa.array(labels.names, pa.string())))
        for name, count, number in zip(labels.names, counts, numeric.tolist(), strict=True):
            if cells.is_missing(name):
                continue
            if number:
                self.numbers += count
            else:
                self.words += count
            if name in self.labels or not self.too_many_levels:
                self.labels[name] += count


def _count_numbers(column: cells.Cells) -> int:
    return int(np.isfinite(cells.to_numbers(column)).sum())


def match_columns(wanted: Sequence[str], available: Sequence[str], place: str) -> dict[str, str]:
    """Map each wanted column to its name in the data, or raise InputError.

    A name may differ in case or spacing, if only one column matches that way.
    """
    matches = dict(zip(wanted, wanted, strict=True))
    for name in filterfalse(set(available).__contains__, wanted):
        similar = [other for other in available if loosely(other) == loosely(name) and other not in wanted]
        if len(similar) != 1:
            close = similar or get_close_matches(name, available, 1)
            listed = ", ".join(map(repr, available[:12])) + (", ..." if len(available) > 12 else "")
            hint = f"did you mean {close[0]!r}?" if close else f"it has {listed}"
            if not all(map(str.isprintable, available)):
                hint += " (some of its names are not readable text; if it is a file, name its encoding with --encoding)"
            raise InputError(f"{place} has no column {name!r}; {hint}")
        matches[name] = similar[0]
    return matches
