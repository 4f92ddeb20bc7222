"""Which columns can be estimated from the rows so far, and the scale on which they are fitted."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.wiring import Fill, Wiring
from streambma.numerics.linalg import cholesky_above
from streambma.numerics.moments import Moments
from streambma.numerics.quadratic import Quadratic

# A column is aliased when earlier columns leave less than this share of its variance unexplained.
ALIAS_TOLERANCE = 1e-10


class Candidates(NamedTuple):
    """The stored `columns` that may get a coefficient, and the term that each belongs to in `terms`.

    The family's own columns come first, with term −1. A factor may be split into one term for each of its levels, so
    `parents` gives each term's number in the formula. The `overlapping` columns are kept even if they are linear
    combinations of the others, since no likely model holds them all.
    """

    columns: Ints
    terms: Ints
    parents: Ints
    overlapping: Ints


@dataclass(frozen=True)
class Basis:
    """The estimable columns, centred and scaled. Working coefficients start with the intercept.

    `columns` index the stored design. Term `terms[t]` owns `columns[starts[t]:starts[t + 1]]`, and is part of the
    formula's term `parents[t]`. Any columns before the first term's are the family's own.
    `unit` is 1 for a 0/1 column and two standard deviations for any other, so that one working
    coefficient means about as much as another. If `singular`, the model with every term cannot be fitted.
    """

    columns: Ints
    terms: Ints
    parents: Ints
    starts: Ints
    constant: Ints
    aliased: Ints
    underdetermined: bool
    singular: bool
    centre: Floats
    unit: Floats
    wiring: Wiring
    fill: Fill | None

    @classmethod
    def of(cls, moments: Moments, rows: float, candidates: Candidates, wiring: Wiring, fill: Fill | None) -> "Basis":
        """Find the estimable columns among the candidates. As in R, the later of two aliased columns is dropped."""
        own, sources = candidates.terms < 0, wiring.sources[candidates.columns]
        varying, estimable = moments.varies[sources] & ~own, moments.varies.copy()
        # With too few rows every late column looks aliased. Keep them all: the search skips singular models.
        if not (underdetermined := bool((varying & ~np.isin(candidates.columns, wiring.strata)).sum() >= rows - 1)):
            distinct, exempt = dict.fromkeys(sources[varying].tolist()), candidates.overlapping.tolist()
            checked = np.array([each for each in distinct if each not in exempt], dtype=np.int64)
            estimable[checked] = _independent(moments.scatter.take(checked, 0).take(checked, 1))
        kept = varying & estimable[sources]
        columns, (terms, starts) = candidates.columns[own | kept], np.unique(candidates.terms[kept], return_index=True)
        return cls(
            columns,
            terms,
            candidates.parents[terms],
            np.append(starts + own.sum(), len(columns)),
            candidates.columns[~varying & ~own],
            candidates.columns[varying & ~kept],
            underdetermined,
            underdetermined or len(candidates.overlapping) > 0,
            np.where(own, 0.0, moments.mean[sources])[own | kept],
            np.where(own, 1.0, moments.units[sources])[own | kept],
            wiring,
            fill,
        )

    def transform(self, design: Floats) -> Floats:
        """The working design, one row a coefficient and one column an observation."""
        working, slopes = np.ones((len(self.places), len(design))), slice(self.leading - 1, None)
        stored = (self.fill.design(design) if self.fill else design).T
        # In any other mode NumPy would fill a copy first.
        stored.take(self.wiring.sources[self.columns[slopes]], axis=0, out=working[self.leading :], mode="clip")
        working[self.leading :] -= self.centre[slopes, None]
        return np.multiply(working, 1 / self.scale[:, None], out=working)

    def predictors(self, working: Floats, design: Floats) -> Floats:
        """The linear predictors, without offsets, of a working design's observations under these coefficients.

        The result has the axes of `working` but its last, then one for the predictor and one for the observation.
        """
        if self.wiring.count == 1:
            return np.asarray(working @ design)[..., None, :]
        apart = working[..., None, :] * (self.feeds == np.arange(self.wiring.count)[:, None])
        return np.asarray(apart @ design + self.wiring.fixed[:, None])

    def normal_equations(self, moments: Moments) -> tuple[Floats, Floats]:
        """ZᵀWZ and ZᵀWy for the working design Z, where y is the last column of the moments."""
        level = np.append(1.0, (moments.mean[self.columns] - self.centre + moments.remainder[self.columns]) / self.unit)
        scatter, response = moments.scatter[self.columns], moments.mean[-1] + moments.remainder[-1]
        products, linear = moments.weight * np.outer(level, level), moments.weight * level * response
        products[1:, 1:] += scatter[:, self.columns] / np.outer(self.unit, self.unit)
        linear[1:] += scatter[:, -1] / self.unit
        return products, linear

    def stored(self, coefficients: Floats, width: int) -> Floats:
        """Convert raw coefficients to stored ones: an intercept, and a slope for each of `width` stored columns."""
        stored = np.zeros(width + 1)
        stored[: self.wiring.count], stored[self.places] = self.wiring.fixed, coefficients
        stored[self.places[1 : self.leading]] -= self.wiring.family.coupling * coefficients[0]
        if self.fill:
            stored[self.fill.flags + 1] += self.fill.shares @ stored[1:]
        return stored

    def working(self, stored: Floats) -> Floats:
        """Convert stored coefficients to working ones. Those of columns outside the basis are dropped."""
        if self.fill:
            stored = stored.copy()
            stored[self.fill.flags + 1] -= self.fill.shares @ stored[1:]
        raw = stored[self.places]
        working = raw * self.scale
        working[: self.leading] += np.bincount(self.intercepts[1:], raw[1:] * self.centre, self.leading)
        return np.asarray(working)

    def raw(self, working: Floats) -> Floats:
        """Convert working coefficients, which lie along the last axis, to the data's scale."""
        raw = working / self.scale
        raw[..., : self.leading] = working @ self.origins.T
        return np.asarray(raw)

    def of_stored(self, quadratic: Quadratic, centre: Floats) -> Quadratic:
        """Rewrite a quadratic in the stored coefficients as one in the working coefficients.

        The given quadratic's intercepts are the linear predictors at the point `centre`, not at zero.
        """
        if self.fill:
            quadratic = quadratic.sheared(self.fill.flags + 1, np.pad(self.fill.shares, ((0, 0), (1, 0))))
            centre = centre + centre[self.fill.flags] @ self.fill.shares
        part = quadratic.take(self.places).shifted(centre[self.columns] - self.centre, self.intercepts)
        return Quadratic(part.precision / np.outer(self.scale, self.scale), part.linear / self.scale, part.constant)

    @property
    def leading(self) -> int:
        """How many coefficients every model holds: the intercept, and the family's own."""
        return 1 + int(self.starts[0])

    @cached_property
    def places(self) -> Ints:
        """Each working coefficient's position among the stored coefficients."""
        return np.concatenate([[self.wiring.first], self.columns + 1])

    @cached_property
    def feeds(self) -> Ints:
        """The predictor that each working coefficient adds to."""
        return self.wiring.feeds[self.places]

    @cached_property
    def intercepts(self) -> Ints:
        """For each working coefficient, the one that is its predictor's intercept."""
        if self.wiring.family.slopes_by_outcome or len(self.wiring.strata):
            return np.asarray((self.feeds == self.feeds[: self.leading, None]).argmax(axis=0))
        return np.pad(np.arange(self.leading), (0, len(self.places) - self.leading))

    @cached_property
    def strata(self) -> Flags:
        """Which working coefficients, after the intercept, belong to the strata's baseline hazards."""
        return np.isin(self.columns, self.wiring.strata)

    @cached_property
    def scale(self) -> Floats:
        """Each working coefficient's unit."""
        return np.concatenate([[1.0], self.unit])

    @cached_property
    def widths(self) -> Ints:
        """Each term's number of columns."""
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def origins(self) -> Floats:
        """The matrix that takes working coefficients to the raw leading ones.

        Each row is the working design at the point where every raw column is zero.
        """
        origins = np.eye(self.leading, len(self.places))
        origins[:, 1:] -= (self.intercepts[1:] == np.arange(self.leading)[:, None]) * self.centre / self.unit
        origins[1:] += self.wiring.family.coupling * origins[0]
        return origins

    @property
    def origin(self) -> Floats:
        return np.asarray(self.origins[0])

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
    """Flag the columns that are not linear combinations of earlier ones, by factorising their correlations."""
    spread, least = np.sqrt(scatter.diagonal()), math.sqrt(ALIAS_TOLERANCE)
    factor = scatter / np.outer(spread, spread)
    cholesky_above(factor, len(factor), least)
    return np.asarray(factor.diagonal() > least)
