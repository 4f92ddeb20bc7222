"""Protobuf observations: plain, with a descriptor set, or in Confluent's framing."""

import base64
import io
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import fastavro
from google.protobuf.descriptor import Descriptor
from google.protobuf.message import DecodeError, EncodeError
from google.protobuf.message_factory import GetMessageClass

from streambma.codecs.avro_writing import to_avro
from streambma.codecs.base import Record, RecordCodec, read_schema_file
from streambma.codecs.confluent import HEADER_BYTES, Source, header_of, with_headers
from streambma.codecs.protobuf_fields import Fields, fill
from streambma.codecs.protobuf_schema import ProtobufSchema, is_built_in
from streambma.codecs.schema_cache import CACHED_SCHEMAS, Schemas
from streambma.codecs.spec import InputSpec
from streambma.errors import InputError

# The parser's own limit, which also serves for the nesting of message types.
MAX_DEPTH = 100
_KIND = "PROTOBUF"
_MAKE_ONE = "make one with protoc --include_imports --descriptor_set_out"


class ProtobufCodec(RecordCodec):
    framings = ("plain", "confluent")
    settings = ("schema_file", "message_type")
    # A row of zeros takes no bytes.
    may_be_empty = True

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        super().__init__(spec, topic, labels)
        self._framed = _is_framed(spec)
        self._registered = Schemas(spec, topic, _KIND, ProtobufSchema.from_registry)
        self._from_schema_file = _from_file(spec) if spec.schema_file else None
        self._reader = lru_cache(CACHED_SCHEMAS)(self._make_reader)

    @classmethod
    def check(cls, spec: InputSpec) -> None:
        super().check(spec)
        if not spec.schema_file and (spec.message_type or not _is_framed(spec)):
            raise ValueError(f"plain Protobuf, and message_type, need a descriptor set as schema_file; {_MAKE_ONE}")

    def messages(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        return with_headers(records) if self._framed else super().messages(records)

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> None:
        self._registered.begin_fetch()

    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        if self._framed:
            header = header_of(message)
            schema = self._registered.find(header)
            indexes, message = _split_indexes(message, len(header))
            kind, fields = self._reader(schema, indexes, tuple(names))
        elif message[:1] in HEADER_BYTES:
            raise ValueError("not plain Protobuf; if it has the confluent framing, set kafka.schema_registry")
        else:
            kind, fields = self._reader(None, (), tuple(names))
        try:
            parsed = kind.FromString(message)
        except DecodeError as error:
            raise ValueError(
                f"not a Protobuf {kind.DESCRIPTOR.full_name}: cut short, of another schema, "
                f"or nested more than {MAX_DEPTH} deep"
            ) from error
        row: dict[str, Any] = {}
        fields.read(parsed, row)
        return row

    def encode_record(self, row: dict[str, Any]) -> bytes:
        header, kind = self._header_and_class
        fill(message := kind(), row)
        try:
            return header + bytes(message.SerializeToString())
        except EncodeError as error:
            raise ValueError(str(error)) from error

    def _make_reader(
        self, schema: ProtobufSchema | None, indexes: tuple[int, ...], names: tuple[str, ...]
    ) -> tuple[Any, Fields]:
        """The class that parses a message, and the reader of its columns. `schema` None means `schema_file`."""
        schema, descriptor = (schema, schema.at(indexes)) if schema else self._require_schema_file()
        fields = Fields(descriptor, names, self._labels)
        return GetMessageClass(schema.narrowed(descriptor, fields.used)), fields

    def _require_schema_file(self) -> tuple[ProtobufSchema, Descriptor]:
        if self._from_schema_file is None:
            raise InputError(f"to write Protobuf, give a descriptor set as kafka.schema_file; {_MAKE_ONE}")
        return self._from_schema_file

    @cached_property
    def _header_and_class(self) -> tuple[bytes, Any]:
        """The header for `send`'s messages, and their class. The confluent framing registers the schema."""
        schema, descriptor = self._require_schema_file()
        if not self._framed:
            return b"", GetMessageClass(descriptor)
        registry = self._registered.registry

        def text(name: str) -> str:
            return base64.b64encode(schema.files[name].SerializeToString()).decode()

        def references(name: str) -> list[Any]:
            others = [other for other in schema.files[name].dependency if not is_built_in(other)]
            return [
                registry.register_reference(_KIND, Source(other, text(other)), references(other)) for other in others
            ]

        header = registry.register(self._topic, _KIND, text(descriptor.file.name), references(descriptor.file.name))
        indexes = schema.indexes(descriptor)
        numbers = [0] if indexes == [0] else [len(indexes), *indexes]
        return header + b"".join(to_avro(number, "int") for number in numbers), GetMessageClass(descriptor)


def _is_framed(spec: InputSpec) -> bool:
    return spec.framing == "confluent" if spec.framing else bool(spec.schema_registry)


def _split_indexes(message: bytes, start: int) -> tuple[tuple[int, ...], bytes]:
    """The indexes that say which of its schema's types a message has, and the message after them.

    Confluent writes their count and then each one, encoded as Avro encodes an int. A lone 0 means the first type.
    """
    if message[start : start + 1] == b"\0":
        return (0,), message[start + 1 :]
    buffer = io.BytesIO(message)
    buffer.seek(start)
    try:
        count: Any = fastavro.schemaless_reader(buffer, "int", None)
        indexes: Any = [fastavro.schemaless_reader(buffer, "int", None) for _ in range(count * (count <= MAX_DEPTH))]
    except (EOFError, IndexError):
        indexes = []
    if not indexes:
        raise ValueError(f"the message's header does not name a type of its schema, at most {MAX_DEPTH} deep")
    return tuple(indexes), buffer.read()


def _from_file(spec: InputSpec) -> tuple[ProtobufSchema, Descriptor]:
    assert spec.schema_file
    content = read_schema_file(spec.schema_file)
    try:
        schema = ProtobufSchema.from_descriptor_set(content)
    except ValueError as error:
        raise InputError(f"{spec.schema_file} is {error}; {_MAKE_ONE}") from error
    offered = [schema.at([index]).full_name for index in range(len(schema.main.message_type))]
    name = spec.message_type or (offered[0] if len(offered) == 1 else "")
    try:
        return schema, schema.pool.FindMessageTypeByName(name)
    except KeyError:
        problem = f"has no message {name}" if name else "does not have just one message"
        raise InputError(f"{spec.schema_file} {problem}; set kafka.message_type to one of {offered}") from None
