"""One sheet of an Excel workbook."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import openpyxl

from streambma.errors import InputError
from streambma.files.columns import CHUNK_CELLS, one_line, select, to_column
from streambma.files.decimals import Decimals, check_mark
from streambma.files.layout import SAMPLE_ROWS, Sample, find_layout
from streambma.files.source import Chunk, ReadOptions
from streambma.files.stream import ByteSource

Row = tuple[int, list[object]]


class XlsxSource:
    unit = "row"

    def __init__(self, stream: ByteSource, options: ReadOptions) -> None:
        self.label = stream.label
        self._stream = stream
        self._decimal = check_mark(options.decimal, self.label)
        sheet = options.sheet
        with self._open() as workbook:
            self._sheet = self._only_table(workbook) if sheet is None else self._named(workbook, sheet)
            sample = self._sample(workbook[self._sheet])
        self._layout = find_layout(sample, self.label, self.unit, may_shift=False)
        self.header = self._layout.header
        self.names = tuple(self.header.positions)

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        names = select(names, self.names, self.label)
        # Pasted and imported numbers are often stored as text, in the form they had at their source.
        decimals = Decimals(self, self._read, self._decimal, prefer_point=True)
        decimals.survey(next(self._read(self.names, SAMPLE_ROWS), None))
        yield from decimals.chunks(names)

    def _read(self, names: Sequence[str], size: int | None = None) -> Iterator[Chunk]:
        layout = self._layout
        positions = {name: layout.header.positions[name] for name in names}
        with self._open() as workbook:
            sheet = workbook[self._sheet]
            batches = self._batches(sheet, size or max(SAMPLE_ROWS, CHUNK_CELLS // layout.width))
            for batch, following in pairwise(chain(batches, [[]])):
                records = [
                    (n, _padded(cells, layout.width)[: layout.width]) for n, cells in batch if n > layout.header_place
                ]
                rows, unreadable = layout.check_rows(records, last=not following)
                columns = {name: to_column([row[i] for _, row in rows]) for name, i in positions.items()}
                places = np.array([place for place, _ in rows], np.int64)
                if rows or unreadable:
                    yield Chunk(columns, places, unreadable, None if following else 1.0)

    def _named(self, workbook: Any, wanted: str) -> str:
        titles: list[str] = [sheet.title for sheet in workbook.worksheets]
        for title in titles:
            if title.strip().casefold() == wanted.strip().casefold():
                return title
        if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
            return titles[int(wanted) - 1]
        raise InputError(f"{self.label}: there is no sheet {wanted!r}; give --sheet one of {_listed(titles)}")

    def _only_table(self, workbook: Any) -> str:
        """The one visible sheet with a table, passing over empty sheets and those with only notes."""
        samples = {s.title: self._sample(s) for s in workbook.worksheets if s.sheet_state == "visible"}
        titles: list[str] = [title for title, sample in samples.items() if _is_table(sample)]
        titles = titles or [title for title, sample in samples.items() if sample]
        if not titles:
            raise InputError(f"{self.label}: every visible sheet is empty; check the export, or set --sheet")
        if len(titles) > 1:
            raise InputError(f"{self.label}: the sheets {_listed(titles)} all hold data; pick one with --sheet")
        return titles[0]

    def _sample(self, sheet: Any) -> Sample:
        rows = next(self._batches(sheet, SAMPLE_ROWS), [])
        width = max((len(cells) for _, cells in rows), default=0)
        return [(n, ["" if c is None else str(c) for c in _padded(cells, width)]) for n, cells in rows]

    def _batches(self, sheet: Any, size: int) -> Iterator[list[Row]]:
        """The sheet's rows that are not empty, `size` at a time, each without its trailing empty cells."""
        sheet.reset_dimensions()  # Some writers declare too small a range, which would drop rows.
        trimmed = map(_trimmed, sheet.iter_rows(values_only=True))
        rows = ((place, cells) for place, cells in enumerate(trimmed, 1) if cells)
        while True:
            with self._explained():
                batch = list(islice(rows, size))
            if not batch:
                return
            yield batch

    @contextmanager
    def _open(self) -> Iterator[Any]:
        # Given a path, openpyxl would judge the file by its extension.
        with self._stream.open() as file:
            with self._explained():
                workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            yield workbook

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # About styles that saving would lose.
                yield
        except Exception as error:  # The zip, XML and cell readers have no common class for damaged data.
            raise InputError(
                f"{self.label}: not a whole .xlsx workbook ({one_line(error)}); "
                "save it again as .xlsx or CSV, or unpack it if it is a zip archive"
            ) from error


def _trimmed(cells: Sequence[object]) -> list[object]:
    row = list(cells)
    while row and row[-1] in (None, ""):
        row.pop()
    return row


def _padded(cells: list[object], width: int) -> list[object]:
    return cells + [None] * (width - len(cells))


def _is_table(sample: Sample) -> bool:
    return sum(sum(map(bool, cells)) > 1 for _, cells in sample) > 1


def _listed(titles: Sequence[str]) -> str:
    return ", ".join(map(repr, titles))
