"""How much each row matters to the sample. Its chance of being kept, or admitted, is in proportion to that."""

import numpy as np

from streambma.arrays import Floats
from streambma.families.base import Family
from streambma.numerics.balancing import whitening

# The curvature that a weak prior gives each working coefficient.
_PRIOR_CURVATURE = 0.25


class Importance:
    """Of rows that have their own `weight`, and that each represent `count` rows. Their `shares` add up to 1.

    `design` has the working intercept and each column of slopes once. `at` has the rows' predictors. `informed` and
    `plain` whiten the design by the rows' information, and by their weights alone.
    """

    def __init__(
        self, family: Family, weight: Floats, count: Floats, design: Floats, at: Floats, observed: Floats
    ) -> None:
        self._family, total = family, weight * count
        _, self.score, self.bend = family.expansion(at, observed)
        self.curvature = weight * family.largest_curvature(at, 1.0, observed)
        self.informed, self.leverage = whitening(design, total * family.information(self.bend), _PRIOR_CURVATURE)
        self.plain, lengths = whitening(design, total, 0.0)
        self._by_outcome = (np.square(self.score[1:]) @ total + 1e-100)[:, None]
        sizes = count * self._sizes(weight, self.curvature * self.leverage, lengths, self.score) + 1e-300
        self._totals = sizes.sum(axis=1, keepdims=True)
        self.shares: Floats = (sizes / self._totals).mean(axis=0)

    def share_of(self, weight: Floats, design: Floats, at: Floats, observed: Floats) -> Floats:
        """The share that each of some other rows would have, if it alone were added."""
        family = self._family
        # Single precision halves the work, and a chance need not be accurate.
        roots = np.vstack([self.informed, self.plain], dtype=np.float32)
        whitened = (roots @ design.astype(np.float32)).reshape(2, len(design), -1)
        leverage, lengths = np.einsum("kij,kij->kj", whitened, whitened)
        score = family.expansion(at, observed)[1] if family.joint else at
        sizes = self._sizes(weight, weight * family.largest_curvature(at, 1.0, observed) * leverage, lengths, score)
        return np.asarray((sizes / (self._totals + sizes)).mean(axis=0))

    def _sizes(self, weight: Floats, influence: Floats, lengths: Floats, score: Floats) -> Floats:
        # The first favours rows that matter near this estimate. The second hedges against the estimate moving far.
        sizes = [influence, weight * np.sqrt(lengths)]
        if self._family.joint:
            # The third keeps a rare outcome's rows.
            sizes.append((np.square(score[1:]) * weight / self._by_outcome).sum(axis=0))
        return np.array(sizes)
