"""What the checks remember: arrays of sums over rows, which add, age, and follow a change of columns or of centre.

Each axis of an array has a letter that says what lies along it. Every change is a linear map along such axes, so a
check only names its axes, and needs no code for merging.

    c   what each stored coefficient multiplies, less its centre; and then the working response
    f   a 1, and then each crossed column less its origin
    q   the same, and then the squares of those columns
    p   the linear predictors
    v   the prediction, and then each binned column
    b   the bins of that; it follows v, which comes first
    .   anything else
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.checks import bins
from streambma.checks.variables import Variables

BIN_TOTALS = "bin totals"


@dataclass(frozen=True)
class Sum:
    """A row counts with this `power` of its weight: 1 in a total, and 2 in a total's variance."""

    axes: str
    values: Floats
    power: int = 1

    def mapped(self, maps: Mapping[str, Floats]) -> "Sum":
        values = self.values
        for place, axis in enumerate(self.axes):
            if axis in maps:
                values = (values.swapaxes(place, -1) @ maps[axis].T).swapaxes(place, -1)
        return self if values is self.values else Sum(self.axes, values, self.power)


# Compared by identity, so that what is worked out from one can be cached.
@dataclass(frozen=True, eq=False)
class CheckSums:
    """The sums by name, over so many checked `rows`, which stand for rows of this total `count` after ageing.

    `centre` and `level` are as in a `Timeline`. `crossed` and `binned` are stored columns. `withdrawn` counts the rows
    that have been corrected or withdrawn since, and are still in the sums.
    """

    sums: dict[str, Sum]
    rows: int
    count: float
    centre: Floats
    level: float
    crossed: Ints
    origin: Floats
    binned: Ints
    predictors: int
    withdrawn: float = 0.0
    # The summary's count of rows when the last of these was checked.
    position: int = 0

    def __getitem__(self, name: str) -> Floats:
        return self.sums[name].values

    def scaled(self, factor: float) -> "CheckSums":
        sums = {name: Sum(own.axes, own.values * factor**own.power, own.power) for name, own in self.sums.items()}
        return replace(self, sums=sums, count=self.count * factor, withdrawn=self.withdrawn * factor)

    def plus(self, other: "CheckSums", feeds: Ints) -> "CheckSums":
        """Both must be of the same columns. `feeds` are as `Wiring` has them."""
        other, sums = other.about(self.origin)._centred(self.centre, self.level, feeds), dict(self.sums)
        rows, position = self.rows + other.rows, self.position + other.position
        labels = bins.joined(np.concatenate([self[BIN_TOTALS], other[BIN_TOTALS]], axis=1), rows, other.rows)
        for name, own in other.sums.items():
            ours = self[name] if name in sums else np.zeros_like(own.values)
            if "b" in own.axes:
                both = np.concatenate([ours, own.values], axis=1).reshape(*labels.shape, -1)
                sums[name] = Sum(own.axes, bins.summed(labels, both).reshape(ours.shape), own.power)
            else:
                sums[name] = Sum(own.axes, ours + own.values, own.power)
        count, withdrawn = self.count + other.count, self.withdrawn + other.withdrawn
        return replace(self, sums=sums, rows=rows, count=count, withdrawn=withdrawn, position=position)

    def widen(self, positions: Ints, width: int, predictors: int) -> "CheckSums":
        """Move the stored columns to `positions` among `width`. The new ones were zero so far."""
        places, centre = np.concatenate([[0], positions + 1, [width + 1]]), np.zeros(width)
        centre[positions] = self.centre
        maps = {"c": np.eye(width + 2)[:, places], "p": np.eye(predictors)[:, places[: self.predictors]]}
        crossed, binned = positions[self.crossed], positions[self.binned]
        return replace(self._mapped(maps), centre=centre, crossed=crossed, binned=binned, predictors=predictors)

    def of(self, variables: Variables) -> "CheckSums":
        """For these variables' columns. One that is new was zero so far, or else is checked from now on."""
        crossed, binned = variables.crossed_columns, variables.binned_columns
        if np.array_equal(crossed, self.crossed) and np.array_equal(binned, self.binned):
            return self
        same = _matches(crossed, self.crossed)
        powers = np.block([[same, np.zeros_like(same[:, 1:])], [np.zeros_like(same[1:]), same[1:, 1:]]])
        mapped = self._mapped({"f": same, "q": powers, "v": _matches(binned, self.binned)})
        return replace(mapped, crossed=crossed, origin=same[1:, 1:] @ self.origin, binned=binned)

    def about(self, origin: Floats) -> "CheckSums":
        """With another origin for the crossed columns, by (x + d)² = x² + 2dx + d²."""
        if not (shift := self.origin - origin).any():
            return self
        size, powers = len(origin) + 1, np.eye(2 * len(origin) + 1)
        powers[1:size, 0], powers[size:, 0], powers[size:, 1:size] = shift, shift**2, np.diag(2 * shift)
        return replace(self._mapped({"f": powers[:size, :size], "q": powers}), origin=origin)

    def _centred(self, centre: Floats, level: float, feeds: Ints) -> "CheckSums":
        if level == self.level and np.array_equal(centre, self.centre):
            return self
        change = np.eye(len(centre) + 2)
        change[np.arange(1, len(feeds)), feeds[1:]] += self.centre - centre
        change[-1, 0] = self.level - level
        return replace(self._mapped({"c": change}), centre=centre, level=level)

    def _mapped(self, maps: Mapping[str, Floats]) -> "CheckSums":
        return replace(self, sums={name: own.mapped(maps) for name, own in self.sums.items()})


def _matches(new: Ints, old: Ints) -> Floats:
    """The map from one list of columns to another, each with one more entry in front."""
    return np.asarray(np.append(-1, new)[:, None] == np.append(-1, old), dtype=np.float64)
