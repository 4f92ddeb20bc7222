"""What input and output messages in Avro share: the project's own schemas, and the binary encoding."""

import io
from pathlib import Path
from typing import Any

import fastavro

# Avro's single-object encoding starts a message with these two bytes, and then the schema's 8-byte fingerprint.
SINGLE_OBJECT, SINGLE_OBJECT_BYTES = b"\xc3\x01", 10


def schema_text(name: str) -> str:
    package = Path(__file__).parent.parent
    # A checkout has the schemas at its root; a wheel carries them inside the package.
    folder = package.parent.parent / "schemas" if package.parent.name == "pipeline" else package / "schemas"
    return (folder / f"{name}.avsc").read_text(encoding="utf-8")


def to_avro(record: Any, record_schema: Any) -> bytes:
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, record_schema, record)
    return buffer.getvalue()
