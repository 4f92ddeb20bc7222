"""The id in a message's key. A tombstone has nothing else."""

import io
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import fastavro
import orjson

from streambma.codecs.avro_fields import Projection
from streambma.codecs.avro_schema import AvroSchema
from streambma.codecs.base import Record, look_up
from streambma.codecs.confluent import HEAD_BYTES, Source, head_of
from streambma.codecs.schema_cache import Schemas
from streambma.codecs.spec import InputSpec
from streambma.values.ids import joint_id

_RECORD_HEADER = "__key_schema_id"
_SCALARS = ("string", "int", "long")


class KeyReader:
    """A key is the id as text or JSON, or a record that has the id's columns; in Avro, with the confluent framing."""

    def __init__(self, spec: InputSpec, topic: str, columns: Sequence[str]) -> None:
        self._spec, self._columns = spec, columns
        self._schemas = Schemas(spec, topic, "AVRO", self._reading, part="key")

    def begin_fetch(self) -> None:
        self._schemas.begin_fetch()

    def id_in(self, record: Record) -> str:
        """Raises ValueError."""
        if not record.key:
            raise ValueError("the message withdraws a record, but has no key to say which")
        key = (dict(record.headers).get(_RECORD_HEADER) or b"") + record.key
        framed = self._spec.schema_registry and key[:1] in HEAD_BYTES
        head = head_of(key) if framed else b""
        value = self._avro(key, head) if head and self._spec.format == "avro" else _from_text(key[len(head) :])
        if isinstance(value, dict) and value.keys() == {"schema", "payload"}:
            value = value["payload"]
        parts = [look_up(value, column)[1] for column in self._columns] if isinstance(value, dict) else [value]
        found = joint_id(parts) if len(parts) == len(self._columns) else None
        if found is None or not found.isprintable():
            wanted = " and ".join(self._columns) + (" as fields" if self._columns[1:] else " as text or a field")
            raise ValueError(f"the message withdraws a record, but its key holds no {wanted}")
        return found

    def _avro(self, key: bytes, head: bytes) -> object:
        reading = self._schemas.find(head)
        if isinstance(reading, Projection):
            return reading.read(key, len(head))
        try:
            return fastavro.schemaless_reader(io.BytesIO(key[len(head) :]), reading, None)
        except Exception as error:  # fastavro raises many types on foreign bytes
            raise ValueError("the message's key is cut short, or of another schema") from error

    def _reading(self, sources: list[Source]) -> Any:
        kind = json.loads(sources[-1].text)
        kind = kind.get("type") if isinstance(kind, dict) else kind
        if kind in _SCALARS or (isinstance(kind, list) and all(own in ("null", *_SCALARS) for own in kind)):
            return kind
        schema = AvroSchema([source.text for source in sources])
        return Projection(schema, {column: column for column in self._columns}, self._columns)


def _from_text(key: bytes) -> object:
    """Digits stay as they are written: 007 and 7 may be two records."""
    if key.lstrip()[:1] in (b"{", b'"'):
        with suppress(orjson.JSONDecodeError):
            return orjson.loads(key)
    return key
