"""Compiled loops that read a fetch of Avro messages straight into columns.

They read only messages that are plainly well formed. Any other is left for fastavro to read or to reject.
"""

from typing import Any, NamedTuple

import numpy as np

from streambma.arrays import Bytes, Flags, Ints
from streambma.codecs.column_kernels import BOOLEAN, DOUBLE, EXACT, FAILED, LONG, NULL, STRING, Values, is_utf8, same
from streambma.numerics.compiled import compiled, inlined

# Avro's other types.
FLOAT, BYTES, ENUM, FIXED = range(6, 10)


class Plan(NamedTuple):
    """A record's fields, flattened into arrays.

    By field: `column` is where its value goes, or −1 if it is not wanted, and `union` is whether it has a choice of
    types. Its types, or branches, are numbered from `first[field]` up to `first[field + 1]`.

    By branch: `kind` is its type, and `size` is a fixed's length or an enum's number of symbols. An enum's symbol s is
    the text from `symbols[base + s]` up to the next entry.
    """

    column: Ints
    union: Flags
    first: Ints
    kind: Ints
    size: Ints
    base: Ints
    symbols: Ints


@inlined
def _long(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """A zigzag number of up to eight bytes, and the position after it."""
    value: Any = 0
    for shift in range(0, 56, 7):
        if at >= end:
            break
        byte = np.int64(data[at])
        value |= (byte & 127) << shift
        at += 1
        if byte < 128:
            return (value >> 1) ^ -(value & 1), at
    return 0, FAILED


@inlined
def _scalar(data: Bytes, at: int, end: int, kind: int) -> tuple[float, int]:
    """A number's value or a text's length, and the position after it."""
    if kind in (DOUBLE, FLOAT):
        width = 8 if kind == DOUBLE else 4
        if at + width > end:
            return 0.0, FAILED
        bits = np.uint64(0)
        for index in range(width):
            bits |= np.uint64(data[np.uint64(at + index)]) << np.uint64(8 * index)
        if kind == DOUBLE:
            return float(np.uint64(bits).view(np.float64)), at + 8
        return float(np.uint32(bits).view(np.float32)), at + 4
    if kind == NULL:
        return 0.0, at
    if kind == BOOLEAN:
        return (float(data[at]), at + 1) if at < end and data[at] < 2 else (0.0, FAILED)
    value, at = _long(data, at, end)
    if kind in (LONG, ENUM):
        return float(value), at if abs(value) <= EXACT else FAILED
    if value < 0 or at + value > end:
        return 0.0, FAILED
    if kind == STRING and not is_utf8(data, at, at + value):
        return 0.0, FAILED
    return float(value), at + value


@compiled
def read_records(data: Bytes, starts: Ints, ends: Ints, rows: Ints, plan: Plan, values: Values, read: Flags) -> None:
    """Read the messages of `rows` as records, and set `read` for each that was whole."""
    column, union, first, kinds, size, base, symbols = plan
    kind_out, number_out, start_out = values
    for row in rows:
        at, end = starts[row], ends[row]
        for field in range(len(column)):
            branch = first[field]
            if union[field]:
                choice, at = _long(data, at, end)
                branch += choice
                if not first[field] <= branch < first[field + 1]:
                    at = FAILED
                    break
            kind = kinds[branch]
            number, at = (0.0, at + size[branch]) if kind == FIXED else _scalar(data, at, end, kind)
            if at > end or (kind == ENUM and not 0 <= number < size[branch]):
                at = FAILED
                break
            target = column[field]
            if kind == ENUM:
                symbol = base[branch] + int(number)
                start_out[target, row], number, kind = symbols[symbol], symbols[symbol + 1] - symbols[symbol], STRING
            elif kind == STRING:
                start_out[target, row] = at - int(number)
            kind_out[target, row], number_out[target, row] = DOUBLE if kind == FLOAT else kind, number
        read[row] = at == end


@compiled
def read_maps(data: Bytes, starts: Ints, ends: Ints, rows: Ints, names: Ints, values: Values, read: Flags) -> None:
    """As `read_records`, for schemas/observation.avsc. Its union lists the types in the order of their kinds.

    Column c's name is the text from `names[c]` to `names[c + 1]`.
    """
    kind_out, number_out, start_out = values
    columns = len(names) - 1
    # Messages mostly list their keys in one order, so the column found at each place is tried first next time.
    likely = np.zeros(256, dtype=np.int64)
    for row in rows:
        end = ends[row]
        version, at = _long(data, starts[row], end)
        count, at = _long(data, at, end)
        for entry in range(count if version == 1 else 0):
            length, at = _scalar(data, at, end, STRING)
            key = at - int(length)
            kind, at = _long(data, at, end)
            number, at = _scalar(data, at, end, kind) if NULL <= kind <= STRING else (0.0, FAILED)
            if at > end:
                break
            target = -1
            for attempt in range(columns):
                column = (likely[entry & 255] + attempt) % columns
                if names[column + 1] - names[column] == length and same(data, key, names[column], int(length)):
                    target = likely[entry & 255] = column
                    break
            kind_out[target, row], number_out[target, row] = kind, number
            if kind == STRING:
                start_out[target, row] = at - int(number)
        read[row] = version == 1 and count > 0 and at == end - 1 and data[at] == 0
