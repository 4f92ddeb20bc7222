"""The mergeable normal-inverse-gamma summary, in a form that needs no inverse.

Qian (2018) adds NIG distributions through their precisions. The weight, means and centred
cross-products of [X, y] carry the same information, exist for rank-deficient windows, and stay
accurate on raw scales such as years and timestamps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.numerics.compiled import compiled
from streambma.numerics.products import BLOCK_ROWS, add_cross_products, add_sums

# Many rows are taken in blocks that stay in the processor's cache.
_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class Moments:
    """Weighted moments of rows: Σw, the mean m, and Σw(x − m)(x − m)ᵀ.

    The mean is `mean + remainder`. The remainder holds the digits that a large mean has no room
    for, so that the gap between two means, on which merging rests, stays exact.
    """

    weight: float
    mean: Floats
    remainder: Floats
    scatter: Floats

    @classmethod
    def empty(cls, width: int) -> "Moments":
        return cls(0.0, np.zeros(width), np.zeros(width), np.zeros((width, width)))

    @classmethod
    def of(cls, rows: Floats, weights: Floats | None = None, *more: Floats) -> "Moments":
        """The moments of the columns of `rows`, followed by the columns in `more`. Column-major rows are not copied."""
        if weights is None and not more and len(rows) > 2 * _BLOCK_ROWS:
            total, done = cls.of(rows[:_BLOCK_ROWS]), _BLOCK_ROWS
            while done < len(rows):
                total, done = total + total._of_next(rows[done : 2 * done]), 2 * done
            return total
        parts = np.require(rows.T, np.float64, ["C", "W"]), np.array(more).reshape(len(more), len(rows))
        return cls(
            *_measure(parts, np.ones(len(rows)) if weights is None else np.require(weights, np.float64, ["C", "W"]))
        )

    def _of_next(self, rows: Floats) -> "Moments":
        """The moments of further rows, at most as many as these moments cover, in one pass and without a copy.

        The new rows are centred on this object's mean, or not at all if that is within a standard deviation of 0. Any
        cancellation is then no larger than the scatter of both sets together, so it costs no precision.
        """
        far = bool(np.any(self.weight * self.mean**2 > np.diag(self.scatter)))
        centre, buffer, ones = self.mean * far, np.empty_like(rows[:_BLOCK_ROWS], np.float64), np.ones(_BLOCK_ROWS)
        sums, products = np.zeros_like(self.mean), np.zeros_like(self.scatter)
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = np.asarray(rows[start : start + _BLOCK_ROWS], np.float64)
            if far:
                block = np.subtract(block, centre, out=buffer[: len(block)])
            sums += ones[: len(block)] @ block
            products += block.T @ block
        shift = sums / len(rows)
        mean = centre + shift
        return Moments(float(len(rows)), mean, shift - (mean - centre), products - shift[:, None] * shift * len(rows))

    def __add__(self, other: "Moments") -> "Moments":
        if other.weight > self.weight:
            return other + self
        if other.weight == 0:
            # Cross-products without a weight come from a prior, which has no rows behind it.
            return Moments(self.weight, self.mean, self.remainder, self.scatter + other.scatter)
        gap = (other.mean - self.mean) + (other.remainder - self.remainder)
        share = other.weight / (self.weight + other.weight)
        shift, scatter = self.remainder + gap * share, self.scatter + other.scatter
        scatter += gap[:, None] * gap * (self.weight * share)
        return Moments(self.weight + other.weight, self.mean + shift, shift - (self.mean + shift - self.mean), scatter)

    def __sub__(self, other: "Moments") -> "Moments":
        """Take out rows that were added. What is left has the rounding error of the whole."""
        if self.weight - other.weight > 1e-12 * self.weight:
            return self + other.scaled(-1.0)
        # No rows are left, so no mean is either. The means differed by rounding alone.
        return replace(Moments.empty(len(self.mean)), scatter=self.scatter - other.scatter)

    def scaled(self, factor: float) -> "Moments":
        """The moments with each row's weight multiplied by `factor`."""
        return self if factor == 1 else Moments(self.weight * factor, self.mean, self.remainder, self.scatter * factor)

    def select(self, columns: Ints) -> "Moments":
        """The moments of some of the columns."""
        scatter = self.scatter.take(columns, axis=0).take(columns, axis=1)
        return Moments(self.weight, self.mean[columns], self.remainder[columns], scatter)

    def widen(self, positions: Ints, width: int) -> "Moments":
        """Move the columns to `positions` among `width`. The new columns were zero in every row."""
        wide = replace(Moments.empty(width), weight=self.weight)
        wide.mean[positions], wide.remainder[positions] = self.mean, self.remainder
        wide.scatter[positions[:, None], positions] = self.scatter
        return wide

    @cached_property
    def varies(self) -> Flags:
        """Which columns have taken more than one value, ignoring rounding and rows whose weight has decayed."""
        return self.scatter.diagonal() > self.weight * (1e-14 * self.mean) ** 2 + 1e-150

    @cached_property
    def indicators(self) -> Flags:
        """Which columns hold 0 and 1, and nothing else."""
        squares = self.scatter.diagonal()
        return self.varies & (np.abs(squares - self.weight * self.mean * (1 - self.mean)) <= 1e-9 * squares)

    @cached_property
    def units(self) -> Floats:
        """Each column's scale: two standard deviations, or 1 for a 0/1 column or a constant."""
        return np.sqrt(np.where(self.varies & ~self.indicators, self.scatter.diagonal() * 4 / (self.weight or 1), 1.0))

    def products(self) -> Floats:
        """Σwxxᵀ, uncentred."""
        mean = self.mean + self.remainder
        return np.asarray(self.scatter + self.weight * np.outer(mean, mean))

    def sum_of_squares(self, coefficients: Floats) -> float:
        """Σw(a + xᵀb)² for coefficients (a, b), where b covers the leading columns."""
        slopes = coefficients[1:]
        count = len(slopes)
        level = coefficients[0] + self.mean[:count] @ slopes
        return float(self.weight * level**2 + max(slopes @ self.scatter[:count, :count] @ slopes, 0.0))


