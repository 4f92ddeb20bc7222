"""Each group's sufficient statistics for its folded rows.

Together with the moments of all folded rows, they give those rows' sum of squares under any coefficients and effects.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from streambma.arrays import Floats, Ints
from streambma.inference.methods.smc.design import Lines
from streambma.inference.methods.smc.panel.integral import sums_by_group
from streambma.numerics.moments import Moments

# A direction in which a group's rows vary by less than this share is one in which they do not.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class GroupSums:
    """For each group, Σwzzᵀ and Σwztᵀ, where z multiplies its effects. Groups past the last have no folded rows.

    t is 1 and then, less `origin`: the expanded columns, the response, and the predictor at which the row was folded.
    """

    origin: Floats
    gram: Floats
    cross: Floats

    @classmethod
    def empty(cls, origin: Floats, order: int) -> "GroupSums":
        return cls(origin, np.zeros((0, order, order)), np.zeros((0, order, 1 + len(origin))))

    @classmethod
    def within(cls, moments: Moments, folded_at: Moments, effects: Ints, others: Ints) -> "GroupSums":
        """Extract the sums from moments with a column for each group's effects, and the response or predictor last."""
        mean, others = moments.mean + moments.remainder, np.append(others, -1)
        gram = moments.products()[effects[:, :, None], effects[:, None]]
        cross = [moments.weight * mean[effects, None], moments.scatter[effects[:, :, None], others]]
        cross.append(folded_at.scatter[effects, -1:])
        return cls(np.append(mean[others], folded_at.mean[-1]), gram, np.concatenate(cross, axis=2))

    def beside(self, moments: Moments, *, folded_at: bool) -> Moments:
        """The inverse of `within`: moments with the groups' effects as their first columns."""
        columns = np.append(np.arange(len(self.origin) - 2), len(self.origin) - 2 + folded_at)
        flat = self.cross.reshape(-1, self.cross.shape[2])
        mean = flat[:, 0] / moments.weight
        cross = flat[:, 1 + columns] - np.outer(flat[:, 0], moments.mean - self.origin[columns] + moments.remainder)
        own = block_diag(*self.gram) - np.outer(mean, flat[:, 0])
        scatter = np.block([[own, cross], [cross.T, moments.scatter]])
        return Moments(moments.weight, np.append(mean, moments.mean), np.append(0 * mean, moments.remainder), scatter)

    def padded(self, count: int) -> "GroupSums":
        """A copy, for this many groups."""
        more = (0, count - len(self.gram)), (0, 0), (0, 0)
        return GroupSums(self.origin, np.pad(self.gram, more), np.pad(self.cross, more))

    def plus(self, group: Ints, values: Floats, table: Floats, weight: Floats) -> "GroupSums":
        groups, place = np.unique(group, return_inverse=True)
        total, weighted = self.padded(max(len(self.gram), groups[-1] + 1)), values * weight[:, None]
        total.gram[groups] += sums_by_group(place, len(groups), weighted, values)
        table = np.column_stack([np.ones(len(table)), table - self.origin])
        total.cross[groups] += sums_by_group(place, len(groups), weighted, table)
        return total

    def widen(self, places: Ints, width: int) -> "GroupSums":
        """Move the expanded columns to `places` among `width`."""
        if np.array_equal(places, np.arange(width)):
            return self
        places = np.append(places, [width, width + 1])
        origin, cross = np.zeros(width + 2), np.zeros((*self.cross.shape[:2], width + 3))
        origin[places], cross[:, :, np.append(0, places + 1)] = self.origin, self.cross
        return GroupSums(origin, self.gram, cross)

    def with_lines(self, lines: Lines) -> "GroupSums":
        origin, cross = self.origin.copy(), self.cross.copy()
        origin[lines.places] = lines.level + lines.slope * origin[lines.column]
        cross[:, :, lines.places + 1] = lines.slope * cross[:, :, lines.column + 1, None]
        return replace(self, origin=origin, cross=cross)

    def rows(self, groups: Ints) -> tuple[Floats, Floats]:
        """Pseudo-observations (z, t) that have the same sums: for each group, one unweighted row for each effect."""
        gram, cross = self.gram[groups], self.cross[groups]
        size = np.sqrt(np.maximum(gram.diagonal(0, 1, 2), 1e-300))[:, :, None]
        spread, directions = np.linalg.eigh(gram / size / size.mT)
        varies = (spread > _RANK_TOLERANCE)[:, :, None]
        root, turn = np.sqrt(np.maximum(spread, _RANK_TOLERANCE))[:, :, None], directions.mT * varies
        values, table = root * turn * size.mT, turn @ (cross / size) / root
        return values.reshape(-1, gram.shape[2]), table.reshape(-1, cross.shape[2])

    def added_squares(self, level: float, slopes: Floats, effects: Floats) -> float:
        """What the groups' `effects` add to Σw(level + slopesᵀ columns)², where `slopes` follow `origin`."""
        effects, outer = effects[: len(self.gram), :, None], np.append(level + slopes @ self.origin, slopes)
        return float(np.sum(effects * (self.gram @ effects + 2 * (self.cross @ outer)[:, :, None])))
