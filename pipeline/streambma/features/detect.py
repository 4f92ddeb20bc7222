"""Tell factors from numbers by looking at data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np
import pyarrow as pa

from streambma.errors import InputError
from streambma.features import cells
from streambma.features.coding import MAX_LEVELS

# Enough rows to tell what a column holds.
_SAMPLE_ROWS = 20_000


@dataclass
class Profile:
    """What a column has held so far. `labels` counts its values, until there are too many for a factor."""

    numbers: int = 0
    words: int = 0
    labels: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, column: cells.Cells) -> "Profile":
        profile = cls()
        profile.add(column)
        return profile

    @property
    def empty(self) -> bool:
        return not self.numbers and not self.words

    @property
    def is_text(self) -> bool:
        """By majority, so that a stray word among numbers is a bad cell and not a level."""
        return self.words > self.numbers

    @property
    def is_yes_no(self) -> bool:
        words = Counter({label: count for label, count in self.labels.items() if label.lower() in cells.TRUTH})
        return words.total() > 0.9 * self.labels.total()

    @property
    def too_many_levels(self) -> bool:
        return len(self.labels) > MAX_LEVELS

    def add(self, column: cells.Cells) -> None:
        if not isinstance(column, list) and (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
            self.numbers += int(np.isfinite(cells.to_numbers(column)).sum())
            return
        if not self.is_text:
            if self.numbers > _SAMPLE_ROWS / 2:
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


def match_columns(wanted: Sequence[str], available: Sequence[str], place: str) -> dict[str, str]:
    """Each wanted column's name in the data. Case and spacing may differ where that leaves no doubt."""
    matches = {}
    for name in wanted:
        if name in available:
            matches[name] = name
            continue
        similar = [other for other in available if cells.loosely(other) == cells.loosely(name) and other not in wanted]
        if len(similar) != 1:
            close = similar or get_close_matches(name, available, 1)
            listed = ", ".join(map(repr, available[:12])) + (", ..." if len(available) > 12 else "")
            hint = f"did you mean {close[0]!r}?" if close else f"it has {listed}"
            raise InputError(f"{place} has no column {name!r}; {hint}")
        matches[name] = similar[0]
    return matches
