"""Columns from pandas, Polars and Arrow data, and from plain dicts and lists, importing neither library."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from streambma.errors import InputError
from streambma.features import cells


class Frame:
    def __init__(self, data: Any) -> None:
        if isinstance(data, Sequence) and all(isinstance(row, Mapping) for row in data):
            data = {name: [row.get(name) for row in data] for name in {key: 0 for row in data for key in row}}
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
                "a dict of columns or a list of dicts"
            )
        self._data = data
        self.names = list(map(str, keys))
        self._keys = dict(zip(self.names, keys, strict=True))
        self.rows = len(self._cells(self.names[0])) if isinstance(data, Mapping) and keys else len(data)

    def columns(self, names: Mapping[str, str]) -> cells.Columns:
        """Each key of `names`, with the cells of the column that it maps to."""
        if len(self._keys) == len(self.names) and (batch := self._as_batch()) is not None:
            place = dict(zip(self.names, range(len(self.names)), strict=True))
            return cells.Batch(batch, {name: place[own] for name, own in names.items()})
        columns = {name: self._cells(own) for name, own in names.items()}
        if len({len(column) for column in columns.values()}) > 1:
            raise InputError("the columns differ in length")
        return columns

    def categories(self, name: str) -> list[str] | None:
        """The levels of a categorical column, in their order if that is the user's choice."""
        column = self._cells(name)
        if isinstance(column, list) or not pa.types.is_dictionary(column.type):
            return None
        ordered = column.type.ordered or hasattr(self._data[self._keys[name]], "iloc")
        return cells.to_labels(column.dictionary).names if ordered else []

    def _as_batch(self) -> pa.RecordBatch | None:
        """The data as one record batch, if that takes no work column by column."""
        data = self._data
        if isinstance(data, pa.Table) and len(batches := data.to_batches()) == 1:
            return batches[0]
        return data if isinstance(data, pa.RecordBatch) else None

    def _cells(self, name: str) -> cells.Cells:
        if len(self._keys) < len(self.names) and self.names.count(name) > 1:
            raise InputError(f"two columns are named {name!r}; rename one")
        column = self._data[self._keys[name]]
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
                column = pa.array(column, from_pandas=True)
            except (pa.ArrowException, OverflowError, TypeError):
                return list(column)
        return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
