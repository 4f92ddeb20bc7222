"""A message written by one of Kafka Connect's converters, as fields whose values come with their Connect types."""

import base64
import json
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from streambma.codecs.avro_fields import Projection
from streambma.codecs.avro_schema import AvroSchema
from streambma.codecs.avro_writing import to_avro
from streambma.codecs.base import look_up
from streambma.codecs.connect_types import FieldType, to_cell, to_cell_by_shape
from streambma.codecs.schema_cache import CACHED_SCHEMAS

# What Debezium sends for a long value that an update left unchanged, because PostgreSQL does not log it again.
PLACEHOLDER = "__debezium_unavailable_value"
_PLACEHOLDERS = (PLACEHOLDER, PLACEHOLDER.encode(), base64.b64encode(PLACEHOLDER.encode()).decode())

# The notes that reading a row can leave. Connect's converters write a field's default in place of a null unless they
# are told not to. So an optional column that holds its default, noted as "held_default:speed", may really be null,
# and any null that does get through shows that none is replaced.
HAS_PLACEHOLDER, HELD_DEFAULT, NULLS_KEPT = "has_placeholder", "held_default", "nulls_kept"


class Fields(ABC):
    """`payload` has the message's values, before any conversion."""

    untyped = False

    def __init__(self, payload: Mapping[str, Any]) -> None:
        self.payload = payload

    @abstractmethod
    def field(self, path: str) -> tuple[Any, FieldType | None]:
        """The value at a path such as after.speed, and its type. The type is None if the message has no schema."""

    def keeps_nulls(self) -> bool:
        """Whether a field that has a default is null. Every whole event of Debezium's has one such field."""
        value, kind = self.field("source.snapshot")
        return value is None and kind is not None and kind.default is not None

    def cells(self, names: Sequence[str], prefix: str = "") -> tuple[dict[str, Any], list[str]]:
        """The cells of the columns under `prefix`, and the notes about them. Raises ValueError."""
        row, notes = dict[str, Any](), [NULLS_KEPT] if self.keeps_nulls() else []
        values = self.payload.get(prefix[:-1]) if prefix else self.payload
        for name in names:
            # A number without a schema needs no work, and is by far the commonest cell.
            if self.untyped and isinstance(values, dict) and type(value := values.get(name)) in (float, int):
                row[name] = value
                continue
            value, kind = self.field(prefix + name)
            if isinstance(value, str | bytes) and value in _PLACEHOLDERS:
                row[name] = PLACEHOLDER
                notes.append(HAS_PLACEHOLDER)
                continue
            row[name] = to_cell_by_shape(name, value) if kind is None else to_cell(name, value, kind)
            if kind is not None and kind.default is not None and value in (None, kind.default):
                notes.append(NULLS_KEPT if value is None else f"{HELD_DEFAULT}:{name}")
        return row, notes


class BareJson(Fields):
    """What `JsonConverter` writes under schemas.enable=false."""

    untyped = True

    def field(self, path: str) -> tuple[Any, FieldType | None]:
        return look_up(self.payload, path)[1], None

    def keeps_nulls(self) -> bool:
        return False


class JsonWithSchema(Fields):
    """What `JsonConverter` writes by default: an object with a `schema` and a `payload`."""

    def __init__(self, envelope: Mapping[str, Any]) -> None:
        if not isinstance(payload := envelope["payload"], dict):
            raise ValueError("the message's payload is not an object")
        super().__init__(payload)
        self._schema = envelope["schema"]
        # The schemas of the fields of each struct that has been visited, by the keys that lead to the struct.
        self._structs: dict[tuple[str, ...], dict[str, Any]] = {}

    def field(self, path: str) -> tuple[Any, FieldType | None]:
        keys, value = look_up(self.payload, path)
        schema = self._schema_at(keys) if keys else {}
        default = schema.get("default") if schema.get("optional") else None
        return value, FieldType(schema.get("name"), schema.get("parameters"), default)

    def keeps_nulls(self) -> bool:
        for keys, struct in (((), self.payload), (("after",), self.payload.get("after"))):
            if isinstance(struct, dict) and None in struct.values():
                nulls = (name for name, value in struct.items() if value is None)
                if any(self._schema_at((*keys, name)).get("default") is not None for name in nulls):
                    return True
        source = self.payload.get("source")
        return isinstance(source, dict) and source.get("snapshot", "") is None and super().keeps_nulls()

    def _schema_at(self, keys: tuple[str, ...]) -> dict[str, Any]:
        """Connect writes no schema at all for a record that has none."""
        if (known := self._structs.get(keys[:-1])) is None:
            match self._schema_at(keys[:-1]) if keys[1:] else self._schema:
                case None | {} as parent if not parent:
                    return {}
                case {"type": "map", "values": dict(values)}:
                    return values
                case {"type": "struct", "fields": list(fields)}:
                    with suppress(KeyError, TypeError):
                        known = self._structs[keys[:-1]] = {field["field"]: field for field in fields}
            if known is None:
                raise ValueError("the message's schema is not that of a Connect struct or map")
        found: dict[str, Any] = known.get(keys[-1], {})
        return found


class AvroFields(Fields):
    """What `AvroConverter` writes. Debezium's dates and times are plain numbers, which only `connect.name` explains.

    `row` has the paths that were read from a message of this schema, and `labels` are those that were read as labels.
    """

    def __init__(self, row: Mapping[str, Any], schema: AvroSchema, labels: Collection[str]) -> None:
        super().__init__(row)
        self._schema, self._labels = schema, labels

    def field(self, path: str) -> tuple[Any, FieldType | None]:
        if path not in self.payload:
            return None, FieldType()
        return self.payload[path], _avro_type(self._schema, path, path in self._labels)


@lru_cache(100 * CACHED_SCHEMAS)
def _avro_type(schema: AvroSchema, path: str, as_label: bool) -> FieldType:
    kinds, fields = schema.branches(schema.parsed), []
    for part in path.split("."):
        fields = [field for field in schema.fields(kinds) if field["name"] == part]
        kinds = [kind for field in fields for kind in schema.branches(field["type"])]
    if (kind := next((kind for kind in kinds if kind["type"] != "null"), None)) is None:
        return FieldType()
    default = kind.get("connect.default", fields[0].get("default")) if len(kinds) > 1 else None
    name = None if "logicalType" in kind else kind.get("connect.name", kind.get("name"))
    return FieldType(name, None, None if default is None else _as_read(default, kind, as_label))


def _as_read(default: Any, kind: dict[str, Any], as_label: bool) -> object:
    """A default as it would come out of a message: a decimal's, for one, is given in the schema as raw bytes."""
    with suppress(Exception):  # fastavro raises many types on a default that does not fit its type
        holder = AvroSchema([json.dumps({"type": "record", "name": "Holder", "fields": [{"name": "v", "type": kind}]})])
        value = default.encode("latin-1") if kind["type"] in ("bytes", "fixed") else default
        return Projection(holder, {"v": "v"}, ["v"] if as_label else []).read(to_avro({"v": value}, holder.parsed))["v"]
    return default
