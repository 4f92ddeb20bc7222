"""The output messages, as Avro or JSON."""

import base64
import io
import json
from contextlib import suppress
from copy import deepcopy
from functools import cache
from typing import Any

import fastavro

from streambma.codecs.avro_writing import SINGLE_OBJECT, SINGLE_OBJECT_BYTES, to_avro
from streambma.codecs.avro_writing import schema_text as schema_text
from streambma.errors import InputError
from streambma.results import Alert, Rejection, Update, record_of

SCHEMA_OF_OUTPUT = {"posteriors": "posterior", "alerts": "alert", "rejected": "rejection"}
_SCHEMAS = SCHEMA_OF_OUTPUT | {"scores": "score"}
# The first bytes of Avro's two framings, and the sizes of the headers that they begin.
_HEADS = {b"\x00": 5, SINGLE_OBJECT: SINGLE_OBJECT_BYTES}


@cache
def schema(name: str) -> Any:
    return fastavro.parse_schema(json.loads(schema_text(name)))


def to_json(record: dict[str, Any]) -> str:
    """One line of ASCII, so that it is safe in a terminal. Bytes become Base64."""
    return json.dumps(record, allow_nan=False, default=lambda raw: base64.b64encode(raw).decode())


def topic_of(message: Update | Alert | Rejection) -> str:
    """The output that it is published on."""
    return "alerts" if isinstance(message, Alert) else "rejected" if isinstance(message, Rejection) else "posteriors"


def encode(output: str, message: Update | Alert | Rejection, output_format: str) -> bytes:
    record = record_of(message)
    return to_json(record).encode() if output_format == "json" else to_avro(record, schema(SCHEMA_OF_OUTPUT[output]))


def decode(output: str, data: bytes, place: str) -> dict[str, Any]:
    """Read a message of any release, format and framing, with the fields of this release.

    Releases only append fields, with defaults, to the outermost record. So whatever schema a head names, the
    message is today's fields cut short or with more after them, and neither a registry nor old schemas are needed.
    """
    whole = schema(_SCHEMAS[output])
    # Plain Avro starts with its small version number, unlike the others.
    body = data[next((size for first, size in _HEADS.items() if data.startswith(first)), 0) :]
    try:
        record = _from_json(body, whole) if body.startswith(b"{") else _from_avro(body, whole)
        for field in whole["fields"]:
            if field["name"] not in record:
                record[field["name"]] = deepcopy(field["default"])
        fastavro.validate(record, whole)
    except Exception as error:  # fastavro raises many types on foreign bytes
        raise InputError(f"{place} is not a streambma {_SCHEMAS[output]} message") from error
    return record


def _from_json(body: bytes, whole: Any) -> dict[str, Any]:
    record: dict[str, Any] = json.loads(body)
    for field in whole["fields"]:
        if field["type"] in ("bytes", ["null", "bytes"]) and record.get(field["name"]) is not None:
            record[field["name"]] = base64.b64decode(record[field["name"]])
    return record


def _from_avro(body: bytes, whole: Any) -> dict[str, Any]:
    fields = whole["fields"]
    for count in range(len(fields), 0, -1):
        buffer = io.BytesIO(body)
        with suppress(EOFError, IndexError):
            record: Any = fastavro.schemaless_reader(buffer, whole | {"fields": fields[:count]}, None)
            # An earlier release's message ends with a field. One that ends within a field was cut short.
            if count == len(fields) or buffer.tell() == len(body):
                return dict(record)
        if "default" not in fields[count - 1]:
            break
    raise EOFError
