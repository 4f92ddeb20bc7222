"""A fetch's messages laid end to end for a compiled decoder, and what that finds in them as Arrow columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streambma.arrays import Bytes, Flags, Floats, Ints
from streambma.codecs import column_kernels as kernels
from streambma.codecs.column_kernels import BOOLEAN, DOUBLE, EXACT, LONG, NULL, NUMERAL, STRING
from streambma.values.cells import Cells

_ARROW_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.large_string()}


class FetchColumns:
    """A decoder fills in `values`, and sets `done` for each message that it could read.

    `data` has the messages and then the decoders' own `texts`, each followed by a zero byte.
    """

    def __init__(self, messages: Sequence[bytes], names: Sequence[str], texts: Sequence[bytes]) -> None:
        parts, count = [*messages, *texts, b""], len(messages)
        lengths = np.fromiter(map(len, parts), np.int64, len(parts))
        starts = np.cumsum(lengths + 1) - lengths - 1
        self.data = np.frombuffer(bytearray(1).join(parts), np.uint8)
        self.starts, self.ends = starts[:count], (starts + lengths)[:count]
        self.text_at: dict[bytes, int] = dict(zip(texts, starts[count:-1].tolist(), strict=True))
        self.done = np.zeros(count, dtype=np.bool_)
        shape = len(names) + 1, count
        self.values = kernels.Values(np.zeros(shape, np.uint8), np.zeros(shape), np.zeros(shape, np.int64))
        self._names = names

    def starting_with(self, prefix: bytes) -> Flags:
        return kernels.with_prefix(self.data, self.starts, self.ends, np.frombuffer(prefix, np.uint8))

    def columns(self) -> dict[str, Cells]:
        """The columns so far. They are null in the rows that are not `done`."""
        kinds, numbers, starts = self.values
        kinds[:, np.flatnonzero(~self.done)] = NULL
        return {
            name: _column(self.data, *parts) for name, *parts in zip(self._names, kinds, numbers, starts, strict=False)
        }


def _column(data: Bytes, kind: Bytes, number: Floats, start: Ints) -> Cells:
    """An Arrow array if all the values have one type, and otherwise a list."""
    if len(spelled := np.flatnonzero(kind == NUMERAL)):
        numerals = _typed(data, STRING, np.ones(len(spelled), np.bool_), number[spelled], start[spelled])
        kind[spelled], number[spelled] = DOUBLE, numerals.cast(pa.float64()).to_numpy()
    present = {each: own for each in (BOOLEAN, LONG, DOUBLE, STRING) if (own := kind == each).any()}
    typed = {each: _typed(data, each, own, number, start) for each, own in present.items()}
    if len(typed) == 1:
        return typed.popitem()[1]
    values = np.full(len(kind), None)
    for each, array in typed.items():
        values[present[each]] = array.drop_null().to_numpy(zero_copy_only=False)
    cells: list[Any] = values.tolist()
    return cells


def _typed(data: Bytes, kind: int, present: Flags, number: Floats, start: Ints) -> pa.Array:
    number, valid = (number, None) if present.all() else (np.where(present, number, 0.0), _bits(present))
    if kind == STRING:
        offsets = np.append(0, np.cumsum(number.astype(np.int64)))
        parts = pa.py_buffer(offsets), pa.py_buffer(kernels.gather_text(data, start, offsets))
        return pa.Array.from_buffers(pa.large_string(), len(present), [valid, *parts])
    if kind == BOOLEAN:
        return pa.Array.from_buffers(pa.bool_(), len(present), [valid, _bits(number != 0)])
    numbers = number.astype(np.int64) if kind == LONG else number
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(present), [valid, pa.py_buffer(numbers)])


def _bits(flags: Flags) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def with_cells(column: Cells, rows: Sequence[int], cells: Sequence[Any]) -> Cells:
    """The column with these cells in these rows, which rise. It stays an Arrow array if they all have its type."""
    if not isinstance(column, list):
        if all(cell is None or _arrow_type(cell) == column.type for cell in cells):
            replaced = np.zeros(len(column), np.bool_)
            replaced[rows] = True
            return pc.replace_with_mask(column, pa.array(replaced), pa.array(cells, column.type))
        column = column.to_pylist()
    for row, cell in zip(rows, cells, strict=True):
        column[row] = cell
    return column


def _arrow_type(cell: object) -> pa.DataType | None:
    """None unless the cell means just the same in an Arrow array as in a list."""
    is_odd = (isinstance(cell, int) and abs(cell) > EXACT) or (isinstance(cell, str) and "\0" in cell)
    return None if is_odd else _ARROW_TYPES.get(type(cell))
