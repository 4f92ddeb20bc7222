"""JSON in Confluent's framing. The schema says which fields are Connect's dates and decimals; it is not enforced."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

from streambma.codecs.base import Record, look_up, read_schema_file
from streambma.codecs.confluent import HEAD_BYTES, Source, head_of, with_heads
from streambma.codecs.connect_types import to_cell
from streambma.codecs.json import JsonCodec, json_value, read_object
from streambma.codecs.schema_cache import Schemas
from streambma.codecs.spec import InputSpec
from streambma.codecs.values import readings
from streambma.errors import InputError
from streambma.values.cells import show

_CACHED_FIELDS = 10_000


class JsonSchema:
    def __init__(self, sources: Sequence[Source]) -> None:
        try:
            self._documents = {source.name: json.loads(source.text) for source in sources}
        except (ValueError, RecursionError) as error:
            raise ValueError(f"not a JSON Schema: {error!s:.200}") from error
        self.logical_type = lru_cache(_CACHED_FIELDS)(self._logical_type)

    def _logical_type(self, keys: tuple[str, ...]) -> tuple[Any, Any]:
        """The name and parameters of the Connect type at these keys, if there is one."""
        found = [("", self._documents[""])]
        for key in keys:
            found = [
                (document, members.get(key, node.get("additionalProperties")))
                for document, node in self._alternatives(found)
                if isinstance(members := node.get("properties", {}), dict)
            ]
        typed = (node for _, node in self._alternatives(found) if str(node.get("title")).startswith(("org.", "io.")))
        return next(((node["title"], node.get("connect.parameters")) for node in typed), (None, None))

    def _alternatives(self, nodes: list[tuple[str, Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
        """These schemas and all that they refer to or combine, once each, with the name of the document."""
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


class JsonSchemaCodec(JsonCodec):
    """No JSON begins as a head does. So while `framing` is unset, a message without one is read as plain."""

    framings = ("confluent",)
    settings = ("schema_file",)

    def __init__(self, spec: InputSpec, topic: str, labels: Mapping[str, Collection[str]]) -> None:
        super().__init__(spec, topic, labels)
        self._schemas = Schemas(spec, topic, "JSON", JsonSchema)

    def messages(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        return with_heads(records)

    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> None:
        self._schemas.begin_fetch()

    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        if not self._spec.framing and message[:1] not in HEAD_BYTES:
            return super().decode_record(message, names)
        head = head_of(message)
        schema, whole, row = self._schemas.find(head), read_object(message[len(head) :], names), {}
        for name in names:
            keys, value = look_up(whole, name)
            row[name] = to_cell(name, value, *schema.logical_type(keys))
        return row

    def encode_record(self, row: dict[str, Any]) -> bytes:
        if not (self._spec.framing or self._spec.schema_file):
            return super().encode_record(row)
        head, validator = self._writer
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
        return head + super().encode_record(record)

    @cached_property
    def _writer(self) -> tuple[bytes, Any]:
        """Other consumers rely on the schema that a message names, so `send` keeps to it."""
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
        head = self._schemas.registry.register(self._topic, "JSON", json.dumps(schema))
        # With a registry of its own, the validator fetches no reference from the network.
        return head, kind(schema, registry=referencing.Registry())
