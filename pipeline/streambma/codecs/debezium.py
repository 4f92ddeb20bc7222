"""Debezium's change events, whole or flattened by its ExtractNewRecordState, in JSON or Avro."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from streambma.codecs.avro import AvroCodec
from streambma.codecs.avro_schema import AvroSchema
from streambma.codecs.base import Block, Codec, Record, RecordCodec, look_up
from streambma.codecs.confluent import HEAD_BYTES
from streambma.codecs.connect import read_payload
from streambma.codecs.connect_types import to_cell
from streambma.codecs.json import JsonCodec, read_object
from streambma.codecs.json_schema import JsonSchemaCodec
from streambma.codecs.schema_cache import CACHED_SCHEMAS
from streambma.codecs.spec import InputSpec
from streambma.errors import InputError
from streambma.values.cells import show

_DELETED = "__deleted"
# What tells a change event, and its kind.
_MARKS = ("op", "before", "after", "source.connector", "__op", _DELETED)


def is_change_event(codec: Codec, message: bytes) -> bool:
    """For a codec that has not been told to expect one."""
    if not isinstance(codec, RecordCodec):
        return False
    with suppress(ValueError):
        fields = _fields(codec, message, _MARKS)
        return _is_whole(fields) or fields["__op"] is not None or fields[_DELETED] is not None
    return False


def _fields(codec: RecordCodec, message: bytes, names: Sequence[str]) -> dict[str, Any]:
    """Connect's JSON has a schema beside each payload, unless that has been turned off."""
    if isinstance(codec, JsonCodec) and message[:1] not in HEAD_BYTES and b'"payload"' in message:
        whole = read_object(message, [f"payload.{name}" for name in names])
        if whole.keys() == {"schema", "payload"}:
            return read_payload(whole, names)
    row = codec.decode_record(message, names)
    return {name: look_up(row, name)[1] for name in names}


def _is_whole(fields: Mapping[str, Any]) -> bool:
    """A flattened row may have a column of its own named op."""
    images = isinstance(fields["before"], dict) or isinstance(fields["after"], dict)
    return isinstance(fields["op"], str) and (images or fields["source.connector"] is not None)


@lru_cache(maxsize=8)
def _paths(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*_MARKS, *(f"{image}{name}" for image in ("", "after.", "before.") for name in names)]))


class _Debezium(RecordCodec):
    """A row is the record after its change. That of a deletion is the record before it, as far as that is given."""

    _inner: RecordCodec

    def messages(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        return self._inner.messages(records)

    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        self._inner.decode_many([], names)
        for block in super().decode(messages, [*names, _DELETED]):
            deleted = frozenset(row for row, mark in enumerate(block.columns[_DELETED]) if mark)
            yield replace(block, columns={name: block.columns[name] for name in names}, deleted=deleted)

    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        fields = _fields(self._inner, message, _paths(tuple(names)))
        whole = _is_whole(fields)
        operation = fields["op"] if whole else fields["__op"]
        if operation == "t":
            raise ValueError("the table was truncated, which withdraws no record; replay from the next offset")
        if operation not in (None, "c", "r", "u", "d"):
            raise ValueError(f"the change event's op is {show(operation)}, not c, r, u or d")
        deleted = operation == "d" or str(fields[_DELETED]).lower() == "true"
        if whole and not deleted and not isinstance(fields["after"], dict):
            raise ValueError("the change event has no record in its field after")
        image = ("before." if deleted else "after.") if whole else ""
        return {name: fields[image + name] for name in names} | {_DELETED: deleted}

    def encode_record(self, row: dict[str, Any]) -> bytes:
        """As a flattened event."""
        return self._inner.encode_record(row)


class DebeziumJsonCodec(_Debezium):
    framings = ("plain", *JsonSchemaCodec.framings)
    settings = JsonSchemaCodec.settings

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        super().__init__(spec, topic, labels)
        self._inner = (JsonSchemaCodec if spec.schema_registry and spec.framing != "plain" else JsonCodec)(
            spec, topic, labels
        )


class DebeziumAvroCodec(_Debezium):
    framings, settings = AvroCodec.framings, AvroCodec.settings

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        super().__init__(spec, topic, labels)
        images = {f"{image}{name}": own for image in ("", "after.", "before.") for name, own in labels.items()}
        self._inner = _ConnectAvro(spec, topic, images)

    def encode_record(self, row: dict[str, Any]) -> bytes:
        if self._spec.schema_file:
            raise InputError("send writes no change events in Avro; give it a config without kafka.envelope")
        return super().encode_record(row)


class _ConnectAvro(AvroCodec):
    """Debezium's dates and times are plain numbers in Avro, which only a field's `connect.name` explains."""

    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        row = dict(super().decode_record(message, names))
        for name, kind in _connect_types(self._writer(message)[1], tuple(names)).items():
            row[name] = to_cell(name.removeprefix("after."), row[name], kind, None)
        return row


@lru_cache(CACHED_SCHEMAS)
def _connect_types(schema: AvroSchema, names: tuple[str, ...]) -> dict[str, str]:
    found = {}
    for name in names:
        kinds = schema.branches(schema.parsed)
        for part in name.split("."):
            fields = [field for field in schema.fields(kinds) if field["name"] == part]
            kinds = [kind for field in fields for kind in schema.branches(field["type"])]
        for kind in kinds:
            if "logicalType" not in kind and isinstance(own := kind.get("connect.name", kind.get("name")), str):
                found[name] = own
    return found
