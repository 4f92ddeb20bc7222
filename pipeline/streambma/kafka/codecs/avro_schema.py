"""Read Avro messages of one schema, at a cost that the message's size bounds.

Under most schemas every value takes at least a byte, and nesting is fixed, so fastavro is safe as
it is. Under the others a few bytes can ask for 2^62 nulls, for recursion that overflows the C
stack, or for a decimal that takes minutes to convert. Those messages are measured first.
"""

import io
import json
from collections.abc import Sequence
from typing import Any

import fastavro
from fastavro.schema import fingerprint, to_parsing_canonical_form

MAX_DEPTH = 64
MAX_VALUES = 100_000
_MAX_DECIMAL_BYTES = 64
_FIXED_SIZES = {"null": 0, "boolean": 1, "float": 4, "double": 8}


class AvroSchema:
    def __init__(self, texts: Sequence[str]) -> None:
        """`texts` are the schemas that this one refers to, then itself. Raises ValueError."""
        self.text = texts[-1]
        self.named: dict[str, Any] = {}
        try:
            for text in texts:
                self.parsed: Any = fastavro.parse_schema(json.loads(text), self.named)
            if self.parsed["type"] != "record":
                raise TypeError(f"its type is {self.parsed['type']}")
            self.name: str = self.parsed["name"]
            self._needs_measuring = self._least_bytes(self.parsed, {}) is None
        except Exception as error:  # fastavro raises many types on a bad schema
            raise ValueError(f"not the Avro schema of a record: {error!s:.200}") from error

    @property
    def fingerprint(self) -> bytes:
        return bytes.fromhex(fingerprint(to_parsing_canonical_form(self.parsed), "CRC-64-AVRO"))

    def read(self, message: bytes, start: int = 0) -> dict[str, Any]:
        """The record that fills the message from `start`. Raises ValueError."""
        buffer = io.BytesIO(message)
        buffer.seek(start)
        try:
            if self._needs_measuring:
                _Measure(self.named, message, start).skip(self.parsed, 0)
            record: Any = fastavro.schemaless_reader(buffer, self.parsed, None)
        except _OverLimit:
            raise
        except Exception as error:  # fastavro raises many types on foreign bytes
            raise ValueError(f"not an Avro {self.name} record: cut short, or of another schema") from error
        if buffer.tell() < len(message):
            raise ValueError(f"not an Avro {self.name} record: bytes are left over after it")
        return record  # type: ignore[no-any-return]

    def _least_bytes(self, kind: Any, records: dict[str, int | None]) -> int | None:
        """0 if a value can take no bytes, 1 if it cannot, and None if its cost is unbounded."""
        if isinstance(kind, str):
            return self._least_bytes(self.named[kind], records) if kind in self.named else int(kind != "null")
        if isinstance(kind, list):
            return None if None in [self._least_bytes(branch, records) for branch in kind] else 1
        match kind["type"]:
            case "record" | "error":
                if kind["name"] not in records:
                    # What a reference from inside the record finds.
                    records[kind["name"]] = None
                    sizes = [self._least_bytes(field["type"], records) for field in kind["fields"]]
                    records[kind["name"]] = None if None in sizes else int(any(sizes))
                return records[kind["name"]]
            case "array":
                return self._least_bytes(kind["items"], records) or None
            case "map":
                return None if self._least_bytes(kind["values"], records) is None else 1
            case "fixed":
                return min(int(kind["size"]), 1)
            case "bytes" if kind.get("logicalType") == "decimal":
                return None
        return self._least_bytes(kind["type"], records)


class _OverLimit(ValueError):
    pass


class _Measure:
    """Steps over a message without building its values."""

    def __init__(self, named: dict[str, Any], message: bytes, start: int) -> None:
        self._named, self._message, self._at = named, message, start
        self._values = 0

    def skip(self, kind: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise _OverLimit(f"the message is nested more than {MAX_DEPTH} deep")
        self._count(1)
        if isinstance(kind, list):
            kind = kind[self._size()]
        if isinstance(kind, str):
            kind = self._named.get(kind) or {"type": kind}
        name = kind["type"]
        if name in ("record", "error"):
            for field in kind["fields"]:
                self.skip(field["type"], depth + 1)
        elif name in ("array", "map"):
            self._skip_blocks(kind, depth + 1)
        elif name in ("bytes", "string"):
            size = self._size()
            if size > _MAX_DECIMAL_BYTES and kind.get("logicalType") == "decimal":
                raise _OverLimit(f"the message has a decimal of more than {_MAX_DECIMAL_BYTES} bytes")
            self._at += size
        elif name in ("int", "long", "enum"):
            self._long()
        else:
            self._at += kind["size"] if name == "fixed" else _FIXED_SIZES[name]

    def _skip_blocks(self, kind: Any, depth: int) -> None:
        while count := self._long():
            if count < 0:
                self._size()
            # Refuse a huge block at its count, and not after stepping through the first of it.
            self._count(abs(count))
            self._values -= abs(count)
            for _ in range(abs(count)):
                if kind["type"] == "map":
                    size = self._size()
                    self._at += size
                self.skip(kind["values" if kind["type"] == "map" else "items"], depth)

    def _count(self, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise _OverLimit(f"the message holds more than {MAX_VALUES:,} values")

    def _size(self) -> int:
        if (size := self._long()) < 0:
            raise ValueError("a negative size")
        return size

    def _long(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self._message[self._at]
            self._at += 1
            value |= (byte & 127) << shift
            if byte < 128:
                return (value >> 1) ^ -(value & 1)
        raise ValueError("a number of more than ten bytes")
