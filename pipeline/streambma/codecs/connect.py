"""Kafka Connect's JSON: each message is a schema and a payload."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import orjson

from streambma.codecs.base import RecordCodec, look_up
from streambma.codecs.connect_types import to_cell
from streambma.codecs.json import read_object
from streambma.codecs.values import scalar

_TYPES = {bool: "boolean", int: "int64", float: "double"}


class ConnectCodec(RecordCodec):
    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        envelope = read_object(message, [f"payload.{name}" for name in names])
        if "schema" not in envelope or "payload" not in envelope:
            raise ValueError(
                "the message has no schema and payload; under schemas.enable=false leave kafka.envelope out"
            )
        return read_payload(envelope, names)

    def encode_record(self, row: dict[str, Any]) -> bytes:
        payload = {name: scalar(value) for name, value in row.items()}
        fields = [
            {"field": name, "type": _TYPES.get(type(value), "string"), "optional": True}
            for name, value in payload.items()
        ]
        return orjson.dumps({"schema": {"type": "struct", "fields": fields, "optional": False}, "payload": payload})


def read_payload(envelope: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    if not isinstance(payload := envelope["payload"], dict):
        raise ValueError("the message's payload is not an object")
    row, members = {}, _members(envelope["schema"])
    for name in names:
        keys, value = look_up(payload, name)
        schema = members(keys[0]) if keys else {}
        for key in keys[1:]:
            schema = _members(schema)(key)
        row[name] = to_cell(name, value, schema.get("name"), schema.get("parameters"))
    return row


def _members(schema: Any) -> Callable[[str], dict[str, Any]]:
    """The schema of each key of a struct or map. Connect writes none at all for a record that has none."""
    match schema:
        case None | {} if not schema:
            return lambda _: {}
        case {"type": "map", "values": dict(values)}:
            return lambda _: values
        case {"type": "struct", "fields": list(fields)}:
            with suppress(KeyError, TypeError):
                by_name = {field["field"]: field for field in fields}
                return lambda key: by_name.get(key, {})
    raise ValueError("the message's schema is not that of a Connect struct or map")
