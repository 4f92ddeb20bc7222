"""Avro messages: plain, in Confluent's framing, or in single-object encoding, as the config says."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import fastavro

from streambma.arrays import Flags
from streambma.codecs import confluent
from streambma.codecs.avro_columns import CompiledPlan, NotCompilable
from streambma.codecs.avro_fields import Projection, writers_path
from streambma.codecs.avro_schema import AvroSchema
from streambma.codecs.avro_writing import SINGLE_OBJECT, SINGLE_OBJECT_BYTES, schema_text, to_avro
from streambma.codecs.base import Record, RecordCodec, read_schema_file
from streambma.codecs.confluent import BY_GUID, BY_ID, HEADER_BYTES
from streambma.codecs.fetch_columns import FetchColumns
from streambma.codecs.schema_cache import CACHED_SCHEMAS, Schemas, registry
from streambma.codecs.spec import Framing, InputSpec
from streambma.codecs.values import readings, scalar
from streambma.errors import InputError
from streambma.values import cells

# schemas/observation.avsc, which names its columns in each message.
_OBSERVATION = "streambma.Observation"


def header(spec: InputSpec, framing: Framing, topic: str, text: str) -> bytes:
    """The bytes that go before each message of the schema `text`. The confluent framing also registers it."""
    if framing == "confluent":
        return registry(spec).register(topic, "AVRO", text)
    return SINGLE_OBJECT + AvroSchema([text]).fingerprint if framing == "single-object" else b""


class AvroCodec(RecordCodec):
    framings = ("plain", "confluent", "single-object")
    settings = ("schema_file", "other_schema_files")

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        super().__init__(spec, topic, labels)
        self._framing: Framing = spec.framing or ("confluent" if spec.schema_registry else "plain")
        self._schema = _from_file(spec.schema_file) if spec.schema_file else AvroSchema([schema_text("observation")])
        self._own_header = SINGLE_OBJECT + self._schema.fingerprint
        schemas = [*map(_from_file, spec.other_schema_files), self._schema]
        self._by_fingerprint = {SINGLE_OBJECT + schema.fingerprint: schema for schema in schemas}
        self._registered = Schemas(spec, topic, "AVRO", lambda sources: AvroSchema([source.text for source in sources]))
        self._compiled_plan = lru_cache(CACHED_SCHEMAS)(self._make_compiled_plan)
        self._projection = lru_cache(CACHED_SCHEMAS)(self._make_projection)

    @classmethod
    def check(cls, spec: InputSpec) -> None:
        super().check(spec)
        if spec.other_schema_files and spec.framing != "single-object":
            raise ValueError('other_schema_files needs framing = "single-object"')

    def messages(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        return confluent.with_headers(records) if self._framing == "confluent" else super().messages(records)

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> tuple[cells.Columns, Flags] | None:
        self._registered.begin_fetch()
        found = {}
        for framing_header in self._headers(messages):
            with suppress(ValueError):
                if plan := self._compiled_plan(self.writer_of(framing_header)[1], tuple(names)):
                    found[framing_header] = plan
        if not found:
            return None
        fetch = FetchColumns(messages, names, [plan.text for plan in found.values()])
        allowed = fetch.ends > fetch.starts
        if self._framing == "plain":
            # Messages that may be framed are left to `decode_record`, which checks them.
            allowed &= ~fetch.starting_with(self._own_header)
            if self._spec.framing is None:
                allowed &= ~fetch.starting_with(BY_ID * 2) | fetch.starting_with(BY_ID * 5)
        for framing_header, plan in found.items():
            plan.read(fetch, allowed & fetch.starting_with(framing_header), len(framing_header))
        return fetch.columns(), fetch.done

    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        start, schema = self.writer_of(message)
        if not start and message[0] in (0x00, 0xC3):
            self._refuse_framed(message)
        if schema.name == _OBSERVATION and message[start : start + 1] != b"\x02":
            raise ValueError(f"not a version 1 {_OBSERVATION}; check kafka.format, kafka.framing and kafka.schema_file")
        return self._projection(schema, tuple(names)).read(message, start)

    def encode_record(self, row: dict[str, Any]) -> bytes:
        if self._schema.name == _OBSERVATION:
            record = {"version": 1, "values": {name: scalar(value) for name, value in row.items()}}
        else:
            record = self._record(row, "", self._schema.records[0])
        try:
            return self._header + to_avro(record, self._schema.parsed)
        except (TypeError, OverflowError) as error:
            raise ValueError(str(error)) from error

    @cached_property
    def _header(self) -> bytes:
        return header(self._spec, self._framing, self._topic, self._schema.text)

    def _headers(self, messages: Sequence[bytes]) -> set[bytes]:
        """The distinct headers among the messages, one for each schema."""
        if self._framing == "plain":
            return {b""}
        size = HEADER_BYTES[BY_ID] if self._framing == "confluent" else SINGLE_OBJECT_BYTES
        headers = {message[:size] for message in messages}
        if self._framing == "confluent" and any(framing_header.startswith(BY_GUID) for framing_header in headers):
            headers |= {message[: HEADER_BYTES[BY_GUID]] for message in messages if message.startswith(BY_GUID)}
        return headers

    def writer_of(self, message: bytes) -> tuple[int, AvroSchema]:
        """The size of the message's header, and the schema that the message was written with."""
        if self._framing == "plain":
            return 0, self._schema
        if self._framing == "confluent":
            framing_header = confluent.header_of(message)
            return len(framing_header), self._registered.find(framing_header)
        framing_header = message[:SINGLE_OBJECT_BYTES]
        if framing_header in self._by_fingerprint:
            return len(framing_header), self._by_fingerprint[framing_header]
        if len(framing_header) < SINGLE_OBJECT_BYTES or not framing_header.startswith(SINGLE_OBJECT):
            raise ValueError("the message lacks the single-object framing's header; check kafka.framing")
        raise ValueError(
            f"no schema has the fingerprint {framing_header[2:].hex()}; add it to kafka.other_schema_files"
        )

    def _paths(self, schema: AvroSchema, names: Sequence[str]) -> tuple[dict[str, str], set[str]]:
        """Each column's path in a message of this schema, and those of the paths that are read as labels."""
        paths = {name: writers_path(name, self._schema, schema) for name in names}
        return paths, {path for name, path in paths.items() if name in self._labels}

    def _make_compiled_plan(self, schema: AvroSchema, names: tuple[str, ...]) -> CompiledPlan | None:
        """A plan for the compiled decoder, or None if that cannot read this schema."""
        as_map = schema.name == _OBSERVATION
        paths, labels = self._paths(schema, names)
        if as_map and schema.fingerprint != AvroSchema([schema_text("observation")]).fingerprint:
            return None
        try:
            return CompiledPlan(schema, list(paths.values()), labels, as_map=as_map)
        except NotCompilable:
            return None

    def _make_projection(self, schema: AvroSchema, names: tuple[str, ...]) -> Projection:
        if schema.name == _OBSERVATION:
            return Projection(schema, {name: f"values.{name}" for name in names}, ())
        return Projection(schema, *self._paths(schema, names))

    def _refuse_framed(self, message: bytes) -> None:
        """Raises ValueError if a message that should be plain looks framed, as it could decode to wrong values."""
        if message.startswith(self._own_header):
            raise ValueError('the message is in single-object encoding; set kafka.framing = "single-object"')
        if self._spec.framing is None and message.startswith(BY_ID * 2) and any(message[2:5]):
            try:
                self._projection(self._schema, ()).read(message, HEADER_BYTES[BY_ID])
            except ValueError:
                return
            raise ValueError('the message reads as Confluent-framed; set kafka.schema_registry, or framing = "plain"')

    def _record(self, row: dict[str, Any], prefix: str, kind: Any) -> dict[str, Any]:
        """A column named a.b fills the field b of the record in the field a."""
        record: dict[str, Any] = {}
        for field in kind["fields"]:
            name, branches = prefix + field["name"], field["type"]
            if name in row:
                record[field["name"]] = self._as_type(name, row[name], branches)
                continue
            for inner in self._schema.branches(branches):
                if "fields" in inner and any(column.startswith(f"{name}.") for column in row):
                    record[field["name"]] = self._record(row, f"{name}.", inner)
                    break
        return record

    def _as_type(self, name: str, value: object, kind: Any) -> object:
        """The value, or its reading as a number, label or time, whichever the field's type takes."""
        # A field's type may name others, which only a whole schema can carry.
        holder: dict[str, Any] = {"type": "record", "name": "Holder", "fields": [{"name": "value", "type": kind}]}
        holder |= {"__fastavro_parsed": True, "__named_schemas": self._schema.named}
        for reading in readings(value):
            with suppress(ValueError):
                if fastavro.validate({"value": reading}, holder, raise_errors=False):
                    return reading
        raise ValueError(f"{name} is {cells.show(value)}, which its Avro type cannot hold")


def _from_file(path: Path) -> AvroSchema:
    content = read_schema_file(path)
    try:
        return AvroSchema([content.decode("utf-8-sig")])
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
