"""The AUC and the concordance over all windows, from a histogram of the rows' predicted risks and outcomes.

Both compare pairs of rows. A mean of the windows' own figures would count only pairs within a window, and so would be
far too low on a feed whose neighbouring rows are alike, as in a file that is sorted by age.
"""

from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.base import Family
from streambma.inference.window import Window
from streambma.numerics.quantiles import Mixture

# Bins for one unit of the linear predictor, and for each doubling of a survival time. Rows in one bin count as tied.
_RISK_BINS, _TIME_BINS = 16, 4
# A cell's number is made of its bin of time, its bin of risk, and whether the event came. Each bin lies in this range.
_BINS = 1 << 10


@dataclass(frozen=True, eq=False)
class Ranks:
    """The total weight of the rows in each cell that has any. `cells` are in rising order."""

    cells: Ints
    weights: Floats

    @classmethod
    def of(cls, family: Family, mixture: Mixture, window: Window) -> "Ranks | None":
        """None for a family that has neither score."""
        if not (family.binary or family.timed):
            return None
        cells = 2 * _bin(_RISK_BINS * (mixture.weight @ mixture.location))
        if family.timed:
            time = window.design[:, : len(family.own)].sum(axis=1)
            cells += 2 * _BINS * _bin(_TIME_BINS * np.log2(np.maximum(time, 1e-30)))
        events = window.weight * window.response
        return cls._added(np.append(cells, cells + 1), np.append(window.weight - events, events))

    def scaled(self, factor: int) -> "Ranks":
        return replace(self, weights=factor * self.weights)

    def __add__(self, other: "Ranks") -> "Ranks":
        return self._added(np.append(self.cells, other.cells), np.append(self.weights, other.weights))

    def concordance(self) -> float | None:
        """Of the pairs in which one row had its event first, the share in which that row had the higher risk.

        A binary outcome has one bin of time, so this is its AUC. None if there is no such pair.
        """
        times, risks = (np.unique(own, return_inverse=True)[1] for own in divmod(self.cells // 2, _BINS))
        table = np.zeros((2, times.max() + 1, risks.max() + 1))
        table[self.cells % 2, times, risks] = self.weights
        censored, events = table
        # As is usual for tied times, a censored row outlasts the events in its own bin.
        outlasting = (censored + events)[::-1].cumsum(axis=0)[::-1] - events
        pairs = events.sum(axis=1) @ outlasting.sum(axis=1)
        return float(np.vdot(events, outlasting.cumsum(axis=1) - outlasting / 2) / pairs) if pairs > 0 else None

    @classmethod
    def _added(cls, cells: Ints, weights: Floats) -> "Ranks":
        distinct, place = np.unique(cells[weights > 0], return_inverse=True)
        return cls(distinct, np.bincount(place, weights[weights > 0]).astype(np.float64))


def _bin(values: Floats) -> Ints:
    return np.asarray(np.floor(values + _BINS // 2).clip(0, _BINS - 1), dtype=np.int64)
