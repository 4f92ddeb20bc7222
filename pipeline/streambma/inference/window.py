"""Rows ready for fitting."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.numerics.moments import Moments

_VECTORS = ("response", "offset", "cases", "trials", "cluster")


@dataclass(frozen=True)
class Window:
    """A design matrix without its intercept, and each row's response and offset.

    A row stands for `cases` identical rows. A binomial response is the share of its `trials` that
    succeeded; any other has one trial. The design is stored column by column, as the kernels read it.
    `cluster` is as in `Rows`, and is empty if the rows are independent.
    """

    design: Floats
    response: Floats
    offset: Floats
    cases: Floats
    trials: Floats
    cluster: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        object.__setattr__(self, "design", np.asfortranarray(self.design))

    @classmethod
    def empty(cls, width: int) -> "Window":
        return cls(np.zeros((0, width)), *np.zeros((4, 0)))

    @classmethod
    def join(cls, windows: Sequence["Window"]) -> "Window":
        windows = [part for part in windows if len(part)] or windows[:1]
        if len(windows) == 1:
            return windows[0]
        vectors = (np.concatenate([getattr(part, name) for part in windows]) for name in _VECTORS)
        return cls(np.concatenate([part.design.T for part in windows], axis=1).T, *vectors)

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def moments(self) -> Moments:
        """Of the design, then the response."""
        return Moments.of(self.design, self.weight, self.response)

    @cached_property
    def weight(self) -> Floats:
        """What each row's log-likelihood is multiplied by."""
        return self.cases * self.trials

    def take(self, rows: Ints | slice) -> "Window":
        design = self.design[rows] if isinstance(rows, slice) else self.design.T.take(rows, axis=1).T
        vectors = (getattr(self, name) for name in _VECTORS)
        return Window(design, *(vector[rows] if len(vector) else vector for vector in vectors))

    def places_of(self, rows: "Window") -> Ints:
        """For each of `rows`, the place here of a row with the same values and weight, or −1. None is used twice."""
        wanted, places = defaultdict[bytes, list[int]](list), np.full(len(rows), -1)
        for row, values in enumerate(rows._row_bytes()):
            wanted[values].append(row)
        for place, values in enumerate(self._row_bytes()):
            for row in wanted.get(values, ()):
                # A weight that has aged in steps differs by rounding from one that has aged at once.
                if math.isclose(rows.cases[row], self.cases[place], rel_tol=1e-9):
                    places[row] = place
                    wanted[values].remove(row)
                    break
        return places

    def _row_bytes(self) -> list[bytes]:
        vectors = [self.response, self.offset, self.trials, *([self.cluster] if len(self.cluster) else [])]
        table = np.ascontiguousarray(np.column_stack([self.design, *vectors]) + 0.0)
        values: list[bytes] = table.view(f"V{table.itemsize * table.shape[1]}").ravel().tolist()
        return values

    def __add__(self, later: "Window") -> "Window":
        return Window.join([self, later])

    def scaled(self, factor: Floats | float) -> "Window":
        return self if isinstance(factor, float) and factor == 1 else replace(self, cases=self.cases * factor)

    def widen(self, positions: Ints, width: int) -> "Window":
        """Move the columns to `positions` among `width`, with zeros in the others."""
        design = np.zeros((len(self), width), order="F")
        design[:, positions] = self.design
        return replace(self, design=design)
