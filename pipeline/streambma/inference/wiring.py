"""How the stored coefficients make a row's linear predictors."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.families.kernel import FAR
from streambma.inference.window import Window
from streambma.numerics.moments import Moments

# What cancellation leaves of a sum of squares.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Wiring:
    """Which linear predictor each stored coefficient adds to, and which stored column it multiplies.

    Most families have one predictor; a multinomial or ordinal one has D. Coefficient c adds to predictor `feeds[c]`.
    The first D coefficients are the predictors' intercepts, and take `fixed` values unless they are fitted. Any other
    multiplies the stored column `sources[c − 1]`. `first` is the first fitted coefficient.

    `in_use` lists, in order, the family's own columns that have rows, such as the response categories seen so far.
    """

    family: Family
    feeds: Ints
    sources: Ints
    fixed: Floats
    in_use: Ints
    first: int = 0
    # The stored columns whose coefficients give each stratum its own baseline hazard.
    strata: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @property
    def count(self) -> int:
        return len(self.fixed)

    def family_at(self, stored: Floats) -> Family:
        return self.family.at(stored, self.count) if self.count > 1 else self.family

    def agrees(self, stored: Floats) -> bool:
        """Whether these stored coefficients were fitted with the same response categories as are in use now."""
        return bool(np.array_equal(np.abs(stored[: self.count]) == FAR, np.abs(self.fixed) == FAR))

    def observed(self, family: Family, rows: Window) -> Floats:
        return family.observed(rows.response, rows.design[:, : self.count - 1])

    def predictors(self, rows: Window, stored: Floats) -> Floats:
        """The rows' linear predictors under these stored coefficients, without offsets. Rows are the last axis."""
        slopes, count = np.zeros((self.count, len(self.sources))), self.count
        slopes[self.feeds[count:], self.sources[count - 1 :]] = stored[count:]
        return np.asarray(slopes @ rows.design.T + stored[:count, None])

    def design(self, rows: Window, centre: Floats) -> Floats:
        """What each stored coefficient multiplies, less `centre`. The observations are the last axis."""
        design, own = np.ones((len(self.feeds), len(rows))), self.count - 1
        values = rows.design.T[self.sources[own:]] if self.feeds[self.count :].any() else rows.design.T[own:]
        np.subtract(values, centre[own:, None], out=design[self.count :])
        return design

    def centre(self, means: Floats) -> Floats:
        """For each stored column's coefficient, the mean of what it multiplies; 0 for an intercept."""
        return np.where(np.arange(len(means)) < self.count - 1, 0.0, means[self.sources])


class Fill(NamedTuple):
    """Imputation, applied when fitting rather than when storing, since the filled values change as rows arrive.

    A missing number is stored as 0, beside a 0/1 column that marks it. `flags` lists those marker columns, and any
    products of theirs with other predictors. Adding them times `shares` to the design fills its gaps.
    """

    flags: Ints
    shares: Floats

    def design(self, design: Floats) -> Floats:
        filled, targets = design.copy(order="F"), np.flatnonzero(self.shares.any(axis=0))
        filled.T[targets] += self.shares.T[targets] @ design.T[self.flags]
        return filled

    def moments(self, moments: Moments) -> Moments:
        """The moments after imputation. Columns after the design's, such as the response, are unchanged."""
        shares = np.pad(self.shares, ((0, 0), (0, len(moments.mean) - self.shares.shape[1])))
        rows = moments.scatter[self.flags]
        half = shares.T @ (rows + rows[:, self.flags] @ shares / 2)
        scatter = moments.scatter + half + half.T
        varies = scatter.diagonal() > _ROUNDING * moments.scatter.diagonal()
        mean = moments.mean + moments.mean[self.flags] @ shares
        return replace(moments, mean=mean, scatter=scatter * np.outer(varies, varies))


def with_offset(predictors: Floats, rows: Window) -> Floats:
    return np.concatenate([predictors[:1] + rows.offset, predictors[1:]])
