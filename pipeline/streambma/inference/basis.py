"""Which columns can be estimated from the rows so far, and the scale on which they are fitted."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streambma.arrays import Flags, Floats, Ints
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
        own, varying = term_of < 0, moments.varies[candidates]
        # With too few rows every late column looks aliased. Keep them all: the search skips singular models.
        kept, underdetermined = varying.copy(), bool(varying.sum() >= rows - 1)
        if not underdetermined:
            kept[varying] = _independent(moments.scatter.take(candidates[varying], 0).take(candidates[varying], 1))
        columns, (terms, starts) = candidates[own | kept], np.unique(term_of[kept], return_index=True)
        left_out = candidates[~varying & ~own], candidates[varying & ~kept]
        starts = np.append(starts + own.sum(), len(columns))
        return cls(columns, terms, starts, *left_out, underdetermined, moments.mean[columns], moments.units[columns])

    def transform(self, design: Floats) -> Floats:
        """The working design, one row a coefficient and one column an observation."""
        working = np.ones((len(self.places), len(design)))
        np.subtract(design.T[self.columns], self.centre[:, None], out=working[1:])
        return np.multiply(working, 1 / self.scale[:, None], out=working)

    def normal_equations(self, moments: Moments) -> tuple[Floats, Floats]:
        """ZᵀWZ and ZᵀWy for the working design Z, where y is the last column of the moments."""
        level = np.append(1.0, (moments.mean[self.columns] - self.centre + moments.remainder[self.columns]) / self.unit)
        scatter, response = moments.scatter[self.columns], moments.mean[-1] + moments.remainder[-1]
        products, linear = moments.weight * np.outer(level, level), moments.weight * level * response
        products[1:, 1:] += scatter[:, self.columns] / np.outer(self.unit, self.unit)
        linear[1:] += scatter[:, -1] / self.unit
        return products, linear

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


def _independent(scatter: Floats) -> Flags:
    """Factorise the correlations, passing over each column that those before it explain."""
    spread, least = np.sqrt(scatter.diagonal()), math.sqrt(ALIAS_TOLERANCE)
    factor = scatter / np.outer(spread, spread)
    cholesky_above(factor, len(factor), least)
    return np.asarray(factor.diagonal() > least)
