"""Parquet files."""

import json
import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from datetime import timedelta
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streambma.errors import InputError
from streambma.files.columns import index_names, one_line, select
from streambma.files.dates import within_calendar
from streambma.files.decimals import Decimals, check_mark
from streambma.files.pieces import Piece
from streambma.files.source import Chunk, ReadOptions
from streambma.files.stream import ByteSource
from streambma.values.categories import ordered_by_user, schema_categories
from streambma.values.cells import Cells

_CHUNK_CELLS = 1_000_000
# A file's own size says little of the work, since a column may compress to almost nothing.
_BYTES_A_CELL = 8
_PERIOD_UNITS = {"Y-DEC": "Y", "A-DEC": "Y", "M": "M", "D": "D"}
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


class ParquetSource:
    unit = "row"

    def __init__(self, stream: ByteSource, options: ReadOptions) -> None:
        self.label = stream.label
        self._stream = stream
        self._decimal = check_mark(options.decimal, self.label)
        with self._open() as file:
            stored, typed = file.schema_arrow.names, schema_categories(file.schema_arrow)
            kept = ((i, name) for i, name in enumerate(stored) if not _PANDAS_INDEX.fullmatch(name))
            self.header = index_names(kept, self.label)
            self._stored = {name: stored[i] for name, i in self.header.positions.items()}
            nested = {field.name for field in file.schema_arrow if pa.types.is_nested(field.type)}
            self.header.nested = {name for name, key in self._stored.items() if key in nested}
            self._intervals = {column.path for column in file.schema if column.converted_type == "INTERVAL"}
            for name, key in self._stored.items():
                if key in typed and name not in self.header.refusals:
                    levels = typed[key]
                    for batch in islice(file.iter_batches(1024, columns=[key]), levels is None):
                        levels = ordered_by_user(batch.column(0))
                    self.header.categories[name] = levels or ()
            groups = range(file.num_row_groups)
            # The row groups to read, each with its number of rows; and how many rows come before them.
            self._groups, self._rows_before = {at: file.metadata.row_group(at).num_rows for at in groups}, 0
        self.names = tuple(self._stored)

    @property
    def size(self) -> int:
        return _BYTES_A_CELL * len(self.names) * sum(self._groups.values())

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        names = select(names, self.names, self.label)
        # Text in a typed file is meant as text, unless the user says how numbers are written in it.
        if self._decimal:
            return Decimals(self, self._read, self._decimal, prefer_point=True).chunks(names)
        return self._read(names)

    def split(self, size: int) -> Iterator[Piece]:
        """A piece is one or more whole row groups."""
        runs, before = defaultdict[int, dict[int, int]](dict), 0
        for group, rows in self._groups.items():
            runs[_BYTES_A_CELL * len(self.names) * (before + rows // 2) // size][group] = rows
            before += rows
        before = 0
        for groups in runs.values():
            piece = copy(self)
            piece._groups, piece._rows_before = groups, before
            yield Piece(piece, piece.size)
            before += sum(groups.values())

    def _read(self, names: Sequence[str]) -> Iterator[Chunk]:
        stored = {name: self._stored[name] for name in names}
        done = self._rows_before
        with self._open() as file:
            size = max(1, _CHUNK_CELLS // max(1, len(stored)))
            for batch in file.iter_batches(size, list(self._groups), list(stored.values())):
                batch.validate(full=True)  # The reader itself lets text through that is not UTF-8.
                places = np.arange(done + 1, done + len(batch) + 1, dtype=np.int64)
                done += len(batch)
                columns = {name: self._cells(batch.column(key), batch.field(key)) for name, key in stored.items()}
                yield Chunk(columns, places, [], done / file.metadata.num_rows)

    def _cells(self, column: pa.Array, field: pa.Field) -> Cells:
        if field.name in self._intervals:
            return _durations(column)
        if frequency := _period_frequency(field):
            return _periods(getattr(column, "storage", column), frequency)
        return _plain(column)

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        with self._stream.open() as raw:
            try:
                # Without a buffer size, each column of a row group is loaded whole.
                yield pq.ParquetFile(
                    raw,
                    buffer_size=1 << 20,
                    pre_buffer=False,
                    page_checksum_verification=True,
                    # Spark's INT96 timestamps would be read as nanoseconds, which wrap round outside 1677 to 2262.
                    coerce_int96_timestamp_unit="us",
                )
            except pa.ArrowNotImplementedError as error:
                raise InputError(
                    f"{self.label}: this Parquet file uses a feature that cannot be read ({one_line(error)}); "
                    "write it again with plainer types and compression"
                ) from error
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise InputError(
                    f"{self.label}: not a whole Parquet file ({one_line(error)}); copy or write it again"
                ) from error


def _durations(column: pa.Array) -> Cells:
    """Parquet's INTERVAL, as DuckDB writes it: months, days and milliseconds. A month counts as 365.25 / 12 days."""

    def duration(cell: bytes) -> timedelta | str:
        months, days, milliseconds = struct.unpack("<iii", cell)
        days += months * 365.25 / 12
        return timedelta(days, milliseconds=milliseconds) if abs(days) < 1e8 else f"{months} months"

    return [None if cell is None else duration(cell) for cell in column.to_pylist()]


def _period_frequency(field: pa.Field) -> str | None:
    """The frequency of a column of pandas periods. Arrow knows their type only once pandas has been imported."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return str(field.type.freq)
    metadata = field.metadata or {}
    with suppress(KeyError, TypeError, ValueError):
        if metadata[b"ARROW:extension:name"] == b"pandas.period":
            return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    return None


def _periods(ordinals: pa.Array, frequency: str) -> Cells:
    """Periods as pandas prints them, such as 2021-03 and 2021Q1. Other frequencies stay counts from 1970."""
    if frequency == "Q-DEC":
        return [None if count is None else f"{1970 + count // 4}Q{count % 4 + 1}" for count in ordinals.to_pylist()]
    if unit := _PERIOD_UNITS.get(frequency):
        texts = ordinals.fill_null(0).to_numpy().astype(f"datetime64[{unit}]").astype(str)
        return pa.array(texts, pa.string(), mask=ordinals.is_null().to_numpy(zero_copy_only=False))
    return ordinals


def _plain(column: pa.Array) -> Cells:
    """The column with text as one Arrow type, whichever the writer preferred, and with dates that Python can hold."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    return within_calendar(column)
