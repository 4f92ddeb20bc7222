"""Which columns of an Arrow table or Parquet file are categorical, and the order that their levels were given."""

import json
import re
from contextlib import suppress

import pyarrow as pa

from streambma.values.cells import to_values
from streambma.values.levels import categories_of, levels_of

_POLARS_ENUMS = (b"_PL_ENUM_VALUES2", b"_PL_ENUM_VALUES")
_LENGTH = re.compile(rb"(\d{1,9});")


def schema_categories(schema: pa.Schema) -> dict[str, tuple[str, ...] | None]:
    """Each categorical column's levels, as far as the schema tells them.

    The value is a tuple of levels if the schema lists them, as it does for a Polars Enum. It is empty if the column's
    order is arbitrary, and None if the order is meaningful but must be read from the column's dictionary.
    """
    of_pandas: set[str] = set()
    with suppress(KeyError, TypeError, ValueError):
        described = json.loads(schema.metadata[b"pandas"])["columns"]
        of_pandas = {column["field_name"] for column in described if column["pandas_type"] == "categorical"}
    found: dict[str, tuple[str, ...] | None] = {}
    for field in schema:
        metadata = field.metadata or {}
        if packed := next((metadata[key] for key in _POLARS_ENUMS if key in metadata), None):
            found[field.name] = levels_of(_unpacked(packed))
        elif pa.types.is_dictionary(field.type):
            found[field.name] = None if field.type.ordered or field.name in of_pandas else ()
        elif field.name in of_pandas:
            # Parquet keeps no dictionary of numbers.
            found[field.name] = ()
    return found


def ordered_by_user(column: pa.DictionaryArray) -> tuple[str, ...]:
    """The levels of a dictionary column, in the dictionary's order."""
    return categories_of(to_values(column.dictionary), ordered=column.type.ordered)


def _unpacked(packed: bytes) -> list[bytes]:
    """The names in a Polars Enum's metadata, where each is preceded by its length and a semicolon."""
    names, start = [], 0
    while found := _LENGTH.match(packed, start):
        start = found.end() + int(found[1])
        names.append(packed[found.end() : start])
    return names
