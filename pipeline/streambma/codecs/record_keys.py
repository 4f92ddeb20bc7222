"""Read a record's id from a message's key, which is all that a tombstone has."""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import orjson

from streambma.codecs.avro_fields import Projection
from streambma.codecs.avro_schema import AvroSchema
from streambma.codecs.base import Record, look_up
from streambma.codecs.confluent import HEADER_BYTES, Source, header_of
from streambma.codecs.connect_fields import AvroFields, BareJson, Fields, JsonWithSchema
from streambma.codecs.json_schema import JsonSchema, SchemaFields
from streambma.codecs.schema_cache import Schemas
from streambma.codecs.spec import InputSpec
from streambma.codecs.values import as_labels
from streambma.values import cells
from streambma.values.ids import joint_id

_RECORD_HEADER = "__key_schema_id"
# A key that is a single value is read as a record with one field of this name.
_ONLY_FIELD = "_value"


class Key(NamedTuple):
    """`fields` are the names of all the key's fields, and are empty if it is a single value."""

    id: str | None
    fields: Collection[str] = ()


class KeyReader:
    """A key is the id as text or JSON, or a record that has the id's columns; in Avro, with the confluent framing.

    Dates and decimals are converted as they are in the message's value, so that the two give the same id.
    """

    def __init__(
        self, spec: InputSpec, topic: str, columns: Sequence[str], labels: Mapping[str, Collection[str]]
    ) -> None:
        self._spec, self._columns, self._labels = spec, columns, labels
        self._avro_schemas = Schemas(spec, topic, "AVRO", self._avro_reader, part="key")
        self._json_schemas = Schemas(spec, topic, "JSON", JsonSchema, part="key")

    def begin_fetch(self) -> None:
        self._avro_schemas.begin_fetch()
        self._json_schemas.begin_fetch()

    def id_in(self, record: Record) -> str:
        """The id of the record that the message withdraws. Raises ValueError."""
        if not record.key:
            raise ValueError("the message withdraws a record, but has no key to say which")
        found = self.read((dict(record.headers).get(_RECORD_HEADER) or b"") + record.key).id
        if found is None:
            wanted = " and ".join(self._columns) + (" as fields" if self._columns[1:] else " as text or a field")
            raise ValueError(f"the message withdraws a record, but its key holds no {wanted}")
        return found

    def read(self, key: bytes) -> Key:
        """Raises ValueError if the key cannot be decoded."""
        header = header_of(key) if self._spec.schema_registry and key[:1] in HEADER_BYTES else b""
        row, fields, names = (
            self._from_avro(key, header) if header and self._spec.format == "avro" else self._from_text(key, header)
        )
        paths = self._columns if names else [_ONLY_FIELD]
        if len(paths) != len(self._columns):
            return Key(None)
        typed = fields.cells(paths)[0] if fields else {path: look_up(row, path)[1] for path in paths}
        values = [
            cells.cell(as_labels([typed[path]], self._labels.get(column, ())), 0)
            for path, column in zip(paths, self._columns, strict=True)
        ]
        found = joint_id(values)
        return Key(found if found and found.isprintable() else None, names)

    # Each of the next two gives the key's values, the same with their types if those apply, and its fields' names.

    def _from_avro(self, key: bytes, header: bytes) -> tuple[dict[str, Any], Fields | None, Collection[str]]:
        schema, projection, names = self._avro_schemas.find(header)
        try:
            row = projection.read(key, len(header))
        except ValueError as error:
            raise ValueError(f"the message's key cannot be read: {error}") from error
        return row, AvroFields(row, schema, row.keys()) if self._spec.envelope else None, names

    def _from_text(self, key: bytes, header: bytes) -> tuple[dict[str, Any], Fields | None, Collection[str]]:
        value, schema = _parsed(key[len(header) :]), None
        if isinstance(value, dict) and value.keys() == {"schema", "payload"}:
            value, schema = value["payload"], value["schema"]
        names = list(value) if isinstance(value, dict) else []
        row = value if isinstance(value, dict) else {_ONLY_FIELD: value}
        if header and names and self._spec.format == "json":
            return row, SchemaFields(row, self._json_schemas.find(header)), names
        if not self._spec.envelope:
            return row, None, names
        if isinstance(schema, dict) and (not names or "fields" in schema):
            struct = schema if names else {"type": "struct", "fields": [schema | {"field": _ONLY_FIELD}]}
            return row, JsonWithSchema({"schema": struct, "payload": row}), names
        return row, BareJson(row), names

    def _avro_reader(self, sources: list[Source]) -> tuple[AvroSchema, Projection, list[str]]:
        *referred, text = (source.text for source in sources)
        try:
            schema, paths = AvroSchema([*referred, text]), self._columns
            names = [field["name"] for field in schema.fields(schema.parsed)]
        except ValueError:
            # A record of one field has the same encoding as that field alone.
            holder = {"type": "record", "name": "Key", "fields": [{"name": _ONLY_FIELD, "type": json.loads(text)}]}
            schema, paths, names = AvroSchema([*referred, json.dumps(holder)]), [_ONLY_FIELD], []
        return schema, Projection(schema, {path: path for path in paths}, paths), names


def _parsed(key: bytes) -> object:
    """A JSON object or string is parsed. Anything else stays as it is written, since 007 and 7 may be two records."""
    if key.lstrip()[:1] in (b"{", b'"'):
        with suppress(orjson.JSONDecodeError):
            return orjson.loads(key)
    return key
