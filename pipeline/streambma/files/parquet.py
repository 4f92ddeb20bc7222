"""Parquet files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streambma.errors import InputError
from streambma.files.columns import index_names, one_line, select
from streambma.files.dates import within_calendar
from streambma.files.source import Chunk
from streambma.files.stream import ByteSource
from streambma.values.categories import ordered_by_user, schema_categories
from streambma.values.cells import Cells

_CHUNK_CELLS = 1_000_000
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


class ParquetSource:
    unit = "row"

    def __init__(self, stream: ByteSource) -> None:
        self.label = stream.label
        self._stream = stream
        with self._open() as file:
            stored, typed = file.schema_arrow.names, schema_categories(file.schema_arrow)
            kept = ((i, name) for i, name in enumerate(stored) if not _PANDAS_INDEX.fullmatch(name))
            self.header = index_names(kept, self.label)
            self._stored = {name: stored[i] for name, i in self.header.positions.items()}
            nested = {field.name for field in file.schema_arrow if pa.types.is_nested(field.type)}
            self.header.nested = {name for name, key in self._stored.items() if key in nested}
            for name, key in self._stored.items():
                if key in typed and name not in self.header.refusals:
                    levels = typed[key]
                    for batch in islice(file.iter_batches(1024, columns=[key]), levels is None):
                        levels = ordered_by_user(batch.column(0))
                    self.header.categories[name] = levels or ()
        self.names = tuple(self._stored)

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        stored = {name: self._stored[name] for name in select(names, self.names, self.label)}
        done = 0
        with self._open() as file:
            size = max(1, _CHUNK_CELLS // max(1, len(stored)))
            for batch in file.iter_batches(size, columns=list(stored.values())):
                batch.validate(full=True)  # The reader itself lets text through that is not UTF-8.
                places = np.arange(done + 1, done + len(batch) + 1, dtype=np.int64)
                done += len(batch)
                columns = {name: _plain(batch.column(key)) for name, key in stored.items()}
                yield Chunk(columns, places, [], done / file.metadata.num_rows)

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
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise InputError(
                    f"{self.label}: not a whole Parquet file ({one_line(error)}); copy or write it again"
                ) from error


def _plain(column: pa.Array) -> Cells:
    """The column with text as one Arrow type, whichever the writer preferred, and with dates that Python can hold."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    return within_calendar(column)
