"""JSON objects, one a row."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import orjson

from streambma.codecs.base import RecordCodec, look_up
from streambma.codecs.confluent import HEAD_BYTES
from streambma.codecs.values import scalar

MAX_DEPTH = 1024
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_LONGEST_INTEGER = 20


class JsonCodec(RecordCodec):
    def decode_record(self, message: bytes, names: Sequence[str]) -> Mapping[str, Any]:
        row = read_object(message, names)
        if "payload" in row and row.keys() == {"schema", "payload"} and not look_up(row, names[0])[0]:
            raise ValueError('the message has a schema and a payload; set kafka.envelope = "connect"')
        return row

    def encode_record(self, row: dict[str, Any]) -> bytes:
        return orjson.dumps(json_value(row))


def read_object(text: bytes, names: Sequence[str]) -> dict[str, Any]:
    """`names` are the fields that will be used. Raises ValueError."""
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
    """Python writes NaN and Infinity, and text may be cut within a character. That spoils one field, not the row."""
    if text[:1] in HEAD_BYTES:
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
    return {name: json_value(item) for name, item in value.items()} if isinstance(value, dict) else scalar(value)
