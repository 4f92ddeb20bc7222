"""Columns from pandas, Polars and Arrow data, and from plain dicts and lists, importing neither library."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from streambma.arrays import Floats
from streambma.errors import InputError
from streambma.values import cells
from streambma.values.categories import ordered_by_user, schema_categories
from streambma.values.levels import categories_of


class _PandasColumns(cells.Bulk):
    def __init__(self, data: Any, places: Mapping[str, int], convert: Callable[[str], cells.Cells]) -> None:
        super().__init__(places)
        self._data, self._places, self._convert = data, places, cache(convert)

    def __getitem__(self, name: str) -> cells.Cells:
        return self._convert(name)

    def number_rows(self, names: Sequence[str]) -> Floats | None:
        if len(names) == 1:
            return None
        chosen = self._data.take([self._places[name] for name in names], axis=1)
        if not all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(chosen.dtypes)):
            return None
        return np.array(chosen.to_numpy(np.float64).T, order="C")


class FrameReader:
    """Gives any supported kind of data frame one interface: its column `names`, its number of `rows`, and its cells."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Sequence) and all(isinstance(row, Mapping) for row in data):
            data = {name: [row.get(name) for row in data] for name in {key: 0 for row in data for key in row}}
        if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, pa.RecordBatchReader):
            data = data.read_all()
        if isinstance(data, Mapping):
            keys = list(data)
        elif isinstance(data, pa.Table | pa.RecordBatch):
            keys = data.schema.names
        elif hasattr(data, "columns") and hasattr(data, "shape"):
            keys = list(data.columns)
        else:
            raise InputError(
                f"cannot read a {type(data).__name__}; pass a pandas or Polars DataFrame, an Arrow table, "
                "a structured array, a dict of columns or a list of dicts"
            )
        self._data, self._keys, self.names = data, keys, list(map(str, keys))
        self._places = {name: place for place, name in enumerate(self.names)}
        self.rows = len(self._cells(self.names[0])) if isinstance(data, Mapping) and self.names else len(data)

    def columns(self, names: Mapping[str, str]) -> cells.Columns:
        """Read some columns. `names` maps the name that each is wanted under to its name in the frame."""
        if len(self._places) == len(self.names) and (bulk := self._in_bulk(names)) is not None:
            return bulk
        columns = {name: self._cells(own) for name, own in names.items()}
        if len({len(column) for column in columns.values()}) > 1:
            raise InputError("the columns differ in length")
        return columns

    def categories(self, name: str) -> tuple[str, ...] | None:
        """A categorical column's levels in order. They are empty if that order is arbitrary, and None for any other
        column.
        """
        data, place = self._data, self._places[name]
        if isinstance(data, pa.Table | pa.RecordBatch):
            if name not in self._typed:
                return None
            return ordered_by_user(self._cells(name)) if self._typed[name] is None else self._typed[name]
        column = data[self._keys[place]]
        if (categories := getattr(getattr(column, "dtype", None), "categories", None)) is not None:
            # Polars gives an unordered column an object that only looks like a list.
            if not (hasattr(categories, "dtype") and hasattr(categories, "shape")):
                return ()
            return categories_of(categories, ordered=getattr(column.dtype, "ordered", True))
        if isinstance(column, pa.Array | pa.ChunkedArray) and pa.types.is_dictionary(column.type):
            return ordered_by_user(self._cells(name)) if column.type.ordered else ()
        return () if str(getattr(column, "dtype", "")).startswith("Categorical") else None

    @cached_property
    def _typed(self) -> dict[str, tuple[str, ...] | None]:
        return schema_categories(self._data.schema)

    def _in_bulk(self, names: Mapping[str, str]) -> cells.Bulk | None:
        """The columns in a form that converts them all at once, if the frame's type allows that."""
        data, places = self._data, dict(zip(names, map(self._places.__getitem__, names.values()), strict=True))
        if isinstance(data, pa.Table) and len(batches := data.to_batches()) == 1:
            data = batches[0]
        if isinstance(data, pa.RecordBatch):
            return cells.ArrowColumns(data, places)
        if hasattr(data, "iloc"):
            return _PandasColumns(data, places, lambda name: self._cells(names[name]))
        return None

    def _cells(self, name: str) -> cells.Cells:
        if len(self._places) < len(self.names) and self.names.count(name) > 1:
            raise InputError(f"two columns are named {name!r}; rename one")
        column = self._data[self._keys[self._places[name]]]
        if isinstance(column, list | pa.Array):
            return column
        if isinstance(column, pa.ChunkedArray) and column.num_chunks == 1:
            return column.chunk(0)
        if isinstance(column, str) or not hasattr(column, "__len__"):
            raise InputError(f"column {name!r} is a single value; give one row as a list that holds one dict")
        if hasattr(column, "to_arrow"):
            column = column.to_arrow()
        if not isinstance(column, pa.Array | pa.ChunkedArray):
            try:
                converted = pa.array(column, from_pandas=True)
            except (pa.ArrowException, OverflowError, TypeError, ValueError):
                return list(column)
            # Arrow stores pandas' bins and periods as the numbers behind them.
            if isinstance(getattr(converted.type, "value_type", converted.type), pa.BaseExtensionType):
                return list(column)
            column = converted
        return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
