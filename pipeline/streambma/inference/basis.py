"""Which columns can be estimated from the rows so far, and the scale on which they are fitted."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.numerics.compiled import compiled
from streambma.numerics.linalg import cholesky_above
from streambma.numerics.moments import Moments

# A column is aliased when earlier columns leave less than this share of its variance unexplained.
ALIAS_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Basis:
    """The estimable columns, centred and scaled. Working coefficients start with the intercept.

    `columns` index the stored design. Term `terms[t]` owns `columns[starts[t]:starts[t + 1]]`. Any before the first
    term's are the family's own parameters, whose columns are zero.
    `unit` is 1 for a 0/1 column and two standard deviations for any other, so that one working
    coefficient means about as much as another.
    """

    columns: Ints
    terms: Ints
    starts: Ints
    constant: Ints
    aliased: Ints
    underdetermined: bool
    centre: Floats
    unit: Floats

    @classmethod
    def of(cls, moments: Moments, rows: float, candidates: Ints, term_of: Ints) -> "Basis":
        """Choose among `candidates`, which come grouped by term. As in R, the later of two aliases goes."""
        own = int(term_of.searchsorted(0))
        chosen = _choose(moments.scatter, moments.varies, rows, candidates[own:], term_of[own:])
        columns = np.concatenate([candidates[:own], chosen[0]])
        return cls(columns, chosen[1], chosen[2] + own, *chosen[3:], moments.mean[columns], moments.units[columns])

    def transform(self, design: Floats) -> Floats:
        """The working design, one row a coefficient and one column an observation."""
        return _transform(design.T, self.columns, self.centre, 1 / self.unit)

    def normal_equations(self, moments: Moments) -> tuple[Floats, Floats]:
        """ZᵀWZ and ZᵀWy for the working design Z, where y is the last column of the moments."""
        return _normal_equations(*moments.parts, self.columns, self.centre, self.unit)

    def stored(self, coefficients: Floats, width: int) -> Floats:
        """Spread an intercept and the basis's slopes over `width` stored columns."""
        return widen_coefficients(coefficients, self.columns, width)

    def working(self, stored: Floats) -> Floats:
        """Stored coefficients on the working scale, those of other columns left out."""
        raw = stored[self.places]
        working = raw * self.scale
        working[0] += raw[1:] @ self.centre
        return np.asarray(working)

    def raw(self, working: Floats) -> Floats:
        """Working coefficients, along the last axis, on the data's scale."""
        raw = working / self.scale
        raw[..., 0] = working @ self.origin
        return np.asarray(raw)

    @property
    def leading(self) -> int:
        """How many coefficients every model holds: the intercept, and the family's own parameters."""
        return 1 + int(self.starts[0])

    @cached_property
    def places(self) -> Ints:
        """Of the working coefficients among the stored ones."""
        return np.concatenate([[0], self.columns + 1])

    @cached_property
    def scale(self) -> Floats:
        """Each working coefficient's unit."""
        return np.concatenate([[1.0], self.unit])

    @cached_property
    def widths(self) -> Ints:
        """Each term's number of columns."""
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def origin(self) -> Floats:
        """The working row at which every raw column is zero: it gives the raw intercept."""
        return np.concatenate([[1.0], -self.centre / self.unit])

    def coefficient_mask(self, models: Flags) -> Flags:
        """For each model, given as flags over terms, the working coefficients that it holds."""
        masks = np.empty((len(models), len(self.columns) + 1), dtype=np.bool_)
        slopes = models if len(self.terms) == len(self.columns) else models.repeat(self.widths, axis=1)
        masks[:, : self.leading], masks[:, self.leading :] = True, slopes
        return masks


def widen_coefficients(coefficients: Floats, positions: Ints, width: int) -> Floats:
    """Move stored coefficients' slopes to `positions` among `width`."""
    wide = np.zeros(width + 1)
    wide[0], wide[1:][positions] = coefficients[0], coefficients[1:]
    return wide


@compiled
def _transform(design: Floats, columns: Ints, centre: Floats, scale: Floats) -> Floats:
    working = np.empty((len(columns) + 1, design.shape[1]))
    for row in range(design.shape[1]):
        working[0, row] = 1.0
    for i in range(len(columns)):
        source, target, shift, factor = design[columns[i]], working[i + 1], centre[i], scale[i]
        for row in range(len(source)):
            target[row] = (source[row] - shift) * factor
    return working


@compiled
def _normal_equations(
    weight: float, mean: Floats, remainder: Floats, scatter: Floats, columns: Ints, centre: Floats, unit: Floats
) -> tuple[Floats, Floats]:
    size, response = len(columns), mean[-1] + remainder[-1] if len(mean) else 0.0
    products, linear, level, scale = np.empty((size + 1, size + 1)), np.empty(size + 1), np.empty(size), np.empty(size)
    products[0, 0], linear[0] = weight, weight * response
    for i in range(size):
        scale[i] = 1 / unit[i]
        level[i] = (mean[columns[i]] - centre[i] + remainder[columns[i]]) * scale[i]
        products[0, i + 1] = products[i + 1, 0] = weight * level[i]
        linear[i + 1] = weight * (level[i] * response) + scatter[-1, columns[i]] * scale[i]
        for j in range(i + 1):
            spread = scatter[columns[i], columns[j]] * (scale[i] * scale[j])
            products[i + 1, j + 1] = products[j + 1, i + 1] = weight * (level[i] * level[j]) + spread
    return products, linear


@compiled
def _choose(
    scatter: Floats, varies: Flags, rows: float, candidates: Ints, term_of: Ints
) -> tuple[Ints, Ints, Ints, Ints, Ints, bool]:
    """Factorise the varying columns' correlations, passing over each column that those before it explain."""
    lists, least = np.empty((6, len(candidates) + 1), dtype=np.int64), math.sqrt(ALIAS_TOLERANCE)
    varying, columns, terms, starts, constant, aliased = lists[0], lists[1], lists[2], lists[3], lists[4], lists[5]
    size = kept = owners = 0
    for place, column in enumerate(candidates):
        varying[size], constant[place - size] = place, column
        size += varies[column]
    # With too few rows every late column looks aliased. Keep them all: the search skips singular models.
    underdetermined = size >= rows - 1
    factor, scale = np.empty((size, size)), np.empty(size)
    if not underdetermined:
        for i in range(size):
            own = scatter[candidates[varying[i]]]
            scale[i] = 1 / math.sqrt(own[candidates[varying[i]]])
            for j in range(i + 1):
                factor[i, j] = own[candidates[varying[j]]] * scale[i] * scale[j]
        cholesky_above(factor, size, least)
    for i, place in enumerate(varying[:size]):
        columns[kept] = aliased[i - kept] = candidates[place]
        if underdetermined or factor[i, i] > least:
            if not owners or terms[owners - 1] != term_of[place]:
                terms[owners], starts[owners] = term_of[place], kept
                owners += 1
            kept += 1
    starts[owners] = kept
    left_out = constant[: len(candidates) - size], aliased[: size - kept]
    return columns[:kept], terms[:owners], starts[: owners + 1], left_out[0], left_out[1], underdetermined
