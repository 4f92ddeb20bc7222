"""JSON objects, one a row."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import orjson

from streambma.arrays import Flags
from streambma.codecs.base import RecordCodec, look_up
from streambma.codecs.confluent import HEADER_BYTES
from streambma.codecs.fetch_columns import FetchColumns
from streambma.codecs.json_kernels import fields_of, read_objects
from streambma.codecs.values import scalar
from streambma.values import cells

MAX_DEPTH = 1024
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_LONGEST_INTEGER = 20
_fields_of = lru_cache(8)(fields_of)
_FOR_DEBEZIUM = 'set kafka.envelope = "debezium", and records.id to the primary key of the table'


class JsonCodec(RecordCodec):
    def decode_many(self, messages: Sequence[bytes], names: Sequence[str]) -> tuple[cells.Columns, Flags] | None:
        if not (messages and names):
            return None
        fields, text = _fields_of(tuple(names))
        fetch = FetchColumns(messages, names, [text])
        fields = fields._replace(names=fields.names + fetch.text_at[text])
        read_objects(fetch.data, fetch.starts, fetch.ends, fields, fetch.values, fetch.done)
        return (fetch.columns(), fetch.done) if fetch.done.any() else None

    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        row = read_object(message, names)
        if "payload" in row and row.keys() == {"schema", "payload"} and not look_up(row, names[0])[0]:
            refuse_change_event(row["payload"], names[0])
            # Debezium names the schema of a flattened event <topic>.Value.
            flattened = isinstance(row["schema"], dict) and str(row["schema"].get("name")).endswith(".Value")
            remedy = _FOR_DEBEZIUM if flattened else 'set kafka.envelope = "connect"'
            raise ValueError(f"the message has a schema and a payload; {remedy}")
        if "after" in row:
            refuse_change_event(row, names[0])
        return row

    def encode_record(self, row: dict[str, Any]) -> bytes:
        return orjson.dumps(json_value(row))


def refuse_change_event(payload: object, column: str) -> None:
    """Raises ValueError, with the remedy, if the payload lacks the column because it is a whole event of Debezium's."""
    if isinstance(payload, dict) and payload.keys() >= {"op", "before", "after"} and not look_up(payload, column)[0]:
        raise ValueError(f"the message is a change event; {_FOR_DEBEZIUM}")


def is_null(message: bytes) -> bool:
    """Whether the message is how Connect's JSON converters write a tombstone: null, or a schema with a null payload."""
    with suppress(orjson.JSONDecodeError):
        whole = orjson.loads(message[HEADER_BYTES.get(message[:1], 0) :])
        if isinstance(whole, dict) and whole.keys() == {"schema", "payload"}:
            return whole["payload"] is None
        return whole is None
    return False


def read_object(text: bytes, names: Sequence[str]) -> dict[str, Any]:
    """Parse a JSON object. `names` are the fields whose text must be valid UTF-8. Raises ValueError."""
    try:
        row = orjson.loads(text.removeprefix(_BYTE_ORDER_MARK))
    except orjson.JSONDecodeError as error:
        if "depth" in error.msg:
            raise ValueError(f"the JSON is nested more than {MAX_DEPTH:,} deep") from error
        row = _read_leniently(text, names)
    if not isinstance(row, dict):
        raise ValueError("not a JSON object")
    return row


def _read_leniently(text: bytes, names: Sequence[str]) -> Any:
    """Parse what orjson refuses: Python's NaN and Infinity, and text that was cut within a character.

    Such a value should cost the row only if the model uses its field.
    """
    if text[:1] in HEADER_BYTES:
        raise ValueError("not valid JSON; if it has the confluent framing, set kafka.schema_registry")
    try:
        row = json.loads(text.decode("utf-8-sig", "surrogateescape"), parse_int=_integer)
    except RecursionError:
        raise ValueError("the JSON is nested too deep") from None
    except ValueError as error:
        raise ValueError(f"not valid JSON: {error}") from error
    for name in names if isinstance(row, dict) else ():
        if isinstance(value := look_up(row, name)[1], str):
            try:
                value.encode()
            except UnicodeEncodeError:
                raise ValueError(f"{name} is not UTF-8 text") from None
    return row


def _integer(digits: str) -> float:
    return int(digits) if len(digits) <= _LONGEST_INTEGER else float(digits)


def json_value(value: object) -> object:
    if isinstance(value, list):
        return list(map(json_value, value))
    return {name: json_value(item) for name, item in value.items()} if isinstance(value, dict) else scalar(value)
