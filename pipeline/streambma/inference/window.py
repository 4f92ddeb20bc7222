"""Rows ready for fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from streambma.arrays import Floats, Ints


@dataclass(frozen=True)
class Window:
    """A design matrix without its intercept, and each row's response and offset.

    A row stands for `cases` identical rows. A binomial response is the share of its `trials` that
    succeeded; any other has one trial.
    """

    design: Floats
    response: Floats
    offset: Floats
    cases: Floats
    trials: Floats

    @classmethod
    def empty(cls, width: int) -> "Window":
        return cls(np.zeros((0, width)), *np.zeros((4, 0)))

    @classmethod
    def join(cls, windows: Sequence["Window"]) -> "Window":
        return cls(*(np.concatenate([getattr(part, field.name) for part in windows]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.response)

    @property
    def weight(self) -> Floats:
        """What each row's log-likelihood is multiplied by."""
        return self.cases * self.trials

    def take(self, rows: Ints | slice) -> "Window":
        return Window(*(getattr(self, field.name)[rows] for field in fields(self)))

    def widen(self, positions: Ints, width: int) -> "Window":
        """Move the columns to `positions` among `width`, with zeros in the others."""
        design = np.zeros((len(self), width))
        design[:, positions] = self.design
        return replace(self, design=design)

    def predictor(self, coefficients: Floats) -> Floats:
        """The linear predictor of each row, for an intercept followed by one slope a column."""
        return np.asarray(coefficients[0] + self.design @ coefficients[1:] + self.offset)
