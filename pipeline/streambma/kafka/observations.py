"""Observations on the wire: messages to columns for the worker, and rows to messages for `send`."""

import io
import json
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, Protocol

import fastavro
import orjson

from streambma.errors import InputError
from streambma.features import cells
from streambma.kafka.config import KafkaSpec
from streambma.kafka.messages import schema, to_avro


class Codec(Protocol):
    """Both directions raise ValueError with a reason that a user can read."""

    def decode(self, message: bytes) -> Mapping[str, Any]: ...

    def encode(self, row: dict[str, Any]) -> bytes: ...


def codec_for(spec: KafkaSpec) -> Codec:
    if spec.format == "json":
        return _Json()
    return _OwnAvro(spec.schema_file) if spec.schema_file else _MapAvro()


def decode_columns(
    codec: Codec, messages: Sequence[bytes | None], names: Sequence[str]
) -> tuple[cells.Columns, dict[int, str]]:
    """A row for every message, and the reason for each that could not be decoded."""
    rows: list[Mapping[str, Any]] = []
    faults = {}
    for index, message in enumerate(messages):
        try:
            if not message:
                raise ValueError("the message has no value" if message is None else "the message is empty")
            rows.append(codec.decode(message))
        except ValueError as error:
            faults[index] = str(error)
            rows.append({})
    return {name: [row.get(name) for row in rows] for name in names}, faults


class _Json:
    def decode(self, message: bytes) -> Mapping[str, Any]:
        try:
            row = orjson.loads(message.removeprefix(b"\xef\xbb\xbf"))
        except orjson.JSONDecodeError as error:
            raise ValueError(f"not valid JSON: {error}") from error
        if not isinstance(row, dict):
            raise ValueError("not a JSON object")
        return row

    def encode(self, row: dict[str, Any]) -> bytes:
        return orjson.dumps({name: _scalar(value) for name, value in row.items()})


class _MapAvro:
    """schemas/observation.avsc, which names its columns in each message."""

    def decode(self, message: bytes) -> Mapping[str, Any]:
        if message[0] != 2:
            raise ValueError("not a version 1 streambma.Observation; check kafka.format and kafka.schema_file")
        values: Mapping[str, Any] = _read_avro(message, schema("observation"))["values"]
        return values

    def encode(self, row: dict[str, Any]) -> bytes:
        values = {name: _scalar(value) for name, value in row.items()}
        return to_avro({"version": 1, "values": values}, schema("observation"))


class _OwnAvro:
    """Plain Avro records of the feed's own schema."""

    def __init__(self, path: Path) -> None:
        try:
            declared = json.loads(path.read_bytes())
            self._schema: Any = fastavro.parse_schema(declared)
            self._types = {field["name"]: field["type"] for field in declared["fields"]}
        except OSError as error:
            raise InputError(f"cannot read kafka.schema_file {path}: {error.strerror}") from error
        except Exception as error:  # fastavro raises many types on a bad schema
            raise InputError(f"{path} is not the Avro schema of a record: {error}") from error

    def decode(self, message: bytes) -> Mapping[str, Any]:
        return _read_avro(message, self._schema)

    def encode(self, row: dict[str, Any]) -> bytes:
        record = {name: _as_type(name, row[name], kind) for name, kind in self._types.items() if name in row}
        try:
            return to_avro(record, self._schema)
        except (TypeError, OverflowError) as error:
            raise ValueError(str(error)) from error


def _read_avro(message: bytes, record_schema: Any) -> Mapping[str, Any]:
    buffer = io.BytesIO(message)
    try:
        record: Any = fastavro.schemaless_reader(buffer, record_schema, None)
    except Exception as error:  # fastavro raises many types on foreign bytes
        raise ValueError(f"not an Avro {record_schema['name']} record: cut short, or of another schema") from error
    if buffer.tell() < len(message):
        raise ValueError(f"not an Avro {record_schema['name']} record: bytes are left over after it")
    return dict(record)


def _scalar(value: object) -> object:
    if value is None or isinstance(value, str | bool | float) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    return value.isoformat() if isinstance(value, date) else str(value)


def _as_type(name: str, value: object, kind: Any) -> object:
    """The value, or its reading as a number or label, whichever the field's type takes."""
    number = cells.to_number(value)
    readings = [value, cells.to_label(value)]
    if number == number:
        whole = [int(number)] if number.is_integer() else []
        readings[1:1] = [*whole, number, *([bool(number)] if number in (0, 1) else [])]
    for reading in [None, value] if cells.is_missing(value) else readings:
        if (reading is not None or cells.is_missing(value)) and fastavro.validate(reading, kind, raise_errors=False):
            return reading
    raise ValueError(f"{name} is {cells.show(value)}, which its Avro type cannot hold")
