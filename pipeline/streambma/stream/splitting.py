"""Validate a batch's rows key by key, each under the factor levels that its own key has seen."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from streambma.arrays import Ints
from streambma.data.coding import Coding, Levels
from streambma.data.rows import Rows, read_rows
from streambma.stream.batch import Batch
from streambma.values import cells


class SplitReader:
    """If no factor can gain a level, all keys have the same, and the batch is read once for them all."""

    def __init__(self, coding: Coding, batch: Batch, unusable: Mapping[int, str]) -> None:
        self._coding, self._columns, self._count, self.unusable = coding, batch.columns, batch.size, unusable
        self._fixed = not any(factor.open or factor.gaps for factor in coding.factors.values())

    def read(self, places: Ints, levels: Levels | None = None) -> tuple[Rows, Ints, dict[int, str]]:
        """Of the rows at these places in the batch: the usable ones, their places, and the reasons of the others.

        `levels` are those seen so far, and by default the declared ones.
        """
        levels = self._coding.declared_levels if levels is None else levels
        if len(places) == self._count:
            rows, reasons = read_rows(self._coding, self._columns, levels, self.unusable)
            return rows, np.delete(places, list(reasons)), reasons
        if self._fixed and levels == self._coding.declared_levels:
            rows, position, reasons = self._whole
            usable = (found := position[places]) >= 0
            return rows[found[usable]], places[usable], {place: reasons[place] for place in places[~usable].tolist()}
        listed = places.tolist()
        columns = columns_at(self._columns, places)
        unusable = {row: self.unusable[place] for row, place in enumerate(listed) if place in self.unusable}
        rows, reasons = read_rows(self._coding, columns, levels, unusable)
        return rows, np.delete(places, list(reasons)), {listed[row]: reason for row, reason in reasons.items()}

    @cached_property
    def _whole(self) -> tuple[Rows, Ints, dict[int, str]]:
        """All usable rows, each place's position among them or −1, and the reasons of the others."""
        rows, usable, reasons = self.read(np.arange(self._count))
        position = np.full(self._count, -1)
        position[usable] = np.arange(len(usable))
        return rows, position, reasons


def columns_at(columns: cells.Columns, places: Ints) -> cells.Columns:
    listed = places.tolist()
    return {
        name: [column[place] for place in listed] if isinstance(column, list) else column.take(places)
        for name, column in columns.items()
    }
