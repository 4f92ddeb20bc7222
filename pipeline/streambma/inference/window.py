"""Rows ready for fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.numerics.moments import Moments

_VECTORS = ("response", "offset", "cases", "trials")


@dataclass(frozen=True)
class Window:
    """A design matrix without its intercept, and each row's response and offset.

    A row stands for `cases` identical rows. A binomial response is the share of its `trials` that
    succeeded; any other has one trial. The design is stored column by column, as the kernels read it.
    """

    design: Floats
    response: Floats
    offset: Floats
    cases: Floats
    trials: Floats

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
        return Window(design, *(getattr(self, name)[rows] for name in _VECTORS))

    def scaled(self, factor: Floats | float) -> "Window":
        return replace(self, cases=self.cases * factor)

    def widen(self, positions: Ints, width: int) -> "Window":
        """Move the columns to `positions` among `width`, with zeros in the others."""
        design = np.zeros((len(self), width), order="F")
        design[:, positions] = self.design
        return replace(self, design=design)
