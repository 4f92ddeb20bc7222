"""What every codec offers: a fetch's messages to columns for the worker, and rows to messages for `send`."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

from streambma.arrays import Flags
from streambma.codecs.spec import InputSpec
from streambma.codecs.values import as_labels
from streambma.errors import InputError
from streambma.values import cells

MAX_MESSAGE_BYTES = 8 << 20
# The keys of [kafka] that only some codecs take.
_OWN_SETTINGS = ("framing", "schema_file", "other_schema_files", "message_type")


class Record(Protocol):
    @property
    def offset(self) -> int: ...
    @property
    def timestamp(self) -> int | None: ...
    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def headers(self) -> Sequence[tuple[str, bytes | None]]: ...


@dataclass(frozen=True)
class Block:
    """Rows from a fetch's messages, from `first` on: one from each, or as many as `sizes` says.

    Those that are `deleted` withdraw their records.
    """

    columns: cells.Columns
    faults: dict[int, str]
    first: int = 0
    sizes: tuple[int, ...] = ()
    deleted: frozenset[int] = frozenset()

    def row_in_message(self, row: int) -> int:
        ends = np.cumsum([0, *self.sizes])
        return row - int(ends[np.searchsorted(ends, row, side="right") - 1])


class Codec(ABC):
    """For the messages of one topic."""

    # The most rows that `send` puts in a message, and the bytes that a worker fetches from a partition at once.
    message_rows: ClassVar[int] = 1
    fetch_bytes: ClassVar[int] = 2 << 20
    framings: ClassVar[tuple[str, ...]] = ("plain",)
    settings: ClassVar[tuple[str, ...]] = ()

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        self._spec, self._topic, self._labels = spec, topic, labels

    @classmethod
    def check(cls, spec: InputSpec) -> None:
        """Raises ValueError at a setting that this codec would not follow. Opens no file."""
        for name in _OWN_SETTINGS:
            value = getattr(spec, name)
            if value and not (value in cls.framings if name == "framing" else name in cls.settings):
                setting = f'framing = "{value}"' if name == "framing" else name
                other = f'envelope = "{spec.envelope}"' if spec.envelope else f'format = "{spec.format}"'
                raise ValueError(f"{setting} does not go with {other}")

    def messages(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        """What `decode` needs of each record."""
        return [record.value for record in records]

    @abstractmethod
    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        """The named columns of every message, in order. One that cannot be decoded becomes a row with a fault."""

    @abstractmethod
    def encode(self, rows: Sequence[dict[str, Any]]) -> bytes:
        """One message. Raises ValueError with a reason that a user can read."""


class RecordCodec(Codec):
    """One row a message."""

    # Whether a message of no bytes is a row.
    may_be_empty: ClassVar[bool] = False

    @abstractmethod
    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        """The named fields, at least; no other may cost the row. Raises ValueError with a reason for a user."""

    @abstractmethod
    def encode_record(self, row: dict[str, Any]) -> bytes: ...

    def encode(self, rows: Sequence[dict[str, Any]]) -> bytes:
        return self.encode_record(*rows)

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> tuple[cells.Columns, Flags] | None:
        """Called first for each fetch: the columns of the messages that compiled code can read, and which those are."""
        return None

    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        names = tuple(names)
        sound = [message if message and len(message) <= MAX_MESSAGE_BYTES else b"" for message in messages]
        columns, done = self.decode_many(sound, names) or (None, np.zeros(len(messages), dtype=np.bool_))
        rows: dict[int, Sequence[Any]] = {}
        faults, nested = {}, any("." in name for name in names)
        for index in np.flatnonzero(~done).tolist():
            try:
                row = self.decode_record(sound[index] or sized(messages[index], self.may_be_empty), names)
                # Taken out at once, while the row is in the processor's cache.
                rows[index] = [look_up(row, name)[1] for name in names] if nested else tuple(map(row.get, names))
            except InputError:
                # The config is at fault, and not the message.
                raise
            except ValueError as error:
                faults[index] = str(error)
        if columns is None:
            every = (
                [rows.get(index) or [None] * len(names) for index in range(len(messages))] if faults else rows.values()
            )
            in_order = list(chain.from_iterable(every))
            columns = {name: in_order[place :: len(names)] for place, name in enumerate(names)}
        elif rows:
            columns = {name: own if isinstance(own, list) else own.to_pylist() for name, own in columns.items()}
            for index, values in rows.items():
                for name, value in zip(names, values, strict=True):
                    columns[name][index] = value
        labels = {name: as_labels(columns[name], self._labels[name]) for name in names if name in self._labels}
        yield Block({**columns, **labels}, faults)


def sized(message: bytes | None, may_be_empty: bool = False) -> bytes:
    if message is None or not (message or may_be_empty):
        raise ValueError("the message has no value" if message is None else "the message is empty")
    if len(message) > MAX_MESSAGE_BYTES:
        raise ValueError(f"the message is larger than {MAX_MESSAGE_BYTES >> 20} MiB")
    return message


def look_up(row: Mapping[str, Any], name: str) -> tuple[tuple[str, ...], Any]:
    """The field a.b, or else the field b inside a: the keys that lead to it, and its value."""
    if name in row:
        return (name,), row[name]
    dot = -1
    while (dot := name.find(".", dot + 1)) >= 0:
        if isinstance(inner := row.get(name[:dot]), dict):
            keys, value = look_up(inner, name[dot + 1 :])
            return (name[:dot], *keys), value
    return (), None


def read_schema_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the schema file {path}: {error.strerror}") from error
