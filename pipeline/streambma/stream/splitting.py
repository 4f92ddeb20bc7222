"""Validate a batch's rows key by key, each under the levels that its own feed has seen."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from streambma.arrays import Ints
from streambma.data.coding import Coding, Levels
from streambma.data.rows import Rows, read_rows
from streambma.values import cells


class SplitReader:
    """If no factor can gain a level, all keys have the same, and the batch is read once for them all."""

    def __init__(self, coding: Coding, columns: cells.Columns, unusable: Mapping[int, str]) -> None:
        self._coding, self._columns, self._unusable = coding, columns, dict(unusable)
        self._count = len(next(iter(columns.values())))
        self._fixed = not any(factor.open or factor.gaps for factor in coding.factors.values())

    def read(self, places: Ints, levels: Levels) -> tuple[Rows, Ints, dict[int, str]]:
        """The usable rows among these, their places, and by place the reasons of the others."""
        if len(places) == self._count:
            rows, reasons = read_rows(self._coding, self._columns, levels, self._unusable)
            return rows, np.delete(places, list(reasons)), reasons
        if self._fixed and levels == self._coding.declared_levels:
            rows, position, reasons = self._whole
            usable = (found := position[places]) >= 0
            return rows[found[usable]], places[usable], {place: reasons[place] for place in places[~usable].tolist()}
        listed = places.tolist()
        columns = {
            name: [column[place] for place in listed] if isinstance(column, list) else column.take(places)
            for name, column in self._columns.items()
        }
        unusable = {row: self._unusable[place] for row, place in enumerate(listed) if place in self._unusable}
        rows, reasons = read_rows(self._coding, columns, levels, unusable)
        return rows, np.delete(places, list(reasons)), {listed[row]: reason for row, reason in reasons.items()}

    @cached_property
    def _whole(self) -> tuple[Rows, Ints, dict[int, str]]:
        """All usable rows, each place's position among them or −1, and the reasons of the others."""
        rows, usable, reasons = self.read(np.arange(self._count), self._coding.declared_levels)
        position = np.full(self._count, -1)
        position[usable] = np.arange(len(usable))
        return rows, position, reasons
