"""The interface of a codec: it decodes a fetch's messages into columns, and encodes rows for `send`."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

from streambma.arrays import Flags
from streambma.codecs.fetch_columns import with_cells
from streambma.codecs.spec import InputSpec
from streambma.codecs.values import as_labels
from streambma.errors import InputError
from streambma.values import cells

MAX_MESSAGE_BYTES = 8 << 20
# The keys of [kafka] that only some codecs take.
_OPTIONAL_SETTINGS = ("framing", "schema_file", "other_schema_files", "message_type")


class Record(Protocol):
    """A Kafka record, from either client library."""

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
    """The rows of consecutive messages of a fetch, starting with the message at index `first`.

    Each message gives one row, unless `sizes` lists how many each gives. `faults` says why a row could not be decoded.
    `deleted` are the rows that stand for the deletion of a record. `notes` has what else a codec found out about a row,
    in codes that the codec's module defines.
    """

    columns: cells.Columns
    faults: dict[int, str]
    first: int = 0
    sizes: tuple[int, ...] = ()
    deleted: frozenset[int] = frozenset()
    notes: Mapping[int, Sequence[str]] = field(default_factory=dict)

    def row_in_message(self, row: int) -> int:
        """The row's position within its own message, where a message holds several rows."""
        ends = np.cumsum([0, *self.sizes])
        return row - int(ends[np.searchsorted(ends, row, side="right") - 1])


class Codec(ABC):
    """Reads and writes the messages of one topic."""

    # The most rows that `send` puts in a message, and the bytes that a worker fetches from a partition at once.
    message_rows: ClassVar[int] = 1
    fetch_bytes: ClassVar[int] = 2 << 20
    # The values of `kafka.framing` that the codec takes, and the other keys of `_OPTIONAL_SETTINGS` that it follows.
    framings: ClassVar[tuple[str, ...]] = ("plain",)
    settings: ClassVar[tuple[str, ...]] = ()

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        self._spec, self._topic, self._labels = spec, topic, labels

    @classmethod
    def check(cls, spec: InputSpec) -> None:
        """Raises ValueError if the config has a setting that this codec would ignore. Opens no file."""
        for name in _OPTIONAL_SETTINGS:
            value = getattr(spec, name)
            if value and not (value in cls.framings if name == "framing" else name in cls.settings):
                setting = f'framing = "{value}"' if name == "framing" else name
                other = f'envelope = "{spec.envelope}"' if spec.envelope else f'format = "{spec.format}"'
                raise ValueError(f"{setting} does not go with {other}")

    def messages(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        """The bytes to give to `decode` for each record: its value, and any schema id from its headers."""
        return [record.value for record in records]

    @abstractmethod
    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        """The named columns of every message, in order. A message that cannot be decoded gives a row with a fault."""

    @abstractmethod
    def encode(self, rows: Sequence[dict[str, Any]]) -> bytes:
        """The rows as one message. Raises ValueError with a reason that a user can read."""


class RecordCodec(Codec):
    """A codec for a format that has one row in each message."""

    # Whether a message of no bytes is a row.
    may_be_empty: ClassVar[bool] = False

    @abstractmethod
    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        """A mapping with at least the named fields. Raises ValueError with a reason that a user can read.

        A bad value in a field that is not named must not raise.
        """

    @abstractmethod
    def encode_record(self, row: dict[str, Any]) -> bytes: ...

    def encode(self, rows: Sequence[dict[str, Any]]) -> bytes:
        return self.encode_record(*rows)

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> tuple[cells.Columns, Flags] | None:
        """An optional fast path, which is called at the start of each fetch.

        Returns the columns of all the messages, and a flag for each message that it could read. The other messages are
        then given to `decode_record`.
        """
        return None

    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        names = tuple(names)
        readable = [message if message and len(message) <= MAX_MESSAGE_BYTES else b"" for message in messages]
        columns, done = self.decode_many(readable, names) or (None, np.zeros(len(messages), dtype=np.bool_))
        rows: dict[int, Sequence[Any]] = {}
        faults, nested = {}, any("." in name for name in names)
        for index in np.flatnonzero(~done).tolist():
            try:
                row = self.decode_record(readable[index] or checked_size(messages[index], self.may_be_empty), names)
                rows[index] = [look_up(row, name)[1] for name in names] if nested else tuple(map(row.get, names))
            except InputError:
                # The config is at fault, and not the message.
                raise
            except ValueError as error:
                faults[index] = str(error)
        columns = columns or {name: [None] * len(messages) for name in names}
        if rows:
            singly = zip(names, zip(*rows.values(), strict=True), strict=True)
            columns = {name: with_cells(columns[name], list(rows), values) for name, values in singly}
        labels = {name: as_labels(columns[name], self._labels[name]) for name in names if name in self._labels}
        yield Block({**columns, **labels}, faults)


def checked_size(message: bytes | None, may_be_empty: bool = False) -> bytes:
    """The message, unless it is absent, empty or too large, which raises ValueError."""
    if message is None or not (message or may_be_empty):
        raise ValueError("the message has no value" if message is None else "the message is empty")
    if len(message) > MAX_MESSAGE_BYTES:
        raise ValueError(f"the message is larger than {MAX_MESSAGE_BYTES >> 20} MiB")
    return message


def look_up(row: Mapping[str, Any], name: str) -> tuple[tuple[str, ...], Any]:
    """Find a column such as a.b: the field with that very name, or else the field b inside the field a.

    Returns the keys that lead to it, and its value, which is None if there is no such field.
    """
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
