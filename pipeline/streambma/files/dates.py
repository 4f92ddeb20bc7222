"""Dates in files: whether a column puts the day or the month first, and dates that Python cannot represent.

One cell such as 01/02/2024 has two meanings, but a 31/01/2024 elsewhere in its column settles which.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streambma.files.pieces import Divisible, Piece
from streambma.files.source import Chunk, Source
from streambma.values.cells import Cells, is_text, to_labels, to_values
from streambma.values.dates import read_moment
from streambma.values.scalars import loosely

_DATE = re.compile(r"\s*([0-9]{1,2})[-/]([0-9]{1,2})[-/]([12][0-9]{3})((?:[ ,T].*)?)")
_SAMPLE_CELLS = 50
# A day inside Python's years 1 to 9999, so that no time zone can carry a moment out of them.
_SAFE_DAYS = np.datetime64("0001-01-02"), np.datetime64("9999-12-30")


class DatedSource:
    """Rewrites a column's dates year first, if the file shows whether it puts the day or the month first.

    Otherwise they are left as they are, and a formula that needs them as dates refuses them. The columns in
    `dates` are also rewritten by `date_format`: `send` needs that, since the worker never sees its flags.

    `reopen` opens the table anew, for a piece that has to look at all of it from another process.
    """

    def __init__(
        self, source: Divisible, reopen: Callable[[], Divisible], dates: Collection[str], date_format: str | None
    ) -> None:
        self._reopen, self.header, self._date_format = reopen, source.header, date_format
        self._source: Source = source
        self._whole: Divisible | None = source
        self._formatted = set(map(loosely, dates)) if date_format else set()
        self.label, self.unit, self.names, self.size = source.label, source.unit, source.names, source.size
        self._day_first: dict[str, bool | None] = {}

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        for chunk in self._source.chunks(names):
            yield replace(chunk, columns={name: self._read(name, cells) for name, cells in chunk.columns.items()})

    def split(self, size: int) -> Iterator[Piece]:
        """The pieces know the order of each column of dates that has been read so far."""
        for piece in (self._whole or self._reopen()).split(size):
            own = copy(self)
            own._source, own._whole = piece.source, None
            yield piece._replace(source=own)

    def _read(self, name: str, cells: Cells) -> Cells:
        cells = self._ordered(name, cells)
        if not self._formatted or loosely(name) not in self._formatted:
            return cells
        labels = to_labels(cells)
        moments = [*(read_moment(label, self._date_format) for label in labels.names), None]
        pairs = zip(map(moments.__getitem__, labels.codes.tolist()), to_values(cells), strict=True)
        return [moment.isoformat() if moment else value for moment, value in pairs]

    def _ordered(self, name: str, cells: Cells) -> Cells:
        if not isinstance(cells, list) and not is_text(cells.type):
            return cells
        if name not in self._day_first and _shows_dates(cells):
            self._day_first[name] = self._order(name)
        if (day_first := self._day_first.get(name)) is None:
            return cells
        if isinstance(cells, list):
            return [_year_first(cell, day_first) for cell in cells]
        encoded = cells.dictionary_encode()
        rewritten = [_year_first(cell, day_first) for cell in encoded.dictionary.to_pylist()]
        return pc.take(pa.array(rewritten, pa.string()), encoded.indices)

    def _order(self, name: str) -> bool | None:
        shown = set()
        for chunk in (self._whole or self._reopen()).chunks([name]):
            for found in filter(None, map(_DATE.fullmatch, to_labels(chunk.columns[name]).names)):
                first, second = int(found[1]), int(found[2])
                if 1 <= min(first, second) <= 12 < max(first, second) <= 31:
                    shown.add(first > second)
        return shown.pop() if len(shown) == 1 else None


def within_calendar(column: pa.Array) -> Cells:
    """A column of dates or timestamps, with those at or past the ends of Python's calendar as ISO text, in UTC.

    A formula reads the text 9999-12-31 as that date. It rejects the row of a later one, such as a database's infinity.
    """
    if not (pa.types.is_date(column.type) or pa.types.is_timestamp(column.type)):
        return column
    moments = column.to_numpy(zero_copy_only=False)
    days = moments.astype("datetime64[D]")
    extreme = (days < _SAFE_DAYS[0]) | (days > _SAFE_DAYS[1])
    if not extreme.any():
        return column
    cells = to_values(pc.if_else(extreme, pa.scalar(None, column.type), column))
    for row in np.flatnonzero(extreme):
        cells[row] = str(moments[row])
    return cells


def _shows_dates(cells: Cells) -> bool:
    sample = cells[:_SAMPLE_CELLS] if isinstance(cells, list) else cells[:_SAMPLE_CELLS].to_pylist()
    return any(isinstance(cell, str) and _DATE.fullmatch(cell) for cell in sample)


def _year_first(cell: object, day_first: bool) -> object:
    if not isinstance(cell, str) or not (found := _DATE.fullmatch(cell)):
        return cell
    day, month = (found[1], found[2]) if day_first else (found[2], found[1])
    return f"{found[3]}-{month:0>2}-{day:0>2}{found[4]}"
