"""An Avro schema as a registry accepts it, and limits on the work that one message can cause.

Under most schemas every value takes at least a byte and the nesting is fixed, so fastavro's work is bounded by the
message's size. Under the others a few bytes can ask for 2^62 nulls, or for recursion that overflows the C stack.
Messages of those schemas are measured before they are decoded.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import fastavro
from fastavro.schema import fingerprint, to_parsing_canonical_form

MAX_DEPTH = 64
MAX_VALUES = 100_000
_FIXED_SIZES = {"null": 0, "boolean": 1, "float": 4, "double": 8}
_DEFINITIONS = ("record", "error", "enum", "fixed", "array", "map")


class OverLimit(ValueError):
    pass


class AvroSchema:
    """The schema of a record, or of a union with records among its branches. `records` are their definitions."""

    def __init__(self, texts: Sequence[str]) -> None:
        """`texts` are the schemas that this one refers to, and last its own. Raises ValueError."""
        self.text = texts[-1]
        self.named: dict[str, Any] = {}
        try:
            for text in texts:
                # Only a reader's schema has any use for defaults, and registries do not check them.
                self.parsed: Any = fastavro.parse_schema(
                    _tidied(json.loads(text)), self.named, _ignore_default_error=True
                )
            self.records = [kind for kind in self.branches(self.parsed) if kind["type"] in ("record", "error")]
            if not self.records:
                raise TypeError(f"its type is {' or '.join(kind['type'] for kind in self.branches(self.parsed))}")
            self.name = " or ".join(record["name"] for record in self.records)
            self._needs_measuring = self._least_bytes(self.parsed, {}) is None
        except Exception as error:  # fastavro raises many types on a bad schema
            raise ValueError(f"not the Avro schema of a record: {error!s:.200}") from error

    @property
    def fingerprint(self) -> bytes:
        return bytes.fromhex(fingerprint(to_parsing_canonical_form(self.parsed), "CRC-64-AVRO"))

    def branches(self, kind: Any) -> list[dict[str, Any]]:
        """The definition of each branch of a union, or of the one type."""
        kinds = kind if isinstance(kind, list) else [kind]
        return [self.named.get(each, {"type": each}) if isinstance(each, str) else each for each in kinds]

    def fields(self, kind: Any) -> list[dict[str, Any]]:
        """The fields of every record that a value of this type can be."""
        return [field for branch in self.branches(kind) for field in branch.get("fields", ())]

    def measure(self, message: bytes, start: int) -> None:
        """Raises OverLimit if the message is too deep or has too many values. A damaged one may raise any error."""
        if self._needs_measuring:
            _Measure(self.named, message, start).skip(self.parsed, 0)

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
        return self._least_bytes(kind["type"], records)


def _tidied(kind: Any) -> Any:
    """The schema with each type in its plain form, less the invalid parts that the specification says to ignore.

    fastavro would refuse those, such as a decimal whose scale exceeds its precision.
    """
    if isinstance(kind, list):
        return list(map(_tidied, kind))
    if not isinstance(kind, dict):
        return kind
    name = kind["type"]
    if name not in (*_DEFINITIONS, *_FIXED_SIZES, "int", "long", "bytes", "string"):
        return _tidied(name)
    tidy = kind | {
        part: _tidied(kind[part]) for part in ("items", "values") if name in ("array", "map") and part in kind
    }
    if name in ("record", "error"):
        tidy["fields"] = [field | {"type": _tidied(field["type"])} for field in kind["fields"]]
    if name == "enum":
        tidy.pop("default", None)
    if not isinstance(logical := kind.get("logicalType"), str) or (logical == "decimal" and not _is_decimal(kind)):
        tidy.pop("logicalType", None)
    return tidy


def _is_decimal(kind: dict[str, Any]) -> bool:
    precision, scale = kind.get("precision"), kind.get("scale", 0)
    if type(precision) is not int or type(scale) is not int or not 0 <= scale <= precision or not precision:
        return False
    if kind["type"] == "fixed":
        return precision <= math.log10(2) * (8 * int(kind["size"]) - 1)
    return bool(kind["type"] == "bytes")


class _Measure:
    """Steps over a message without building its values."""

    def __init__(self, named: dict[str, Any], message: bytes, start: int) -> None:
        self._named, self._message, self._at = named, message, start
        self._values = 0

    def skip(self, kind: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise OverLimit(f"the message is nested more than {MAX_DEPTH} deep")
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
            raise OverLimit(f"the message holds more than {MAX_VALUES:,} values")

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