@compiled
def _measure(parts: tuple[Floats, Floats], weights: Floats) -> tuple[float, Floats, Floats, Floats]:
    """The fields of `Moments` for the variables in both `parts`, which have a row for each variable.

    The first pass finds the means, and the second sums products of the deviations from them.
    """
    split, width, weight = len(parts[0]), len(parts[0]) + len(parts[1]), 0.0
    mean, remainder, scatter = np.zeros(width), np.zeros(width), np.zeros((width, width))
    for share in weights:
        weight += share
    if not weight:
        return weight, mean, remainder, scatter
    centred, columns, roots = np.empty((width, min(len(weights), BLOCK_ROWS))), np.arange(width), np.empty(BLOCK_ROWS)
    add_sums(parts[0], columns[:split], 0 * split, weights, mean)
    add_sums(parts[1], columns[: len(parts[1])], 0 * split, weights, mean[split:])
    for i in columns:
        mean[i] /= weight
    for start in range(0, len(weights), BLOCK_ROWS):
        shares = roots[: min(BLOCK_ROWS, len(weights) - start)]
        for row in range(len(shares)):
            shares[row] = math.sqrt(weights[start + row])
        for i in columns:
            source = parts[0][i, start:] if i < split else parts[1][i - split, start:]
            target, centre = centred[i], mean[i]
            for row in range(len(shares)):
                target[row] = (source[row] - centre) * shares[row]
        add_sums(centred, columns, 0 * split, shares, remainder)
        add_cross_products(centred, columns, 0 * split, len(shares), None, scatter)
    for i in columns:
        remainder[i] /= weight
        for j in range(i + 1):
            scatter[i, j] = scatter[j, i] = scatter[i, j] - remainder[i] * remainder[j] * weight
    return weight, mean, remainder, scatter
