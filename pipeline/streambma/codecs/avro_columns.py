"""Decode a whole fetch of Avro messages into Arrow columns, where the schema has only scalars and records."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streambma.arrays import Bytes, Flags, Floats, Ints
from streambma.codecs import avro_kernels as kernels
from streambma.codecs.avro_kernels import BOOLEAN, BYTES, DOUBLE, ENUM, FIXED, FLOAT, LONG, NULL, STRING
from streambma.codecs.avro_schema import AvroSchema
from streambma.values.cells import Cells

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


class FetchColumns:
    """The columns of one fetch, filled in by one `read` for each schema in it."""

    def __init__(self, messages: Sequence[bytes], names: Sequence[str], plans: Sequence[CompiledPlan]) -> None:
        lengths = np.fromiter(map(len, messages), np.int64, len(messages))
        self.ends = np.cumsum(lengths)
        self.starts = self.ends - lengths
        self.done = np.zeros(len(messages), dtype=np.bool_)
        self._names = names
        self._data = np.frombuffer(b"".join([*messages, *(compiled.text for compiled in plans)]), np.uint8)
        places = np.cumsum([lengths.sum(), *(len(compiled.text) for compiled in plans)])
        self._text_at = dict(zip(plans, places.tolist(), strict=False))
        shape = len(names) + 1, len(messages)
        self._values = kernels.Values(np.zeros(shape, np.uint8), np.zeros(shape), np.zeros(shape, np.int64))

    def starting_with(self, prefix: bytes) -> Flags:
        return kernels.with_prefix(self._data, self.starts, self.ends, np.frombuffer(prefix, np.uint8))

    def read(self, compiled: CompiledPlan, chosen: Flags, header_bytes: int) -> None:
        """Decode the `chosen` messages, and set `done` for each that was well formed."""
        messages = self._data, self.starts + header_bytes, self.ends, np.flatnonzero(chosen)
        bounds = compiled.bounds + self._text_at[compiled]
        if compiled.plan:
            kernels.read_records(*messages, compiled.plan._replace(symbols=bounds), self._values, self.done)
        else:
            kernels.read_maps(*messages, bounds, self._values, self.done)

    def columns(self) -> dict[str, Cells]:
        """The columns so far. They are null in the rows that are not `done`."""
        kinds, numbers, starts = self._values
        kinds[:, ~self.done] = NULL
        return {
            name: _column(self._data, *parts) for name, *parts in zip(self._names, kinds, numbers, starts, strict=False)
        }


def _column(data: Bytes, kind: Bytes, number: Floats, start: Ints) -> Cells:
    least, most = kind.min(), kind.max()
    if least == most == DOUBLE:
        return pa.Array.from_buffers(pa.float64(), len(kind), [None, pa.py_buffer(number)])
    present = set(np.flatnonzero(np.bincount(kind)).tolist()) - {NULL}
    typed = {each: _typed(data, each, kind != each, number, start) for each in present}
    if len(typed) == 1:
        return typed[most]
    lists = {each: array.to_pylist() for each, array in typed.items()}
    return [lists[each][row] if each else None for row, each in enumerate(kind.tolist())]


def _typed(data: Bytes, kind: int, absent: Flags, number: Floats, start: Ints) -> pa.Array:
    number = np.where(absent, 0.0, number)
    if kind != STRING:
        return pa.array(number.astype({BOOLEAN: np.bool_, LONG: np.int64, DOUBLE: np.float64}[kind]), mask=absent)
    offsets = np.append(0, np.cumsum(number.astype(np.int64)))
    parts = np.packbits(~absent, bitorder="little"), offsets, kernels.gather_text(data, start, offsets)
    return pa.Array.from_buffers(pa.large_string(), len(absent), [pa.py_buffer(part) for part in parts])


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
