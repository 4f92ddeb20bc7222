"""A penalised spline's knots, and what a stream remembers of its variable."""

from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Floats
from streambma.numerics.splines import spline_basis

# The end knots lie this share of the range beyond the data.
_MARGIN = 0.05
# Over this many values any curve is a straight line, so the knots can wait for more.
_TOO_FEW = 2


@dataclass(frozen=True)
class Curve:
    """A smooth's knots, all zero until placed, and its variable's `extremes` so far.

    `totals` are the weighted sums of 1, x and each basis column. `outside` is the weight beyond the knots.
    """

    knots: Floats
    extremes: Floats
    totals: Floats
    outside: float = 0.0

    @classmethod
    def empty(cls, size: int, bounds: tuple[float, float] | None) -> "Curve":
        return cls(np.linspace(*(bounds or (0.0, 0.0)), size), np.zeros(0), np.zeros(size + 2))

    @property
    def placed(self) -> bool:
        return bool(self.knots[0] < self.knots[-1])

    def observe(self, x: Floats, weight: Floats) -> "Curve":
        """Take in rows. The first to bring a third distinct value place the knots, at quantiles of those values."""
        curve, values = self, np.unique(np.concatenate([self.extremes, x]))
        if not self.placed and len(values) > _TOO_FEW:
            knots = np.quantile(values, np.linspace(0, 1, len(self.knots)))
            knots[[0, -1]] += np.array([-_MARGIN, _MARGIN]) * (values[-1] - values[0])
            # Values that differ by rounding alone would give knots that coincide.
            if np.diff((knots - knots[0]) / (knots[-1] - knots[0])).min() > 1e-14:
                earlier = self.totals[:2] @ self.as_lines(knots)
                curve = replace(self, knots=knots, totals=np.append(self.totals[:2], earlier))
        sums = np.concatenate([[weight.sum(), weight @ x], weight @ spline_basis(curve.knots, x)])
        outside = weight[(x < curve.knots[0]) | (x > curve.knots[-1])].sum() if curve.placed else 0.0
        return Curve(curve.knots, np.unique(values[[0, -1]]), curve.totals + sums, curve.outside + float(outside))

    def as_lines(self, knots: Floats) -> Floats:
        """Intercepts and slopes in x that give each basis column exactly, in the rows from before any knots."""
        if not len(self.extremes):
            return np.zeros((2, len(knots)))
        values = spline_basis(knots, self.extremes)
        slope = (values[-1] - values[0]) / (np.ptp(self.extremes) or 1.0)
        return np.array([values[0] - slope * self.extremes[0], slope])
