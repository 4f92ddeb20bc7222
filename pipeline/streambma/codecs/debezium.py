"""Debezium's change events, whole or flattened by its ExtractNewRecordState, in JSON or Avro."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from streambma.codecs.avro import AvroCodec
from streambma.codecs.base import Block, Codec, Record, RecordCodec
from streambma.codecs.confluent import HEADER_BYTES
from streambma.codecs.connect import ConnectCodec, NotingCodec
from streambma.codecs.connect_fields import AvroFields, BareJson, Fields, JsonWithSchema
from streambma.codecs.json import JsonCodec, read_object
from streambma.codecs.json_schema import JsonSchemaCodec
from streambma.codecs.spec import InputSpec
from streambma.errors import InputError
from streambma.values.cells import show

# The notes of a row that stands for the deletion of a record, or of all the table's records.
DELETED, TRUNCATED = "deleted", "truncated"
# The fields that show whether a message is a change event, and of which kind.
_EVENT_FIELDS = ("op", "before", "after", "source.connector", "source.snapshot", "__op", "__deleted")


def is_change_event(codec: Codec, message: bytes) -> bool:
    """Whether a message is one of Debezium's, as read by a codec that has not been told to expect that."""
    if not isinstance(codec, RecordCodec):
        return False
    with suppress(ValueError):
        is_json = isinstance(codec, JsonCodec | ConnectCodec) and message[:1] not in HEADER_BYTES
        fields = _json_fields(message, ()) if is_json else BareJson(codec.decode_record(message, _EVENT_FIELDS))
        return _is_whole(fields) or any(fields.payload.get(name) is not None for name in ("__op", "__deleted"))
    return False


def _json_fields(message: bytes, paths: Sequence[str]) -> Fields:
    whole = read_object(message, _in_payload(tuple(paths)))
    return JsonWithSchema(whole) if whole.keys() == {"schema", "payload"} else BareJson(whole)


def _is_whole(fields: Fields) -> bool:
    """A flattened row may have a column of its own named op, so that alone does not make a whole event."""
    if not isinstance(fields.payload.get("op"), str):
        return False
    has_image = any(isinstance(fields.payload.get(image), dict) for image in ("after", "before"))
    return has_image or fields.field("source.connector")[0] is not None


@lru_cache(maxsize=16)
def _paths(names: tuple[str, ...], *prefixes: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*_EVENT_FIELDS, *(prefix + name for prefix in prefixes for name in names)]))


@lru_cache(maxsize=16)
def _in_payload(paths: tuple[str, ...]) -> tuple[str, ...]:
    return (*paths, *(f"payload.{path}" for path in paths))


class _Debezium(NotingCodec):
    """A row is the record after its change. For a deletion it is the record before, as far as the event gives that."""

    # The codec of the format without the envelope.
    _inner: RecordCodec

    @abstractmethod
    def _fields(self, message: bytes, paths: Sequence[str]) -> Fields:
        """The message's fields, of which only those at `paths` will be asked for."""

    def messages(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        return self._inner.messages(records)

    def decode(self, messages: Sequence[bytes | None], names: Sequence[str]) -> Iterator[Block]:
        # This tells the codec that a fetch begins, so that it asks the registry again for schemas that were missing.
        self._inner.decode_many([], names)
        for block in super().decode(messages, names):
            yield replace(block, deleted=frozenset(row for row, notes in block.notes.items() if DELETED in notes))

    def decode_with_notes(self, message: bytes, names: Sequence[str]) -> tuple[dict[str, Any], Sequence[str]]:
        fields = self._fields(message, _paths(tuple(names), "", "after."))
        whole = _is_whole(fields)
        operation = fields.payload.get("op" if whole else "__op")
        if operation == "t":
            return {}, [TRUNCATED]
        if operation not in (None, "c", "r", "u", "d"):
            raise ValueError(f"the change event's op is {show(operation)}, not c, r, u, d or t")
        if operation == "d" or str(fields.payload.get("__deleted")).lower() == "true":
            fields = self._fields(message, _paths(tuple(names), "before.")) if whole else fields
            return fields.cells(names, "before." if whole else "")[0], [DELETED]
        if whole and not isinstance(fields.payload.get("after"), dict):
            raise ValueError("the change event has no record in its field after")
        return fields.cells(names, "after." if whole else "")

    def encode_record(self, row: dict[str, Any]) -> bytes:
        """As a flattened event."""
        return self._inner.encode_record(row)


class DebeziumJsonCodec(_Debezium):
    framings = ("plain", *JsonSchemaCodec.framings)
    settings = JsonSchemaCodec.settings

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        super().__init__(spec, topic, labels)
        inner = JsonSchemaCodec if spec.schema_registry and spec.framing != "plain" else JsonCodec
        self._inner = inner(spec, topic, labels)

    def _fields(self, message: bytes, paths: Sequence[str]) -> Fields:
        if isinstance(self._inner, JsonSchemaCodec) and self._inner.is_framed(message):
            return self._inner.fields(message, paths)
        return _json_fields(message, paths)


class DebeziumAvroCodec(_Debezium):
    framings, settings = AvroCodec.framings, AvroCodec.settings
    _inner: AvroCodec

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        super().__init__(spec, topic, labels)
        self._label_paths = {
            prefix + name: levels for prefix in ("", "after.", "before.") for name, levels in labels.items()
        }
        self._inner = AvroCodec(spec, topic, self._label_paths)

    def _fields(self, message: bytes, paths: Sequence[str]) -> Fields:
        row = self._inner.decode_record(message, paths)
        return AvroFields(row, self._inner.writer_of(message)[1], self._label_paths)

    def encode_record(self, row: dict[str, Any]) -> bytes:
        if self._spec.schema_file:
            raise InputError("send writes no change events in Avro; give it a config without kafka.envelope")
        return super().encode_record(row)
