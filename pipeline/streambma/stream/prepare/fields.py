"""Give each cell the type that SQL will see.

A cell's type depends on that cell alone, so it is the same in every fetch. It is also the same in every format: text
that spells a number is a number, as in a CSV file, and text such as NA is missing.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, tzinfo
from decimal import Decimal
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from streambma.arrays import Flags, Ints
from streambma.values import cells
from streambma.values.dates import read_moment
from streambma.values.scalars import MISSING

NULL, INTEGER, REAL, TEXT, MOMENT = pa.null(), pa.int64(), pa.float64(), pa.string(), pa.timestamp("us", "UTC")
# A code such as 007 is text, and so is one with too many digits for an integer.
_NUMBER = r"^[+-]?((0|[1-9]\d{0,17})(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?$"
_LARGEST_EXACT = 2.0**53
_ARROW_ERRORS = (pa.ArrowException, OverflowError, TypeError, ValueError, RecursionError)


class Piece(NamedTuple):
    """Those of a column's cells that have one type. `values` are still as they came; only nested ones are a list."""

    type: pa.DataType
    rows: Ints
    values: cells.Cells


@dataclass(frozen=True)
class Typing:
    """How one field is read. `words` are the query's own, which do not stand for a missing value."""

    # Whether numbers count as text, and whether a whole number must be an integer.
    as_text: bool = False
    exact: bool = True
    words: Collection[str] = ()

    def pieces(self, column: cells.Cells, rows: Ints) -> Iterator[Piece]:
        """Without the missing cells. A cell that SQL cannot hold has the type None."""
        if isinstance(column, list) or pa.types.is_nested(column.type):
            yield from self._of_list(column if isinstance(column, list) else column.to_pylist(), rows)
            return
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if column.null_count:
            rows, column = rows[_flags(column.is_valid())], column.drop_null()
        if cells.is_text(column.type):
            yield from self._of_text(column.cast(TEXT), rows)
        elif cells.is_numeric(column.type) or pa.types.is_decimal(column.type):
            yield from self._of_numbers(column, rows)
        elif len(rows):
            yield Piece(column.type, rows, column)

    def _of_list(self, column: list[Any], rows: Ints) -> Iterator[Piece]:
        if len(kinds := set(map(type, column)) - {NoneType}) <= 1 and kinds <= {str, int, float, bool}:
            with suppress(*_ARROW_ERRORS):
                yield from self.pieces(pa.array(column), rows)
                return
        values, by_type = cells.to_values(column), defaultdict[Any, list[int]](list)
        for place, value in enumerate(values):
            if isinstance(value, Decimal) or (isinstance(value, int) and abs(value) >= 2**63):
                value = values[place] = str(value)
            by_type[_type_of(value)].append(place)
        for kind, places in by_type.items():
            own = [values[place] for place in places]
            if kind is None or pa.types.is_nested(kind):
                yield Piece(kind, rows[places], own)
            else:
                yield from self.pieces(pa.array(own, kind), rows[places])

    def _of_text(self, column: pa.Array, rows: Ints) -> Iterator[Piece]:
        encoded = column.dictionary_encode()
        distinct, codes = pc.utf8_trim_whitespace(encoded.dictionary), encoded.indices.to_numpy()
        gaps = pa.array(MISSING - {word.lower() for word in self.words}, TEXT)
        plain = ~_flags(pc.is_in(pc.ascii_lower(distinct), gaps))[codes]
        column = distinct.take(encoded.indices)
        if not self.as_text and (numbers := _flags(pc.match_substring_regex(distinct, _NUMBER))[codes]).any():
            yield from self._of_numbers(column.filter(numbers), rows[numbers])
            plain &= ~numbers
        lists = {}
        for place in np.flatnonzero(_flags(pc.starts_with(distinct, "["))[codes]).tolist():
            with suppress(orjson.JSONDecodeError):
                lists[place], plain[place] = orjson.loads(column[place].as_py()), False
        if lists:
            yield from self._of_list(list(lists.values()), rows[list(lists)])
        if plain.any():
            yield Piece(TEXT, rows[plain], column if plain.all() else column.filter(plain))

    def _of_numbers(self, column: pa.Array, rows: Ints) -> Iterator[Piece]:
        numbers = cells.to_operands(column)
        present, large = ~np.isnan(numbers), np.abs(numbers) >= _LARGEST_EXACT
        whole = (numbers == np.floor(numbers)) & ~large & self.exact
        if large.any() and not pa.types.is_floating(column.type):
            # A long id must keep its last digits.
            digits = _flags(pc.match_substring_regex(column.cast(TEXT), r"^-?\d+$"))
            whole |= large & digits & (np.abs(numbers) < 2.0**63)
        kinds = [(TEXT, present)] if self.as_text else [(INTEGER, whole), (REAL, present & ~whole)]
        for kind, chosen in kinds:
            if chosen.any():
                yield Piece(kind, rows[chosen], column if chosen.all() else column.filter(chosen))


