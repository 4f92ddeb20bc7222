"""Observations on the wire: a fetch's messages to columns for the worker, and rows to messages for `send`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import orjson

from streambma.features import cells
from streambma.kafka import arrow
from streambma.kafka.avro import AvroCodec, scalar
from streambma.kafka.config import KafkaSpec

MAX_MESSAGE_BYTES = 8 << 20


class Codec(Protocol):
    """One row a message. Both directions raise ValueError with a reason that a user can read."""

    def begin_fetch(self) -> None: ...

    def decode(self, message: bytes) -> Mapping[str, Any]: ...

    def encode(self, row: dict[str, Any]) -> bytes: ...


@dataclass(frozen=True)
class Block:
    """Rows from a fetch: one for each message from `first` on, or all from that one message if `packed`."""

    columns: cells.Columns
    faults: dict[int, str]
    first: int = 0
    packed: bool = False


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
    for index, message in enumerate(messages):
        try:
            columns = arrow.read_message(_sized(message), names)
        except ValueError as error:
            yield Block({name: [None] for name in names}, {0: str(error)}, index)
        else:
            if len(columns[names[0]]):
                yield Block(columns, {}, index, packed=True)


def decode_columns(
    codec: Codec, messages: Sequence[bytes | None], names: Sequence[str]
) -> tuple[cells.Columns, dict[int, str]]:
    """A row for every message, and the reason for each that could not be decoded."""
    codec.begin_fetch()
    rows: list[Mapping[str, Any]] = []
    faults = {}
    for index, message in enumerate(messages):
        try:
            rows.append(codec.decode(_sized(message)))
        except ValueError as error:
            faults[index] = str(error)
            rows.append({})
    return {
        name: [_nested(row, name) for row in rows] if "." in name else [row.get(name) for row in rows] for name in names
    }, faults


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
    def begin_fetch(self) -> None:
        """Nothing is remembered between fetches."""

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
