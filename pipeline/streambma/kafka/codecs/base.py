"""What every codec offers: a fetch's messages to columns for the worker, and rows to messages for `send`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, ClassVar

import numpy as np

from streambma.arrays import Flags
from streambma.features import cells
from streambma.kafka.config import KafkaSpec

MAX_MESSAGE_BYTES = 8 << 20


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


class Codec(ABC):
    # The most rows that `send` puts in a message, and the bytes that a worker fetches from a partition at once.
    message_rows: ClassVar[int] = 1
    fetch_bytes: ClassVar[int] = 2 << 20

    def __init__(self, spec: KafkaSpec, topic: str) -> None:
        self._spec, self._topic = spec, topic

    @abstractmethod
    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        """The named columns of every message, in order. One that cannot be decoded becomes a row with a fault."""

    @abstractmethod
    def encode(self, rows: Sequence[dict[str, Any]]) -> bytes:
        """One message. Raises ValueError with a reason that a user can read."""


class RecordCodec(Codec):
    """One row a message."""

    @abstractmethod
    def decode_record(self, message: bytes) -> Mapping[str, Any]:
        """Raises ValueError with a reason that a user can read."""

    @abstractmethod
    def encode_record(self, row: dict[str, Any]) -> bytes: ...

    def encode(self, rows: Sequence[dict[str, Any]]) -> bytes:
        return self.encode_record(*rows)

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> tuple[cells.Columns, Flags] | None:
        """Called first for each fetch: the columns of the messages that compiled code can read, and which those are."""
        return None

    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        sound = [message if message and len(message) <= MAX_MESSAGE_BYTES else b"" for message in messages]
        columns, done = self.decode_many(sound, names) or (None, np.zeros(len(messages), dtype=np.bool_))
        rows: dict[int, Mapping[str, Any]] = {}
        faults = {}
        for index in np.flatnonzero(~done).tolist():
            try:
                rows[index] = self.decode_record(sound[index] or sized(messages[index]))
            except ValueError as error:
                faults[index] = str(error)
        if columns is None:
            every = [rows.get(index, {}) for index in range(len(messages))] if faults else rows.values()
            columns = {name: _cells(every, name) for name in names}
        elif rows:
            columns = {name: own if isinstance(own, list) else own.to_pylist() for name, own in columns.items()}
            for name, column in columns.items():
                for index, value in zip(rows, _cells(rows.values(), name), strict=True):
                    column[index] = value
        yield Block(columns, faults)


def scalar(value: object) -> object:
    """The value as one that JSON and schemas/observation.avsc can hold."""
    if value is None or isinstance(value, str | bool | float) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    return value.isoformat() if isinstance(value, date) else str(value)


def _cells(rows: Iterable[Mapping[str, Any]], name: str) -> list[Any]:
    return [_nested(row, name) for row in rows] if "." in name else [row.get(name) for row in rows]


def sized(message: bytes | None) -> bytes:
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
