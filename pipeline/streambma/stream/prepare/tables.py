"""Read the lookup files of [prepare.tables]."""

from datetime import UTC
from pathlib import Path

import numpy as np
import pyarrow as pa

from streambma.errors import InputError
from streambma.stream.prepare.fields import INTEGER, REAL, TEXT, Field, Typing
from streambma.values import cells


def read_table(name: str, path: Path) -> pa.Table:
    """A column is of numbers if all its cells are. Raises InputError."""
    from streambma.files import open_source

    try:
        source = open_source(path)
        parts: dict[str, list[cells.Cells]] = {column: [] for column in source.names}
        for chunk in source.chunks():
            for place, reason in chunk.unreadable:
                raise InputError(f"{chunk.where(place)}: {reason}")
            for column, own in chunk.columns.items():
                parts[column].append(own)
        table = pa.table({column: _column(column, own) for column, own in parts.items()})
        if not len(table):
            raise InputError(f"{source.label} has no rows; check the export that wrote it")
    except InputError as error:
        raise InputError(f"prepare.tables.{name}: {error}") from error
    return table


def _column(name: str, parts: list[cells.Cells]) -> pa.Array:
    if len({None if isinstance(part, list) else part.type for part in parts}) == 1 and not isinstance(parts[0], list):
        column = pa.concat_arrays(parts)
    else:
        column = [value for part in parts for value in cells.to_values(part)]
    field = Field(column, Typing())
    if len(kinds := {piece.type for piece in field.pieces}) == 1 and None not in kinds:
        (kind,) = kinds
    elif any(kind is None or pa.types.is_nested(kind) for kind in kinds):
        raise InputError(f"{name} holds lists or objects of different shapes; take that column out")
    else:
        kind = REAL if kinds <= {INTEGER, REAL} else TEXT
    return field.array(np.arange(len(column)), kind, UTC, None) if len(column) else pa.array([], TEXT)
