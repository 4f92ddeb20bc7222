"""Decode a whole fetch of Avro messages into Arrow columns, where the schema has only scalars and records."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from streambma.arrays import Flags
from streambma.codecs import avro_kernels as kernels
from streambma.codecs.avro_kernels import BYTES, ENUM, FIXED, FLOAT
from streambma.codecs.avro_schema import AvroSchema
from streambma.codecs.column_kernels import BOOLEAN, DOUBLE, LONG, NULL, STRING
from streambma.codecs.fetch_columns import FetchColumns

_KINDS = {
    "null": NULL,
    "boolean": BOOLEAN,
    "int": LONG,
    "long": LONG,
    "float": FLOAT,
    "double": DOUBLE,
    "string": STRING,
    "bytes": BYTES,
    "enum": ENUM,
    "fixed": FIXED,
}
_MAX_FIELDS = 10_000


class NotCompilable(Exception):
    """The compiled decoder cannot read this schema, so fastavro must."""


class CompiledPlan:
    """How the compiled decoder reads the wanted columns from messages of one schema.

    `as_map` is for schemas/observation.avsc, whose columns are the keys of a map. `text` holds those keys, or else the
    symbols of the schema's enums, end to end, and `bounds` are the offsets between them.
    """

    def __init__(self, schema: AvroSchema, names: Sequence[str], labels: Collection[str], *, as_map: bool) -> None:
        self.plan: kernels.Plan | None = None
        words = list(names)
        if not as_map:
            self.plan, words = _plan(schema, names, labels)
        encoded = [word.encode() for word in words]
        self.text = b"".join(encoded)
        self.bounds = np.cumsum([0, *map(len, encoded)])

    def read(self, fetch: FetchColumns, chosen: Flags, header_bytes: int) -> None:
        """Decode the `chosen` messages, and set `done` for each that was well formed."""
        messages = fetch.data, fetch.starts + header_bytes, fetch.ends, np.flatnonzero(chosen)
        bounds = self.bounds + fetch.text_at[self.text]
        if self.plan:
            kernels.read_records(*messages, self.plan._replace(symbols=bounds), fetch.values, fetch.done)
        else:
            kernels.read_maps(*messages, bounds, fetch.values, fetch.done)


def _plan(schema: AvroSchema, names: Sequence[str], labels: Collection[str]) -> tuple[kernels.Plan, list[str]]:
    columns: list[int] = []
    unions, first = [], [0]
    branches: list[tuple[int, int, int]] = []
    symbols: list[str] = []
    if isinstance(schema.parsed, list):
        raise NotCompilable
    for path, declared in _fields(schema, schema.records[0], ""):
        if len(columns) >= _MAX_FIELDS or (path in names and names.index(path) in columns):
            raise NotCompilable
        columns.append(names.index(path) if path in names else -1)
        unions.append(isinstance(declared, list))
        for kind in schema.branches(declared):
            # A logical type, or a float that names a level, has to be converted; an unwanted one is only stepped over.
            converted = ("bytes", "fixed", "float") if path in labels else ("bytes", "fixed")
            plain = "logicalType" not in kind and kind["type"] not in converted
            if kind["type"] not in _KINDS or (path in names and not plain):
                raise NotCompilable
            listed = kind["symbols"] if kind["type"] == "enum" else []
            branches.append(
                (_KINDS[kind["type"]], kind["size"] if kind["type"] == "fixed" else len(listed), len(symbols))
            )
            symbols += listed
        first.append(len(branches))
    if not branches or not all(isinstance(size, int) and 0 <= size < 2**31 for _, size, _ in branches):
        raise NotCompilable
    kinds, sizes, bases = np.array(branches, dtype=np.int64).T.copy()
    return kernels.Plan(np.array(columns), np.array(unions), np.array(first), kinds, sizes, bases, bases), symbols


def _fields(schema: AvroSchema, record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Each field's path and type. Avro writes a nested record's fields in line, so they are listed as a.b."""
    if prefix.count(".") > 8 or not record["fields"]:
        raise NotCompilable
    for field in record["fields"]:
        inner = {} if isinstance(field["type"], list) else schema.branches(field["type"])[0]
        if inner.get("type") == "record":
            yield from _fields(schema, inner, f"{prefix}{field['name']}.")
        else:
            yield prefix + field["name"], field["type"]
