"""Decimal commas and thousands separators, rewritten as plain numbers such as 1234.5."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streambma.errors import InputError
from streambma.files.source import Chunk, Source

_VOTING_ROWS = 2000
_GROUP_SPACES = " '\u00a0\u202f\u2009\u2019"
# The last byte of each separator. Searching a column's bytes for these is far cheaper than matching every cell.
_SEPARATOR_BYTES = [separator.encode()[-1:] for separator in "," + _GROUP_SPACES]


def _number_pattern(mark: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?:[{_GROUP_SPACES}]\d{{3}})+)"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return rf"^[-+]?(?:(?:\d+|{grouped}{lakhs})(?:[{mark}]\d+)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def check_mark(given: str | None, label: str) -> str | None:
    mark = {"point": ".", "comma": ","}.get(given or "", given)
    if mark not in (None, ".", ","):
        raise InputError(f"{label}: --decimal {given!r} cannot be used; give point or comma")
    return mark


class Decimals:
    """Decides each column's decimal mark, and rewrites its numbers with a point and no thousands separators.

    The mark comes from the `given` flag, or else from the column's own cells, or else from the other columns. `read`
    gives the named columns as they are written. `prefer_point` is for files in which 1.234 is taken to have a decimal
    point unless something contradicts that. `marks` has those that earlier rows have settled, and gets any new ones.
    """

    def __init__(
        self,
        source: Source,
        read: Callable[[Sequence[str]], Iterator[Chunk]],
        given: str | None,
        *,
        prefer_point: bool,
        marks: dict[str, str] | None = None,
    ) -> None:
        self._source = source
        self._read = read
        self._given = given
        self._prefer_point = prefer_point
        self._marks = {} if marks is None else marks
        self._votes = defaultdict(Counter, {name: Counter([mark]) for name, mark in self._marks.items()})
        self._text_columns: set[str] = set()
        self._has_points = False

    def survey(self, chunk: Chunk | None) -> None:
        """Look at the first rows of every column, so that the result does not depend on which columns are asked for."""
        for name, column in chunk.columns.items() if chunk else ():
            if not self._vote(name, _texts(column[:_VOTING_ROWS])):
                self._text_columns.add(name)

    def chunks(self, names: Sequence[str], written: Iterator[Chunk] | None = None) -> Iterator[Chunk]:
        """The named columns, of the whole file or of these chunks, with their numbers in plain form."""
        for chunk in written or self._read(names):
            columns = dict(chunk.columns)
            for name in names:
                column = columns[name]
                if isinstance(column, list):
                    texts = self._plain(name, _texts(column), chunk.places).to_pylist()
                    columns[name] = [old if new is None else new for old, new in zip(column, texts, strict=True)]
                elif pa.types.is_string(column.type):
                    columns[name] = self._plain(name, column, chunk.places)
            yield replace(chunk, columns=columns)

    def _plain(self, name: str, column: pa.Array, places: NDArray[np.int64]) -> pa.Array:
        if name in self._text_columns or column.null_count == len(column):
            return column
        mark = self._given or self._marks.get(name)
        data = column.buffers()[2].to_pybytes()
        if not any(byte in data for byte in _SEPARATOR_BYTES) and (mark == "." or b"." not in data):
            return column
        cells = pc.utf8_trim_whitespace(column)
        mark = mark or self._decide_mark(name, cells, places)
        digits = cells
        for separator in _GROUP_SPACES + ("," if mark == "." else "."):
            if separator.encode() in data:
                digits = pc.replace_substring(digits, separator, "")
        is_number = pc.match_substring_regex(cells, _NUMBER[mark])
        return pc.if_else(is_number, pc.replace_substring(digits, ",", "."), column)

    def _vote(self, name: str, column: pa.Array) -> bool:
        """Count the cells that are numbers under only one of the two marks.

        Returns False for a column that is mostly text.
        """
        cells = pc.utf8_trim_whitespace(column)
        cells = cells.filter(pc.match_substring_regex(cells, r"\d"))
        point, comma = (pc.match_substring_regex(cells, _NUMBER[mark]) for mark in ".,")
        if 2 * pc.or_(point, comma).true_count < len(cells):
            return False
        self._has_points |= pc.and_(point, pc.match_substring(cells, ".")).true_count > 0
        self._votes[name] += Counter(
            {".": pc.and_not(point, comma).true_count, ",": pc.and_not(comma, point).true_count}
        )
        return True

    def _decide_mark(self, name: str, cells: pa.Array, places: NDArray[np.int64]) -> str:
        if not self._votes[name]:
            self._vote(name, cells)
        if self._votes[name]:
            return self._marks.setdefault(name, self._votes[name].most_common(1)[0][0])
        row = pc.index(pc.match_substring_regex(cells, _AMBIGUOUS), True).as_py()
        if row < 0:
            return "."  # Either mark reads these cells alike, so nothing is settled yet.
        value = cells[row].as_py()
        mark = self._infer(name, value)
        if mark is None:
            # The cell that shows the mark may be far down, and reading ahead beats refusing the file.
            for chunk in self._read(self._source.names):
                for other, column in chunk.columns.items():
                    if other not in self._text_columns:
                        self._vote(other, _texts(column))
                if mark := self._infer(name, value):
                    break
        if mark is None:
            whole = value.replace(",", "").replace(".", "")
            raise InputError(
                f"{self._source.label}, {self._source.unit} {places[row]}: {value!r} in column {name!r} "
                f"may mean {value.replace(',', '.')} or {whole}; "
                "name the decimal mark with --decimal point or --decimal comma"
            )
        return self._marks.setdefault(name, mark)

    def _infer(self, name: str, value: str) -> str | None:
        marks = {column: votes.most_common(1)[0][0] for column, votes in self._votes.items() if votes}
        if name in marks:
            return marks[name]
        shown = set(marks.values())
        if self._prefer_point and "." in value:
            # A column of codes such as "1,2" must not turn 1.234 into 1234.
            return None if shown == {","} else "."
        if self._prefer_point and not shown and self._has_points:
            return "."
        return shown.pop() if len(shown) == 1 else None


def _texts(column: pa.Array | list[object]) -> pa.Array:
    """The cells that are text, with nulls for those that a workbook stores as numbers or dates."""
    if isinstance(column, list):
        return pa.array([cell if isinstance(cell, str) else None for cell in column], pa.string())
    return column if pa.types.is_string(column.type) else pa.nulls(len(column), pa.string())
