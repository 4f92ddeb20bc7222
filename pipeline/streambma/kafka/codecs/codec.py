"""Observations on the wire: a fetch's messages to columns for the worker, and rows to messages for `send`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import orjson
import pyarrow as pa

from streambma.arrays import Flags
from streambma.features import cells
from streambma.kafka.codecs import arrow
from streambma.kafka.codecs.avro import AvroCodec, scalar
from streambma.kafka.config import KafkaSpec

MAX_MESSAGE_BYTES = 8 << 20
_JOINED_BYTES = 4 << 20


class Codec(Protocol):
    """One row a message. Both directions raise ValueError with a reason that a user can read."""

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> tuple[cells.Columns, Flags] | None:
        """Called first for each fetch: the columns of the messages that compiled code can read, and which those are."""

    def decode(self, message: bytes) -> Mapping[str, Any]: ...

    def encode(self, row: dict[str, Any]) -> bytes: ...


@dataclass(frozen=True)
class Block:
    """Rows from a fetch's messages, from `first` on: one from each, or as many as `sizes` says."""

    columns: cells.Columns
    faults: dict[int, str]
    first: int = 0
    sizes: tuple[int, ...] = ()

    def row_in_message(self, row: int) -> int:
        ends = np.cumsum([0, *self.sizes])
        return row - int(ends[np.searchsorted(ends, row, side="right") - 1])


def codec_for(spec: KafkaSpec, topic: str | None = None) -> Codec | None:
    """None for Arrow, whose messages hold many rows. `topic` is where encoded rows will go."""
    if spec.format == "avro":
        return AvroCodec(spec, topic or spec.topics[0])
    return _Json() if spec.format == "json" else None


def decode_fetch(codec: Codec | None, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
    """A message that cannot be decoded becomes one row with a fault."""
    if codec:
        yield Block(*decode_columns(codec, messages, names))
        return
    # Small messages of the same types are joined, as each block has a fixed cost.
    group: list[cells.Batch] = []
    size = 0
    for index, message in enumerate(messages):
        try:
            columns, fault = arrow.read_message(_sized(message), names), None
        except ValueError as error:
            columns, fault = {name: [None] for name in names}, str(error)
        joins = isinstance(columns, cells.Batch) and (not group or columns.batch.schema == group[0].batch.schema)
        if not joins or size > _JOINED_BYTES:
            yield from _joined(group, index - len(group))
            group, size = [], 0
        if fault:
            yield Block(columns, {0: fault}, index)
        elif isinstance(columns, cells.Batch):
            group.append(columns)
            size += columns.batch.get_total_buffer_size() + columns.batch.num_rows * len(names)
        elif rows := len(columns[names[0]]):
            yield Block(columns, {}, index, (rows,))
    yield from _joined(group, len(messages) - len(group))


def _joined(group: Sequence[cells.Batch], first: int) -> Iterator[Block]:
    sizes = tuple(columns.batch.num_rows for columns in group)
    if any(sizes):
        batch = pa.concat_batches([columns.batch for columns in group]) if len(group) > 1 else group[0].batch
        yield Block(cells.Batch(batch, group[0].places), {}, first, sizes)


def decode_columns(
    codec: Codec, messages: Sequence[bytes | None], names: Sequence[str]
) -> tuple[cells.Columns, dict[int, str]]:
    """A row for every message, and the reason for each that could not be decoded."""
    sound = [message if message and len(message) <= MAX_MESSAGE_BYTES else b"" for message in messages]
    columns, done = codec.decode_many(sound, names) or (None, np.zeros(len(messages), dtype=np.bool_))
    rows: dict[int, Mapping[str, Any]] = {}
    faults = {}
    for index in np.flatnonzero(~done).tolist():
        try:
            rows[index] = codec.decode(sound[index] or _sized(messages[index]))
        except ValueError as error:
            faults[index] = str(error)
    if columns is None:
        every = [rows.get(index, {}) for index in range(len(messages))] if faults else rows.values()
        return {name: _cells(every, name) for name in names}, faults
    if rows:
        columns = {name: column if isinstance(column, list) else column.to_pylist() for name, column in columns.items()}
        for name, column in columns.items():
            for index, value in zip(rows, _cells(rows.values(), name), strict=True):
                column[index] = value
    return columns, faults


def _cells(rows: Iterable[Mapping[str, Any]], name: str) -> list[Any]:
    return [_nested(row, name) for row in rows] if "." in name else [row.get(name) for row in rows]


def _sized(message: bytes | None) -> bytes:
    if not message:
        raise ValueError("the message has no value" if message is None else "the message is empty")
    if len(message) > MAX_MESSAGE_BYTES:
        raise ValueError(f"the message is larger than {MAX_MESSAGE_BYTES >> 20} MiB")
    return message


def _nested(row: Mapping[str, Any], name: str) -> Any:
    """The field a.b, or else the field b inside a."""
    if name in row:
        return row[name]
    dot = -1
    while (dot := name.find(".", dot + 1)) >= 0:
        if isinstance(inner := row.get(name[:dot]), dict):
            return _nested(inner, name[dot + 1 :])
    return None


class _Json:
    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> None:
        """Every message goes through orjson."""

    def decode(self, message: bytes) -> Mapping[str, Any]:
        try:
            row = orjson.loads(message.removeprefix(b"\xef\xbb\xbf"))
        except orjson.JSONDecodeError as error:
            raise ValueError(f"not valid JSON: {error}") from error
        if not isinstance(row, dict):
            raise ValueError("not a JSON object")
        return row

    def encode(self, row: dict[str, Any]) -> bytes:
        return orjson.dumps({name: _json_value(value) for name, value in row.items()})


def _json_value(value: object) -> object:
    return {name: _json_value(item) for name, item in value.items()} if isinstance(value, dict) else scalar(value)
