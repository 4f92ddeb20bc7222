"""Avro observations in their three framings. The config names the framing; a message never chooses it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fastavro

from streambma.arrays import Flags
from streambma.errors import InputError
from streambma.features import cells
from streambma.kafka.codecs.avro_columns import FetchColumns, Reading, Uncovered
from streambma.kafka.codecs.avro_schema import AvroSchema
from streambma.kafka.codecs.base import RecordCodec, scalar
from streambma.kafka.config import Framing, KafkaSpec
from streambma.kafka.messages import CONFLUENT, SINGLE_OBJECT, schema_text, to_avro

if TYPE_CHECKING:
    from streambma.kafka.codecs.schema_registry import Registry

# schemas/observation.avsc, which names its columns in each message.
_OBSERVATION = "streambma.Observation"
_CACHED_SCHEMAS = 1000


def header(spec: KafkaSpec, framing: Framing, topic: str, text: str) -> bytes:
    """What goes before each message of this schema. The confluent framing registers it."""
    if framing == "confluent":
        return CONFLUENT + _registry(spec).register(topic, text).to_bytes(4)
    return SINGLE_OBJECT + AvroSchema([text]).fingerprint if framing == "single-object" else b""


class AvroCodec(RecordCodec):
    def __init__(self, spec: KafkaSpec, topic: str) -> None:
        super().__init__(spec, topic)
        self._framing: Framing = spec.framing or ("confluent" if spec.schema_registry else "plain")
        self._schema = _from_file(spec.schema_file) if spec.schema_file else AvroSchema([schema_text("observation")])
        self._own_header = SINGLE_OBJECT + self._schema.fingerprint
        self._by_header: dict[bytes, AvroSchema] = {}
        self._unknown: dict[bytes, str] = {}
        if self._framing == "single-object":
            schemas = [*map(_from_file, spec.other_schema_files), self._schema]
            self._by_header = {SINGLE_OBJECT + schema.fingerprint: schema for schema in schemas}
        self._header_bytes = {"plain": 0, "confluent": 5, "single-object": 10}[self._framing]

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> tuple[cells.Columns, Flags] | None:
        # An id that the registry lacked for the last fetch may have been registered since.
        self._unknown.clear()
        size, readings = self._header_bytes, {}
        for head in {message[:size] for message in messages} if size else {b""}:
            with suppress(ValueError):
                schema = (self._by_header.get(head) or self._find(head)) if size else self._schema
                if reading := _reading(schema, tuple(names)):
                    readings[head] = reading
        if not readings:
            return None
        fetch = FetchColumns(messages, names, list(readings.values()))
        allowed = fetch.ends > fetch.starts
        if not size:
            # Whatever `_refuse_framed` may refuse is left to it.
            allowed &= ~fetch.starting_with(self._own_header)
            if self._spec.framing is None:
                allowed &= ~fetch.starting_with(CONFLUENT * 2) | fetch.starting_with(CONFLUENT * 5)
        for head, reading in readings.items():
            fetch.read(reading, allowed & fetch.starting_with(head), size)
        return fetch.columns(), fetch.done

    def decode_record(self, message: bytes) -> Mapping[str, Any]:
        if start := self._header_bytes:
            schema = self._by_header.get(message[:start]) or self._find(message[:start])
        else:
            schema = self._schema
            if message[0] in (0x00, 0xC3):
                self._refuse_framed(message)
        if schema.name != _OBSERVATION:
            return schema.read(message, start)
        if message[start : start + 1] != b"\x02":
            raise ValueError(f"not a version 1 {_OBSERVATION}; check kafka.format, kafka.framing and kafka.schema_file")
        record = schema.read(message, start)
        return values if isinstance(values := record.get("values"), dict) else record

    def encode_record(self, row: dict[str, Any]) -> bytes:
        if self._schema.name == _OBSERVATION:
            record = {"version": 1, "values": {name: scalar(value) for name, value in row.items()}}
        else:
            record = self._record(row, "", self._schema.parsed)
        try:
            return self._header + to_avro(record, self._schema.parsed)
        except (TypeError, OverflowError) as error:
            raise ValueError(str(error)) from error

    @cached_property
    def _header(self) -> bytes:
        return header(self._spec, self._framing, self._topic, self._schema.text)

    @cached_property
    def _registry(self) -> "Registry":
        return _registry(self._spec)

    def _refuse_framed(self, message: bytes) -> None:
        """A framed message might also read as a plain one, with the wrong values."""
        if message.startswith(self._own_header):
            raise ValueError('the message is in single-object encoding; set kafka.framing = "single-object"')
        if self._spec.framing is None and message.startswith(CONFLUENT * 2) and any(message[2:5]):
            try:
                self._schema.read(message, 5)
            except ValueError:
                return
            raise ValueError('the message reads as Confluent-framed; set kafka.schema_registry, or framing = "plain"')

    def _find(self, head: bytes) -> AvroSchema:
        marker = CONFLUENT if self._framing == "confluent" else SINGLE_OBJECT
        if len(head) < self._header_bytes or not head.startswith(marker):
            raise ValueError(f"the message lacks the {self._framing} framing's header; check kafka.framing")
        if marker == SINGLE_OBJECT:
            raise ValueError(f"no schema has the fingerprint {head[2:].hex()}; add it to kafka.other_schema_files")
        if head not in self._unknown:
            schema_id = int.from_bytes(head[1:])
            texts = self._registry.texts(schema_id) if schema_id < 2**31 else None
            try:
                if texts is None:
                    raise ValueError("not an Avro schema in the registry")
                if len(self._by_header) >= _CACHED_SCHEMAS:
                    self._by_header.clear()
                return self._by_header.setdefault(head, AvroSchema(texts))
            except ValueError as error:
                self._unknown[head] = f"the message's schema id {schema_id} is {error}"
        raise ValueError(self._unknown[head])

    def _record(self, row: dict[str, Any], prefix: str, kind: Any) -> dict[str, Any]:
        """A column named a.b fills the field b of the record in the field a."""
        record: dict[str, Any] = {}
        for field in kind["fields"]:
            name, branches = prefix + field["name"], field["type"]
            if name in row:
                record[field["name"]] = self._as_type(name, row[name], branches)
                continue
            for branch in branches if isinstance(branches, list) else [branches]:
                inner = self._schema.named.get(branch, {}) if isinstance(branch, str) else branch
                if "fields" in inner and any(column.startswith(f"{name}.") for column in row):
                    record[field["name"]] = self._record(row, f"{name}.", inner)
                    break
        return record

    def _as_type(self, name: str, value: object, kind: Any) -> object:
        """The value, or its reading as a number, label or time, whichever the field's type takes."""
        number = cells.to_number(value)
        readings = [value, cells.to_label(value)]
        if number == number:
            whole = [int(number)] if number.is_integer() else []
            readings[1:1] = [*whole, number, *([bool(number)] if number in (0, 1) else [])]
        elif isinstance(value, str):
            with suppress(ValueError):
                moment = datetime.fromisoformat(value)
                readings.append(moment.replace(tzinfo=moment.tzinfo or UTC))
        # A field's type may name others, which only a whole schema can carry.
        holder = self._schema.parsed | {"fields": [{"name": "value", "type": kind}]}
        for reading in [None, value] if cells.is_missing(value) else [each for each in readings if each is not None]:
            with suppress(ValueError):
                if fastavro.validate({"value": reading}, holder, raise_errors=False):
                    return reading
        raise ValueError(f"{name} is {cells.show(value)}, which its Avro type cannot hold")


@lru_cache(_CACHED_SCHEMAS)
def _reading(schema: AvroSchema, names: tuple[str, ...]) -> Reading | None:
    """None if the compiled code does not cover the schema."""
    as_map = schema.name == _OBSERVATION
    if as_map and schema.fingerprint != AvroSchema([schema_text("observation")]).fingerprint:
        return None
    try:
        return Reading(schema, names, as_map=as_map)
    except Uncovered:
        return None


def _registry(spec: KafkaSpec) -> "Registry":
    # Its HTTP stack takes half a second to import.
    from streambma.kafka.codecs.schema_registry import Registry

    return Registry(spec)


def _from_file(path: Path) -> AvroSchema:
    try:
        return AvroSchema([path.read_bytes().decode("utf-8-sig")])
    except OSError as error:
        raise InputError(f"cannot read the schema file {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
