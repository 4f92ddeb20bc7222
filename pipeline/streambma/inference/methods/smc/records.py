"""Kept rows, stored sparsely in chunks that never change once full."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from streambma.arrays import Floats, Ints
from streambma.inference.window import Window

_CHUNK_ROWS = 8192
_SAMPLED_ROWS = 2000
_PER_ROW = ("response", "offset", "weight", "cases")


@dataclass(frozen=True)
class Records:
    """Rows of the stored design in compressed sparse form, where a group costs one entry and not a column.

    `indices` point into `columns`, so new levels change only that, and a checkpoint writes no old row again.
    """

    values: Floats
    indices: Ints
    pointers: Ints
    columns: Ints
    response: Floats
    offset: Floats
    weight: Floats
    cases: Floats

    @classmethod
    def of(cls, window: Window) -> "Records":
        return cls._packed(sparse.csr_array(window.design), *(getattr(window, name) for name in _PER_ROW))

    @classmethod
    def empty(cls) -> "Records":
        return cls.of(Window.empty(0))

    @classmethod
    def join(cls, parts: Sequence["Records"], width: int) -> "Records":
        design = sparse.vstack([part.design(width) for part in parts], format="csr")
        rest = (np.concatenate([getattr(part, name) for part in parts]) for name in _PER_ROW)
        return cls._packed(design, *rest)

    @classmethod
    def _packed(cls, design: sparse.csr_array, *rest: Floats) -> "Records":
        indices, pointers = design.indices.astype(np.int64), design.indptr.astype(np.int64)
        return cls(design.data, indices, pointers, np.arange(design.shape[1]), *rest)

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, rows: slice) -> "Records":
        start, stop, _ = rows.indices(len(self))
        pointers = self.pointers[start : stop + 1]
        entries = slice(pointers[0], pointers[-1])
        rest = (getattr(self, name)[rows] for name in _PER_ROW)
        return Records(self.values[entries], self.indices[entries], pointers - pointers[0], self.columns, *rest)

    def take(self, rows: Ints) -> "Records":
        starts, sizes = self.pointers[rows], self.pointers[rows + 1] - self.pointers[rows]
        pointers = np.append(0, np.cumsum(sizes))
        entries = np.repeat(starts - pointers[:-1], sizes) + np.arange(pointers[-1])
        rest = (getattr(self, name)[rows] for name in _PER_ROW)
        return Records(self.values[entries], self.indices[entries], pointers, self.columns, *rest)

    def sample(self, random: np.random.Generator) -> "Records":
        """Enough of the rows for an average over them."""
        return self.take(np.sort(random.permutation(len(self))[:_SAMPLED_ROWS]))

    def column(self, position: int) -> Floats:
        entries = np.flatnonzero((self.columns == position)[self.indices])
        if len(entries) == len(self):
            return self.values[entries]
        column = np.zeros(len(self))
        column[self.pointers.searchsorted(entries, "right") - 1] = self.values[entries]
        return column

    def with_design(self, design: sparse.csr_array) -> "Records":
        return self._packed(design, *(getattr(self, name) for name in _PER_ROW))

    def design(self, width: int) -> sparse.csr_array:
        return sparse.csr_array((self.values, self.columns[self.indices], self.pointers), shape=(len(self), width))

    def widen(self, positions: Ints) -> "Records":
        return replace(self, columns=positions[self.columns])


def keep(chunks: tuple[Records, ...], rows: Records, width: int) -> tuple[Records, ...]:
    if chunks and len(chunks[-1]) < _CHUNK_ROWS:
        return (*chunks[:-1], Records.join([chunks[-1], rows], width))
    return (*chunks, rows)
