"""Rows ready for fitting."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streambma.arrays import Floats, Ints


@dataclass(frozen=True)
class Window:
    """A design matrix without its intercept, and each row's response and offset."""

    design: Floats
    response: Floats
    offset: Floats

    @classmethod
    def empty(cls, width: int) -> "Window":
        return cls(np.zeros((0, width)), np.zeros(0), np.zeros(0))

    @classmethod
    def join(cls, windows: Sequence["Window"]) -> "Window":
        return cls(
            np.concatenate([window.design for window in windows]),
            np.concatenate([window.response for window in windows]),
            np.concatenate([window.offset for window in windows]),
        )

    def __len__(self) -> int:
        return len(self.response)

    def take(self, rows: Ints) -> "Window":
        return Window(self.design[rows], self.response[rows], self.offset[rows])

    def widen(self, positions: Ints, width: int) -> "Window":
        """Move the columns to `positions` among `width`, with zeros in the others."""
        design = np.zeros((len(self), width))
        design[:, positions] = self.design
        return Window(design, self.response, self.offset)

    def predictor(self, coefficients: Floats) -> Floats:
        """The linear predictor of each row, for an intercept followed by one slope a column."""
        return np.asarray(coefficients[0] + self.design @ coefficients[1:] + self.offset)