def _flags(array: pa.Array) -> Flags:
    return np.asarray(array.to_numpy(zero_copy_only=False))


def _type_of(value: object) -> pa.DataType | None:
    if isinstance(value, datetime) and value.tzinfo:
        return MOMENT
    try:
        # Inferring the type alone would pass a list that mixes numbers and words.
        return _SCALARS.get(type(value)) or pa.array([value]).type
    except _ARROW_ERRORS:
        return None


_SCALARS = {NoneType: NULL, int: INTEGER, float: REAL, bool: pa.bool_()}


class Field:
    """One field of a batch's messages. Row i is in the piece `codes[i]`, or is missing if that is −1."""

    def __init__(self, column: cells.Cells, typing: Typing) -> None:
        self.pieces = list(typing.pieces(column, np.arange(len(column))))
        self.codes, self._places = np.full(len(column), -1), np.zeros(len(column), np.int64)
        for code, piece in enumerate(self.pieces):
            self.codes[piece.rows], self._places[piece.rows] = code, np.arange(len(piece.rows))

    def type_at(self, row: int) -> pa.DataType | None:
        return NULL if self.codes[row] < 0 else self.pieces[self.codes[row]].type

    def array(self, rows: Ints, kind: pa.DataType, zone: tzinfo, date_format: str | None) -> pa.Array:
        """These rows as one type. Raises ValueError at text that should be a time and is not."""
        codes, parts = self.codes[rows], []
        for code in np.flatnonzero(np.bincount(codes + 1)) - 1:
            places = self._places[rows[codes == code]]
            if code < 0:
                parts.append(pa.nulls(len(places), kind))
            elif isinstance(values := self.pieces[code].values, list):
                parts.append(pa.array([values[place] for place in places.tolist()], kind))
            else:
                parts.append(converted(values.take(places), kind, zone, date_format))
        return parts[0] if len(parts) == 1 else pa.concat_arrays(parts).take(codes.argsort(kind="stable").argsort())


def converted(values: pa.Array, kind: pa.DataType, zone: tzinfo, date_format: str | None) -> pa.Array:
    """A piece's values as this type. A time without an offset is in the `zone`."""
    if values.type == kind:
        return values
    if kind in (REAL, INTEGER):
        numbers = cells.to_operands(values)
        if kind == INTEGER and (np.abs(numbers) >= _LARGEST_EXACT).any():
            return pa.array([int(Decimal(str(value))) for value in values.to_pylist()], kind)
        return pa.array(numbers).cast(kind)
    labels = cells.to_labels(values)
    if kind == TEXT:
        return pa.array(labels.names, kind).take(pa.array(labels.codes, mask=labels.codes < 0))
    moments = []
    for label in labels.names:
        if not (moment := read_moment(label, date_format)):
            raise ValueError(f"{cells.show(label)} is not a time such as 2024-01-31T12:00:00Z")
        moments.append(moment if moment.tzinfo else moment.replace(tzinfo=zone))
    return pa.array(moments, kind).take(labels.codes)
