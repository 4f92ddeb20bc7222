"""Value labels: which labelled columns are factors, and their levels in the order of their codes.

Labels alone do not show that a column is a factor. Sex has a label for each code, but a count of days may have
only 88 = "None" and 99 = "Refused". So the decision rests on the values that the file holds.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streambma.values.levels import levels_of
from streambma.values.scalars import is_missing, to_label

Code = float | str


class ValueLabels:
    """One column's labels, without those of the codes that the file declares missing."""

    def __init__(
        self, pairs: Iterable[tuple[Any, str]], missing: Sequence[Mapping[str, Any]], *, is_text: bool
    ) -> None:
        # In a column of numbers, a letter as a code stands for a missing value such as Stata's .a.
        self.labels: dict[Code, str] = {
            code: label.strip()
            for code, label in pairs
            if code is not None and isinstance(code, str) == is_text and label.strip() and not _within(code, missing)
        }
        self._seen: set[Code] = set()

    def observe(self, codes: pa.Array) -> None:
        """Take note of the distinct values in a part of the column."""
        self._seen.update(code for code in pc.unique(codes).to_pylist() if code not in (None, ""))

    @property
    def surely_numbers(self) -> bool:
        """Whether so many values have no label that no further rows could make the column a factor."""
        return len(self._seen - self.labels.keys()) >= len(self.labels)

    @property
    def is_factor(self) -> bool:
        """Whether more than half of the distinct values seen have a label. An empty column with labels is one too."""
        return 2 * len(self._seen & self.labels.keys()) > len(self._seen) or not self._seen

    @property
    def labelled_values(self) -> dict[Code, str]:
        """The labels of the values that were seen."""
        return {code: self.labels[code] for code in sorted(self._seen & self.labels.keys())}

    @property
    def levels(self) -> tuple[str, ...]:
        names = map(self._name, sorted(self._seen | self.labels.keys()))
        return levels_of(name for name in names if not is_missing(name))

    def apply(self, codes: pa.Array) -> pa.Array:
        """Each code's label. A code without one stands for itself."""
        encoded = codes.dictionary_encode()
        return pa.array(list(map(self._name, encoded.dictionary.to_pylist())), pa.string()).take(encoded.indices)

    def _name(self, code: Code) -> str | None:
        return self.labels.get(code) or to_label(code)


def _within(code: Any, ranges: Sequence[Mapping[str, Any]]) -> bool:
    """SPSS declares missing values as ranges. An end of None is its LOWEST or HIGHEST."""
    ends = [(code if own["lo"] is None else own["lo"], code if own["hi"] is None else own["hi"]) for own in ranges]
    return any(isinstance(low, str) == isinstance(code, str) and low <= code <= high for low, high in ends)
