"""Arrow IPC messages, each with many rows."""

import struct
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streambma.codecs.base import Block, Codec, checked_size
from streambma.codecs.values import as_labels, scalar
from streambma.values import cells

MAX_ROWS = 1_000_000
MAX_FIELDS = 10_000
MAX_UNPACKED_BYTES = 64 << 20
_JOINED_BYTES = 4 << 20
_FILE_MAGIC = b"ARROW1\0\0"
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC_TYPES = frozenset(pa.type_for_alias(name).id for name in [*_INTEGERS, "float16", "float32", "float64", "bool"])


class _Explained(ValueError):
    """An error of ours, whose message is fit for a user, unlike pyarrow's."""


class ArrowCodec(Codec):
    message_rows = 1000
    fetch_bytes = 4 << 20

    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        """Consecutive small messages with the same schema are joined, because each block has a fixed cost."""
        group: list[cells.ArrowColumns] = []
        size = 0
        for index, message in enumerate(messages):
            try:
                columns, fault = read_message(checked_size(message), names, self._labels), None
            except ValueError as error:
                columns, fault = {name: [None] for name in names}, str(error)
            joins = isinstance(columns, cells.ArrowColumns) and (
                not group or columns.batch.schema == group[0].batch.schema
            )
            if not joins or size > _JOINED_BYTES:
                yield from _joined(group, index - len(group))
                group, size = [], 0
            if fault:
                yield Block(columns, {0: fault}, index)
            elif isinstance(columns, cells.ArrowColumns):
                group.append(columns)
                size += columns.batch.get_total_buffer_size() + columns.batch.num_rows * len(names)
            elif rows := len(columns[names[0]]):
                yield Block(columns, {}, index, (rows,))
        yield from _joined(group, len(messages) - len(group))

    def encode(self, rows: Sequence[dict[str, Any]]) -> bytes:
        """A column of mixed types is sent as text, so that the worker can accept or reject each cell."""
        columns = {}
        for name in rows[0]:
            values = [scalar(row[name]) for row in rows]
            if len(set(map(type, values)) - {type(None)}) > 1:
                values = [cells.to_label(value) for value in values]
            columns[name] = pa.array(values)
        table, sink = pa.table(columns), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return bytes(sink.getvalue())


def read_message(message: bytes, names: Sequence[str], labels: Mapping[str, Collection[str]]) -> cells.Columns:
    """The named columns of an Arrow IPC stream or file. Raises ValueError.

    They are `ArrowColumns`, unless a column of times or decimals had to be converted to a Python list.
    """
    try:
        table, places = _read_table(message), {name: place for place, name in enumerate(names)}
        if (batch := _numeric_batch(table, names)) is not None:
            return cells.ArrowColumns(batch, places)
        columns = {name: _cells(name, _column(table, name)) for name in names}
        columns |= {name: as_labels(columns[name], labels[name]) for name in names if name in labels}
        if any(isinstance(column, list) for column in columns.values()):
            return columns
        return cells.ArrowColumns(pa.record_batch([columns[name] for name in names], names), places)
    except _Explained:
        raise
    except Exception as error:  # pyarrow raises many types on foreign bytes
        raise ValueError("not a sound Arrow IPC stream or file; check kafka.format") from error


def _joined(group: Sequence[cells.ArrowColumns], first: int) -> Iterator[Block]:
    sizes = tuple(columns.batch.num_rows for columns in group)
    if any(sizes):
        batch = pa.concat_batches([columns.batch for columns in group]) if len(group) > 1 else group[0].batch
        yield Block(cells.ArrowColumns(batch, group[0].places), {}, first, sizes)


def _read_table(message: bytes) -> pa.Table:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    source, is_file = pa.BufferReader(message), message.startswith(_FILE_MAGIC)
    _check_sizes(_listed_in_footer(message) if is_file else pa.ipc.MessageReader.open_stream(message))
    reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(source, options=options)
    if len(reader.schema) > MAX_FIELDS:
        raise _Explained(f"the message has more than {MAX_FIELDS:,} columns")
    table = reader.read_all()
    if not is_file and source.tell() < len(message):
        raise _Explained("bytes are left over after the Arrow stream; send one stream a message")
    table.validate()
    return table


def _listed_in_footer(file: bytes) -> Iterator[pa.Message]:
    """A file's dictionaries and record batches, which are fields 2 and 3 of the Footer in Arrow's File.fbs."""
    footer = file[-10 - int.from_bytes(file[-10:-6], "little") : -10]
    for number in (2, 3):
        for offset, _, _ in _structs(footer, _field(footer, _dereference(footer, 0), number), "<QI4xQ"):
            yield pa.ipc.read_message(pa.py_buffer(file).slice(offset))


