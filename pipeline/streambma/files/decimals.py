"""Decimal commas and thousands separators, rewritten as plain numbers such as 1234.5."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streambma.errors import InputError
from streambma.files.source import Chunk

_VOTING_ROWS = 2000
_GAPS = " '\u00a0\u202f\u2009\u2019"
# Finding single bytes is far cheaper than matching every cell.
_TELLTALES = [separator.encode()[-1:] for separator in "," + _GAPS]


def _number_pattern(mark: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?:[{_GAPS}]\d{{3}})+)"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return rf"^[-+]?(?:(?:\d+|{grouped}{lakhs})(?:[{mark}]\d+)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


class Decimals:
    """Settles each column's decimal mark: by the flag, else by its own cells, else by the other columns'."""

    def __init__(
        self, label: str, given: str | None, delimiter: str, read: Callable[[], Iterator[Chunk]]
    ) -> None:
        self._given = {"point": ".", "comma": ","}.get(given or "", given)
        if self._given not in (None, ".", ","):
            raise InputError(f"{label}: --decimal {given!r} cannot be used; give '.' or ','")
        self._label = label
        self._comma_delimited = delimiter == ","
        self._read = read
        self._votes: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._marks: dict[str, str] = {}
        self._text_columns: set[str] = set()
        self._has_points = False

    def survey(self, chunk: Chunk) -> None:
        """Learn from the first rows of every column, so that the columns asked for make no difference."""
        for name, column in chunk.columns.items():
            self._vote(name, column[:_VOTING_ROWS])

    def plain(self, name: str, column: pa.Array, places: NDArray[np.int64]) -> pa.Array:
        """The column with its numbers in plain form. Other cells stay as they are."""
        if name in self._text_columns or not len(column):
            return column
        mark = self._given or self._marks.get(name)
        data = column.buffers()[2].to_pybytes()
        if not any(byte in data for byte in _TELLTALES) and (mark == "." or b"." not in data):
            return column
        cells = pc.utf8_trim_whitespace(column)
        mark = mark or self._settle(name, cells, places)
        digits = cells
        for separator in _GAPS + ("," if mark == "." else "."):
            if separator.encode() in data:
                digits = pc.replace_substring(digits, separator, "")
        is_number = pc.match_substring_regex(cells, _NUMBER[mark])
        return pc.if_else(is_number, pc.replace_substring(digits, ",", "."), column)

    def _vote(self, name: str, column: pa.Array) -> None:
        """Count the cells that are numbers under one mark only."""
        cells = pc.utf8_trim_whitespace(column)
        cells = cells.filter(pc.match_substring_regex(cells, r"\d"))
        point, comma = (pc.match_substring_regex(cells, _NUMBER[mark]) for mark in ".,")
        if 2 * pc.or_(point, comma).true_count < len(cells):
            self._text_columns.add(name)
            return
        self._text_columns.discard(name)
        self._has_points |= pc.and_(point, pc.match_substring(cells, ".")).true_count > 0
        self._votes[name] += Counter(
            {".": pc.and_not(point, comma).true_count, ",": pc.and_not(comma, point).true_count}
        )

    def _settle(self, name: str, cells: pa.Array, places: NDArray[np.int64]) -> str:
        if not self._votes[name]:
            self._vote(name, cells)
            self._text_columns.discard(name)  # One odd chunk must not stop later ones being rewritten.
        if self._votes[name]:
            return self._marks.setdefault(name, self._votes[name].most_common(1)[0][0])
        row = pc.index(pc.match_substring_regex(cells, _AMBIGUOUS), True).as_py()
        if row < 0:
            return "."  # Either mark reads these cells alike, so nothing is settled yet.
        value = cells[row].as_py()
        mark = self._infer(name, value)
        if mark is None:
            # The cell that shows the mark may be far down, and reading ahead beats refusing the file.
            for chunk in self._read():
                for other, column in chunk.columns.items():
                    if other not in self._text_columns:
                        self._vote(other, column)
                        self._text_columns.discard(other)
                if mark := self._infer(name, value):
                    break
        if mark is None:
            whole = value.replace(",", "").replace(".", "")
            raise InputError(
                f"{self._label}, line {places[row]}: {value!r} in column {name!r} may mean "
                f"{value.replace(',', '.')} or {whole}; name the decimal mark with --decimal . or --decimal ,"
            )
        return self._marks.setdefault(name, mark)

    def _infer(self, name: str, value: str) -> str | None:
        marks = {column: votes.most_common(1)[0][0] for column, votes in self._votes.items() if votes}
        if name in marks:
            return marks[name]
        shown = set(marks.values())
        if self._comma_delimited and "." in value:
            # Points are the rule here, and a column of codes such as "1,2" must not turn 1.234 into 1234.
            return None if shown == {","} else "."
        if self._comma_delimited and not shown and self._has_points:
            return "."
        return shown.pop() if len(shown) == 1 else None
