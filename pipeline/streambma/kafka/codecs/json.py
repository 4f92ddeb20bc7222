"""JSON objects, one a row."""

from collections.abc import Mapping
from typing import Any

import orjson

from streambma.kafka.codecs.base import RecordCodec, scalar


class JsonCodec(RecordCodec):
    def decode_record(self, message: bytes) -> Mapping[str, Any]:
        try:
            row = orjson.loads(message.removeprefix(b"\xef\xbb\xbf"))
        except orjson.JSONDecodeError as error:
            raise ValueError(f"not valid JSON: {error}") from error
        if not isinstance(row, dict):
            raise ValueError("not a JSON object")
        return row

    def encode_record(self, row: dict[str, Any]) -> bytes:
        return orjson.dumps(_json_value(row))


def _json_value(value: object) -> object:
    return {name: _json_value(item) for name, item in value.items()} if isinstance(value, dict) else scalar(value)