def _check_sizes(messages: Iterable[pa.Message]) -> None:
    """Refuse a message whose batches declare too many rows or bytes. pyarrow would unpack it without any limit."""
    rows = size = 0
    for message in messages:
        # The field numbers are those of Arrow's Message.fbs.
        metadata = message.metadata.to_pybytes()
        root = _dereference(metadata, 0)
        kind = metadata[_field(metadata, root, 1)]
        if kind not in (_DICTIONARY_BATCH, _RECORD_BATCH):
            continue
        batch = _dereference(metadata, _field(metadata, root, 2))
        if kind == _DICTIONARY_BATCH:
            batch = _dereference(metadata, _field(metadata, batch, 1))
        if at := _field(metadata, batch, 0):
            length = struct.unpack_from("<Q", metadata, at)[0]
            rows = rows + length if kind == _RECORD_BATCH or length > MAX_ROWS else rows
        if _field(metadata, batch, 3):
            for offset, length in _structs(metadata, _field(metadata, batch, 2), "<QQ"):
                # A compressed buffer starts with its unpacked length.
                size += max(struct.unpack_from("<q", message.body, offset)[0], 0) if length else 0
    if rows > MAX_ROWS or size > MAX_UNPACKED_BYTES:
        raise _Explained(f"the message holds more than {MAX_ROWS:,} rows or {MAX_UNPACKED_BYTES >> 20} MiB; split it")


def _structs(data: bytes, field: int, layout: str) -> Iterator[tuple[Any, ...]]:
    """The items of a FlatBuffers vector, given where its field is."""
    if field:
        at = _dereference(data, field)
        size = struct.unpack_from("<I", data, at)[0] * struct.calcsize(layout)
        yield from struct.iter_unpack(layout, data[at + 4 : at + 4 + size])


def _dereference(data: bytes, at: int) -> int:
    """The position that the FlatBuffers offset at `at` points to."""
    return at + int(struct.unpack_from("<I", data, at)[0])


def _field(data: bytes, table: int, number: int) -> int:
    """Where a FlatBuffers table's field is, or 0 if it is absent."""
    layout = table - struct.unpack_from("<i", data, table)[0]
    slot = 4 + 2 * number
    offset = struct.unpack_from("<H", data, layout + slot)[0] if slot < struct.unpack_from("<H", data, layout)[0] else 0
    return int(offset and table + offset)


def _numeric_batch(table: pa.Table, names: Sequence[str]) -> pa.RecordBatch | None:
    """A fast path: the named columns, if they are all numbers and the table has just one batch."""
    batches, positions = table.to_batches(), list(map(table.schema.get_field_index, names))
    if len(batches) != 1 or min(positions) < 0:
        return None
    batch = batches[0].select(positions)
    if not _NUMERIC_TYPES.issuperset(kind.id for kind in batch.schema.types):
        return None
    batch.validate(full=True)
    return batch


def _column(table: pa.Table, name: str) -> pa.ChunkedArray:
    """The column of this name, or for a.b the field b of the struct a. All null if there is none."""
    while not (found := table.schema.get_all_field_indices(name)):
        parents = [
            field for field in table.schema if pa.types.is_struct(field.type) and name.startswith(f"{field.name}.")
        ]
        if not parents:
            return pa.chunked_array([pa.nulls(table.num_rows)])
        table = table.select([parents[0].name]).flatten()
    if len(found) > 1:
        raise _Explained(f"two columns are named {name}")
    return table.column(found[0])


def _cells(name: str, column: pa.ChunkedArray) -> cells.Cells:
    """The column in a form that later steps can read safely: validated, and with dictionaries and views expanded."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    plain = kind.id in _NUMERIC_TYPES
    if not (plain or cells.is_text(kind) or pa.types.is_temporal(kind) or pa.types.is_decimal(kind)):
        if pa.types.is_null(kind):
            return pa.nulls(len(column), pa.float64())
        raise _Explained(f"{name} has the Arrow type {kind!s:.60}, which is not a number, text or a time")
    column.validate(full=True)
    if plain and kind == column.type and column.num_chunks == 1:
        return column.chunk(0)
    target = (
        pa.large_string()
        if cells.is_text(kind)
        else pa.timestamp("us", kind.tz)
        if pa.types.is_timestamp(kind)
        else kind
    )
    chunks, size = [pa.array([], target)], 0
    for chunk in column.chunks:
        values, indices = (chunk.dictionary, chunk.indices) if kind != column.type else (chunk, None)
        if cells.is_text(kind):
            # Views and dictionaries can repeat one long text without storing it again.
            lengths = _text_lengths(values)
            size += int(lengths.sum()) + (0 if indices is None else int(lengths[indices.drop_null().to_numpy()].sum()))
            if size > MAX_UNPACKED_BYTES:
                raise _Explained(f"{name} holds more than {MAX_UNPACKED_BYTES >> 20} MiB of text; split the message")
        values = values.cast(target, safe=False)
        chunks.append(values if indices is None else values.take(indices))
    whole = pa.concat_arrays(chunks)
    return whole if plain or cells.is_text(kind) else whole.to_pylist()


def _text_lengths(text: pa.Array) -> Any:
    if pa.types.is_string_view(text.type) and len(text):
        views = np.frombuffer(text.buffers()[1], np.uint32, 4 * len(text), 16 * text.offset)
        return views[::4].astype(np.int64)
    return pc.binary_length(text.cast(pa.large_string())).fill_null(0).to_numpy()
