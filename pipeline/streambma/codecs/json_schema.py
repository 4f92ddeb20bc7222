"""JSON in Confluent's framing. The schema says which fields are Connect's dates and decimals; it is not enforced."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

from streambma.codecs.base import Record, look_up, read_schema_file
from streambma.codecs.confluent import HEADER_BYTES, Source, header_of, with_headers
from streambma.codecs.connect_fields import Fields
from streambma.codecs.connect_types import FieldType, to_cell
from streambma.codecs.json import JsonCodec, json_value, read_object
from streambma.codecs.schema_cache import Schemas
from streambma.codecs.spec import InputSpec
from streambma.codecs.values import readings
from streambma.errors import InputError
from streambma.values.cells import show

_CACHED_FIELDS = 10_000


class JsonSchema:
    """A JSON Schema and the documents that it refers to. Raises ValueError if one is not JSON."""

    def __init__(self, sources: Sequence[Source]) -> None:
        try:
            self._documents = {source.name: json.loads(source.text) for source in sources}
        except (ValueError, RecursionError) as error:
            raise ValueError(f"not a JSON Schema: {error!s:.200}") from error
        self.field_type = lru_cache(_CACHED_FIELDS)(self._field_type)

    def _field_type(self, keys: tuple[str, ...]) -> FieldType:
        """The Connect type of the field that these keys lead to. `JsonSchemaConverter` gives its name as the title."""
        found = [("", self._documents[""])]
        for key in keys:
            found = [
                (document, members.get(key, node.get("additionalProperties")))
                for document, node in self._alternatives(found)
                if isinstance(members := node.get("properties", {}), dict)
            ]
        nodes = [node for _, node in self._alternatives(found)]
        typed = next((node for node in nodes if str(node.get("title")).startswith(("org.", "io."))), {})
        optional = any(node.get("type") == "null" for node in nodes)
        default = next((node["default"] for node in nodes if optional and "default" in node), None)
        return FieldType(typed.get("title"), typed.get("connect.parameters"), default)

    def _alternatives(self, nodes: list[tuple[str, Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
        """These schemas, and all that they reach by $ref, oneOf, anyOf or allOf. Each has its document's name."""
        waiting, seen = list(nodes), set()
        for document, node in waiting:
            if not isinstance(node, dict) or id(node) in seen:
                continue
            seen.add(id(node))
            yield document, node
            for keyword in ("oneOf", "anyOf", "allOf"):
                if isinstance(branches := node.get(keyword), list):
                    waiting += [(document, branch) for branch in branches]
            if isinstance(reference := node.get("$ref"), str):
                name, _, pointer = reference.partition("#")
                target = self._documents.get(name or document)
                for step in pointer.split("/")[1:]:
                    target = target.get(step) if isinstance(target, dict) else None
                waiting.append((name or document, target))


class SchemaFields(Fields):
    """A JSON object and the JSON Schema that its header names."""

    def __init__(self, payload: Mapping[str, Any], schema: JsonSchema) -> None:
        super().__init__(payload)
        self._schema = schema

    def field(self, path: str) -> tuple[Any, FieldType]:
        keys, value = look_up(self.payload, path)
        return value, self._schema.field_type(keys) if keys else FieldType()


class JsonSchemaCodec(JsonCodec):
    """JSON with a schema registry.

    While `framing` is unset, a message without Confluent's header is read as plain JSON, which never starts like one.
    """

    framings = ("confluent",)
    settings = ("schema_file",)

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        super().__init__(spec, topic, labels)
        self._schemas = Schemas(spec, topic, "JSON", JsonSchema)

    def messages(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        return with_headers(records)

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> None:
        self._schemas.begin_fetch()

    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        if not self.is_framed(message):
            return super().decode_record(message, names)
        fields = self.fields(message, names)
        return {name: to_cell(name, *fields.field(name)) for name in names}

    def is_framed(self, message: bytes) -> bool:
        return bool(self._spec.framing) or message[:1] in HEADER_BYTES

    def fields(self, message: bytes, names: Sequence[str]) -> SchemaFields:
        header = header_of(message)
        schema = self._schemas.find(header)
        return SchemaFields(read_object(message[len(header) :], names), schema)

    def encode_record(self, row: dict[str, Any]) -> bytes:
        if not (self._spec.framing or self._spec.schema_file):
            return super().encode_record(row)
        header, validator = self._header_and_validator
        fields = validator.schema.get("properties", {})
        record: dict[str, Any] = {}
        for name, value in row.items():
            field = validator.evolve(schema=fields.get(name, True))
            fitting = [each for each in map(json_value, readings(value)) if field.is_valid(each)]
            if not fitting and value is not None:
                raise ValueError(f"{name} is {show(value)}, which its JSON Schema does not allow")
            record |= {name: fitting[0]} if fitting else {}
        if error := next(validator.iter_errors(record), None):
            raise ValueError(f"the row does not fit the JSON Schema: {error.message:.200}")
        return header + super().encode_record(record)

    @cached_property
    def _header_and_validator(self) -> tuple[bytes, Any]:
        """The header for `send`'s messages, and a validator, since other consumers trust the schema that it names."""
        import jsonschema
        import referencing

        if (path := self._spec.schema_file) is None:
            raise InputError("to write JSON in the confluent framing, give its JSON Schema as kafka.schema_file")
        content = read_schema_file(path)
        try:
            schema = dict(json.loads(content))
            (kind := jsonschema.validators.validator_for(schema)).check_schema(schema)
        except (TypeError, ValueError, jsonschema.SchemaError) as error:
            raise InputError(f"{path} is not the JSON Schema of an object: {error!s:.200}") from error
        header = self._schemas.registry.register(self._topic, "JSON", json.dumps(schema))
        # With a registry of its own, the validator fetches no reference from the network.
        return header, kind(schema, registry=referencing.Registry())
