"""CSV and TSV files. Arrow parses each block that is clean, and the others are split record by record."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from streambma.files.columns import select
from streambma.files.decimals import Decimals, check_mark
from streambma.files.dialect import find_dialect
from streambma.files.layout import FOOTER_ROWS, TOTAL
from streambma.files.pieces import Piece, Seam, Stretch
from streambma.files.records import split_records
from streambma.files.source import Chunk, ReadOptions
from streambma.files.stream import ByteSource
from streambma.files.text import TextBlock, count_lines, find_stretches, read_blocks

_SURVEY_BYTES = 1 << 18
_PART_BYTES = 1 << 16
_MOST_LINES_A_RECORD = 50


class DelimitedSource:
    unit = "line"
    _stretch: Stretch | None = None

    def __init__(self, stream: ByteSource, encoding: str, options: ReadOptions) -> None:
        self.label, self.size = stream.label, stream.size
        self._stream = stream
        self._encoding = encoding
        self._decimal = check_mark(options.decimal, self.label)
        self._delimiter, self._layout = find_dialect(stream, encoding, options.delimiter)
        if self._delimiter >= "@":
            # In some encodings such a byte may be half of a character.
            stream.lenient = False
        self.header = self._layout.header
        self.names = tuple(self.header.positions)

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        names = select(names, self.names, self.label)
        stretch = self._stretch or Stretch(0, None, Seam())
        marks = stretch.seam.marks
        decimals = Decimals(self, self._read, self._decimal, prefer_point=self._delimiter == ",", marks=marks)
        decimals.survey(next(self._read(self.names, _SURVEY_BYTES), None))
        yield from decimals.chunks(names, self._read(names, stretch=stretch))

    def split(self, size: int) -> Iterator[Piece]:
        above = max(self._layout.header_place, self._layout.units_place)
        for stretch, length in find_stretches(self._stream, self._encoding, size, above, self._begins_record):
            piece = copy(self)
            piece._stretch = stretch
            yield Piece(piece, length, stretch)

    def _begins_record(self, lines: list[bytes]) -> bool:
        """A line inside a quoted cell seldom begins a row of the usual width whose quotes are in pairs."""
        text = ""
        for line in lines[:_MOST_LINES_A_RECORD]:
            text += line.decode(self._encoding, "replace").rstrip("\r") + "\n"
            if not text.count('"') % 2:
                records, unreadable, _ = split_records(text, 1, self._delimiter, last=True)
                return not unreadable and [len(cells) for _, cells in records] == [self._layout.width]
        return False

    def _read(self, names: Sequence[str], size: int | None = None, stretch: Stretch | None = None) -> Iterator[Chunk]:
        """The cells as they are written."""
        seam = stretch.seam if stretch else Seam()
        for block in read_blocks(self._stream, self._encoding, size, stretch):
            if chunk := self._parse_clean(_prefixed(seam.open_record, block), names):
                seam.open_record = b""
            else:
                chunk, seam.open_record = self._parse_in_parts(seam.open_record, block, names)
            if len(chunk.places) or chunk.unreadable:
                yield chunk

    def _parse_in_parts(self, rest: bytes, block: TextBlock, names: Sequence[str]) -> tuple[Chunk, bytes]:
        """Parse a block that Arrow refused in smaller parts, so that only those with a bad line take the slow path.

        `rest` is the start of a quoted record that the previous block left open. The one that this block leaves is
        returned.
        """
        chunks = []
        for part in _parts(block):
            part, rest = _prefixed(rest, part), b""
            chunk = self._parse_clean(part, names)
            if chunk is None:
                chunk, rest = self._parse_by_record(part, names)
            chunks.append(chunk)
        columns = {name: pa.concat_arrays([chunk.columns[name] for chunk in chunks]) for name in names}
        places = np.concatenate([chunk.places for chunk in chunks])
        unreadable = [entry for chunk in chunks for entry in chunk.unreadable]
        return Chunk(columns, places, unreadable, block.progress), rest

    def _parse_by_record(self, block: TextBlock, names: Sequence[str]) -> tuple[Chunk, bytes]:
        layout = self._layout
        split = split_records(block.data.decode(), block.first_line, self._delimiter, last=block.last)
        records = [record for record in split.records if record[0] > layout.header_place]
        rows, misfits = layout.check_rows(records, last=block.last)
        unreadable = sorted(entry for entry in split.unreadable + misfits if entry[0] > layout.header_place)
        positions = {name: layout.header.positions[name] for name in names}
        columns = {name: pa.array([row[i] for _, row in rows], pa.string()) for name, i in positions.items()}
        places = np.array([place for place, _ in rows], np.int64)
        return Chunk(columns, places, unreadable, block.progress), split.rest.encode()

    def _parse_clean(self, block: TextBlock, names: Sequence[str]) -> Chunk | None:
        """The block's rows if each line is one record of the usual width, else None."""
        data, first_line = block.data, block.first_line
        if first_line <= self._layout.units_place:
            return None
        if first_line <= self._layout.header_place:
            *above, data = data.split(b"\n", self._layout.header_place - first_line + 1)
            if not above or above[-1].count(b'"') % 2:
                return None
            first_line += len(above)
        if not data or self._misleads_arrow(data, block.last):
            return None
        positions = [self._layout.header.positions[name] for name in names]
        wanted = [str(i) for i in [*positions, *self._layout.spacers]] or ["0"]
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(
                    column_names=[str(i) for i in range(self._layout.width)],
                    block_size=len(data) + 1,
                    use_threads=False,
                ),
                csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != count_lines(data) or not all(_is_empty(table[str(i)]).all() for i in self._layout.spacers):
            return None
        places = np.arange(first_line, first_line + len(table), dtype=np.int64)
        if (blank := self._blank_rows(table, data)).any():
            table, places = table.filter(~blank), places[~blank]
        columns = {name: _single(table[str(i)]) for name, i in zip(names, positions, strict=True)}
        return Chunk(columns, places, [], block.progress)

    def _misleads_arrow(self, data: bytes, last: bool) -> bool:
        """Whether Arrow could accept these lines and yet read them differently from `split_records`."""
        if self._delimiter == " " or b"\0" in data:
            return True
        tail = data[-(1 << 16) :].decode(errors="ignore").rstrip().split("\n")[-FOOTER_ROWS:]
        if last and any(TOTAL.search(line) or line.startswith(("```", "\x1a")) for line in tail):
            return True
        if b'"' not in data:
            return False
        # Arrow keeps the quotes of a cell that starts with a space, and closes one left open at the end.
        final = data[data.rfind(b"\n", 0, -1) + 1 :].decode()
        return _has_spaced_quote(data, self._delimiter) or bool(
            split_records(final, 1, self._delimiter, last=True).unreadable
        )

    def _blank_rows(self, table: pa.Table, data: bytes) -> NDArray[np.bool_]:
        blank = np.ones(len(table), bool)
        for column in table.itercolumns():
            blank &= _is_empty(column)
            if not blank.any():
                return blank
        # A row with a value in a column that was not asked for is a record all the same.
        lines = data.split(b"\n")
        for row in np.flatnonzero(blank):
            blank[row] = not lines[row].decode().replace(self._delimiter, "").replace('"', "").strip()
        return blank


def _prefixed(rest: bytes, block: TextBlock) -> TextBlock:
    return block._replace(data=rest + block.data, first_line=block.first_line - count_lines(rest))


def _parts(block: TextBlock) -> Iterator[TextBlock]:
    start, line = 0, block.first_line
    while len(block.data) - start > 2 * _PART_BYTES:
        end = block.data.index(b"\n", start + _PART_BYTES) + 1
        yield TextBlock(block.data[start:end], line, block.progress, last=False)
        start, line = end, line + block.data.count(b"\n", start, end)
    yield block._replace(data=block.data[start:], first_line=line)


def _has_spaced_quote(data: bytes, delimiter: str) -> bool:
    if b" " not in data:
        return False
    codes = np.frombuffer(b"\n" + data, np.uint8)
    before = codes[np.flatnonzero((codes[1:-1] == ord(" ")) & (codes[2:] == ord('"')))]
    return bool(np.isin(before, list(f"{delimiter} \n".encode())).any())


def _is_empty(column: pa.ChunkedArray) -> NDArray[np.bool_]:
    return np.asarray(pc.or_(pc.equal(pc.binary_length(column), 0), pc.utf8_is_space(column)))


def _single(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
