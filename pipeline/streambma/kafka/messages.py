"""The output messages, as Avro or JSON."""

import base64
import hashlib
import io
import json
from copy import copy
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import fastavro

from streambma.errors import InputError
from streambma.results import Alert, Update, record_of

SCHEMA_OF_OUTPUT = {"posteriors": "posterior", "alerts": "alert", "rejected": "rejection"}
_APPENDED = ("parameters", "rejections", "scored_rows", "running_scores", "running_scored_rows", "baselines", "steps")
# The first bytes of Avro's two framings. A schema id of 4 bytes follows, or a fingerprint of 8.
CONFLUENT, SINGLE_OBJECT = b"\x00", b"\xc3\x01"


@dataclass(frozen=True, kw_only=True)
class Rejection:
    version: int = 1
    id: str
    pipeline: str
    topic: str
    partition: int
    offset: int
    reason: str
    key: bytes | None
    value: bytes | None
    truncated: bool
    row: int | None = None


@cache
def schema(name: str) -> Any:
    return fastavro.parse_schema(json.loads(schema_text(name)))


def schema_text(name: str) -> str:
    package = Path(__file__).parent.parent
    # A checkout has the schemas at its root; a wheel carries them inside the package.
    folder = package.parent.parent / "schemas" if package.parent.name == "pipeline" else package / "schemas"
    return (folder / f"{name}.avsc").read_text(encoding="utf-8")


def message_id(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def to_json(record: dict[str, Any]) -> str:
    """One line of ASCII, so that it is safe in a terminal. Bytes become Base64."""
    return json.dumps(record, allow_nan=False, default=lambda raw: base64.b64encode(raw).decode())


def to_avro(record: dict[str, Any], record_schema: Any) -> bytes:
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, record_schema, record)
    return buffer.getvalue()


def encode(output: str, message: Update | Alert | Rejection, output_format: str) -> bytes:
    record = record_of(message)
    return to_json(record).encode() if output_format == "json" else to_avro(record, schema(SCHEMA_OF_OUTPUT[output]))


def decode(output: str, data: bytes, place: str) -> dict[str, Any]:
    """Read any format and framing: plain Avro starts with its small version number, unlike the others."""
    data = data[5:] if data.startswith(CONFLUENT) else data[10:] if data.startswith(SINGLE_OBJECT) else data
    whole = schema(SCHEMA_OF_OUTPUT[output])
    # An earlier release's message lacks the fields that have since been appended.
    record = {field["name"]: copy(field["default"]) for field in whole["fields"] if field["name"] in _APPENDED}
    try:
        if data.startswith(b"{"):
            record |= json.loads(data)
            if output == "rejected":
                record |= {
                    name: base64.b64decode(record[name]) for name in ("key", "value") if record[name] is not None
                }
        else:
            # Each of those is a collection, which a zero byte ends, or a count, which it makes 0.
            found: Any = fastavro.schemaless_reader(io.BytesIO(data + bytes(len(record))), whole, None)
            record = found
        fastavro.validate(record, whole)
    except Exception as error:  # fastavro raises many types on foreign bytes
        raise InputError(f"{place} is not a streambma {SCHEMA_OF_OUTPUT[output]} message") from error
    return record
