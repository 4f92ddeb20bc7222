"""The stored timeline: consecutive stretches of the feed, each summarised by sums over its rows."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.numerics.quadratic import Quadratic
from streambma.timeline.kernels import ROWS, SCALARS


class Sums(NamedTuple):
    """Sums over the rows of each span. The first axis of every array is the span.

    `likelihood` approximates the log-likelihood of the model with every term, and `constant` is its constant term.
    It is exact for a Gaussian response, and otherwise an expansion at an estimate of that time. The other sums are of
    the residuals at that estimate: Pearson's χ², each coefficient's squared scores, and half the squared differences
    between the scores of successive rows, of which there are so many `pairs`.
    """

    rows: Floats
    weight: Floats
    pairs: Floats
    pearson: Floats
    constant: Floats
    squares: Floats
    differences: Floats
    likelihood: Quadratic

    def packed(self) -> Floats:
        """A row of numbers for each span, with one triangle of its information matrix."""
        count, size = self.squares.shape
        triangle = self.likelihood.precision.reshape(count, size * size).take(_triangle(size)[0], axis=1)
        vectors = self.squares, self.differences, self.likelihood.linear
        return np.concatenate([np.array(self[:SCALARS]).T, *vectors, triangle], axis=1)

    @classmethod
    def unpacked(cls, table: Floats, size: int) -> "Sums":
        squares, differences, linear = (table[:, SCALARS + at * size :][:, :size] for at in range(3))
        precision = table[:, SCALARS + 3 * size :].take(_triangle(size)[1], axis=1)
        rows, weight, pairs, pearson, constant = table[:, :SCALARS].T
        return cls(rows, weight, pairs, pearson, constant, squares, differences, Quadratic(precision, linear))

    @property
    def diagonal(self) -> Floats:
        """Each span's information about each coefficient, with the others held fixed."""
        return self.likelihood.precision.diagonal(axis1=1, axis2=2)

    def expressed(self, likelihood: Quadratic, places: Ints | slice = slice(None)) -> "Sums":
        """With the likelihood in other coefficients, which correspond to those at `places`.

        The squared scores cannot be converted exactly, so they keep their ratio to the information.
        """
        before, after = self.diagonal[:, places], likelihood.precision.diagonal(axis1=1, axis2=2)
        informed = before > 0
        factor = np.maximum(after, 0.0) / np.where(informed, before, 1.0) * informed
        squares, differences = self.squares[:, places] * factor, self.differences[:, places] * factor
        return self._replace(squares=squares, differences=differences, likelihood=likelihood)


@cache
def _triangle(size: int) -> tuple[Ints, Ints]:
    """The flat places of a matrix's lower triangle, and for each entry of the matrix its place in that triangle."""
    rows, columns = np.tril_indices(size)
    places = np.zeros((size, size), dtype=np.int64)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * size + columns, places


@dataclass(frozen=True)
class Timeline:
    """Spans, oldest first. `times` has each one's first and last time in milliseconds, or -inf if its rows had none.

    `table` has the spans' packed `Sums`, so adding two of its rows joins two spans. The coefficients are the stored
    ones, for columns less `centre` and a Gaussian response less `level`, which keeps the digits of large values.
    """

    centre: Floats
    level: float
    times: Floats
    table: Floats

    @classmethod
    def empty(cls, centre: Floats, level: float) -> "Timeline":
        size = len(centre) + 1
        return cls(centre, level, np.zeros((0, 2)), np.zeros((0, SCALARS + 3 * size + size * (size + 1) // 2)))

    def __len__(self) -> int:
        return len(self.times)

    @property
    def size(self) -> int:
        """The number of stored coefficients."""
        return len(self.centre) + 1

    @property
    def rows(self) -> Floats:
        return self.table[:, ROWS]

    @property
    def sums(self) -> Sums:
        return Sums.unpacked(self.table, self.size)

    def holding(self, times: Floats, table: Floats) -> "Timeline":
        return Timeline(self.centre, self.level, times, table)

    def joined(self, starts: Ints) -> "Timeline":
        """With a span beginning at each of these, and taking in those up to the next."""
        if len(starts) == len(self):
            return self
        first, last = np.minimum.reduceat(self.times[:, 0], starts), np.maximum.reduceat(self.times[:, 1], starts)
        return self.holding(np.column_stack([first, last]), np.add.reduceat(self.table, starts))

    def widen(self, positions: Ints, width: int) -> "Timeline":
        """Move the stored columns to `positions` among `width`. The new ones were zero so far."""
        sums, places, centre = self.sums, np.append(0, positions + 1), np.zeros(width)
        squares, differences = np.zeros((2, len(self), width + 1))
        centre[positions], squares[:, places], differences[:, places] = self.centre, sums.squares, sums.differences
        likelihood = sums.likelihood.widen(places, width + 1)
        sums = sums._replace(squares=squares, differences=differences, likelihood=likelihood)
        return replace(self, centre=centre, table=sums.packed())

    def recentred(self, centre: Floats, level: float, feeds: Ints) -> "Timeline":
        """The same spans about another centre and level. `feeds` are as `Wiring` has them."""
        if level == self.level and np.array_equal(centre, self.centre):
            return self
        sums = self.sums.expressed(self.sums.likelihood.shifted(self.centre - centre, feeds))
        offset = np.zeros(self.size)
        offset[0] = level - self.level
        return Timeline(centre, level, self.times, with_offset(sums, offset).packed())


def with_offset(sums: Sums, coefficients: Floats) -> Sums:
    """With the likelihood as a function of what is added to these coefficients."""
    precision, linear = sums.likelihood.precision, sums.likelihood.linear
    pull = precision @ coefficients
    constant = sums.constant + (linear - pull / 2) @ coefficients
    return sums._replace(constant=constant, likelihood=Quadratic(precision, linear - pull))
