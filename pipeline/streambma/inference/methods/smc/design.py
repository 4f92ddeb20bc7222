"""Build the working design of an additive or mixed model, and the prior of its coefficients.

A stored column expands into several. A smooth's variable gives itself and its spline basis, and a group's indicator
gives one column for each random effect. Each expanded column has a key: its stored position times `_STRIDE`, plus its
place in that expansion. Particles and moments find their columns by key when levels are added.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from streambma.arrays import Floats, Ints
from streambma.families.base import PARAMETER_SD, Family
from streambma.inference.method import Cells, Context
from streambma.inference.methods.smc.covariance import Component
from streambma.inference.methods.smc.likelihood import Observations, ParticleLikelihood
from streambma.inference.methods.smc.prior import ParticlePrior
from streambma.inference.methods.smc.records import Records
from streambma.inference.methods.smc.splines import Curve
from streambma.numerics.moments import Moments
from streambma.numerics.quadratic import Quadratic
from streambma.numerics.splines import spline_basis

_STRIDE = 128
# Vague prior sds for a working coefficient: in response sds for a Gaussian model, and on the link scale otherwise.
_VAGUE_GAUSSIAN, _VAGUE_LINK = 1000.0, 20.0
_SD_SCALE = 2.5
_CENTRING_SDS = 4.0
# A wiggly curve needs a σ well above its own size.
_SMOOTH_FACTOR = 10.0
# This share of the response's variance is always left unexplained, so that a perfect fit has a posterior.
_RESIDUAL_FLOOR = 1e-12


@dataclass(frozen=True)
class SmoothSpec:
    term: int
    size: int
    bounds: tuple[float, float] | None


@dataclass(frozen=True)
class RandomSpec:
    term: int
    intercept: bool
    effects: tuple[str, ...]


@dataclass(frozen=True)
class AdditiveModel:
    """A model's smooths, random terms and prior scales. A scale that is None takes its default.

    `slope_sd` is in units of `Context.response_scale`. In a panel's outer model, `random` leaves out the terms that are
    integrated out, and `integrated` counts them.
    """

    family: Family
    term_names: tuple[str, ...]
    smooths: tuple[SmoothSpec, ...] = ()
    random: tuple[RandomSpec, ...] = ()
    sd_scale: float | None = None
    slope_sd: float | None = None
    integrated: int = 0


@dataclass(frozen=True)
class Placement:
    """What the warm-up fixes: each smooth's knots, and where each random term's effects are centred."""

    curves: tuple[Curve, ...]
    centres: tuple[Floats, ...]


class Lines(NamedTuple):
    """Spline columns that, in the rows so far, equal `level` + `slope` × the expanded `column`.

    They lie at `places`.
    """

    column: int
    places: Ints
    level: Floats
    slope: Floats

    def filled(self, moments: Moments) -> Moments:
        mean, scatter = moments.mean.copy(), moments.scatter.copy()
        mean[self.places] = self.level + self.slope * mean[self.column]
        scatter[self.places] = np.outer(self.slope, scatter[self.column])
        scatter[:, self.places] = np.outer(scatter[:, self.column], self.slope)
        return replace(moments, mean=mean, scatter=scatter)


def moved_keys(keys: Ints, positions: Ints) -> Ints:
    return np.asarray(positions[keys // _STRIDE] * _STRIDE + keys % _STRIDE)


class ExpandedColumns:
    """Where each term lies in the stored design, and the `keys` of all expanded columns, in order."""

    def __init__(self, model: AdditiveModel, cells: Cells) -> None:
        self.model, self.width = model, len(cells)
        term_of = np.array([term for term, _ in cells], dtype=np.int64)
        self.fixed = np.flatnonzero(term_of < len(model.term_names) - len(model.random) - model.integrated)
        self.curved = [int(np.flatnonzero(term_of == smooth.term)[0]) for smooth in model.smooths]
        split = [np.split(np.flatnonzero(term_of == r.term), [len(r.effects) - r.intercept]) for r in model.random]
        self.slopes, self.groups = [slopes for slopes, _ in split], [groups for _, groups in split]
        self.spline_keys = [
            column * _STRIDE + np.arange(1, smooth.size + 1)
            for column, smooth in zip(self.curved, model.smooths, strict=True)
        ]
        self.group_keys = [
            (groups[:, None] * _STRIDE + np.arange(len(term.effects))).ravel()
            for groups, term in zip(self.groups, model.random, strict=True)
        ]
        self.keys = np.concatenate([self.fixed * _STRIDE, *self.spline_keys, *self.group_keys])

    def places(self, keys: Ints) -> Ints:
        order = np.argsort(self.keys)
        return order[np.searchsorted(self.keys, keys, sorter=order)]

    def placement(self, context: Context) -> Placement:
        """The placement before any row is observed.

        A random slope's variable is centred if it is far from 0, like a year. The prior would otherwise have to allow a
        huge intercept, and a correlation of almost ±1.
        """
        moments = context.moments
        far = moments.weight * moments.mean**2 > _CENTRING_SDS**2 * np.diag(moments.scatter)
        centres = [
            np.append(0.0, (far * moments.mean)[slopes]) if term.intercept else np.zeros(len(slopes))
            for term, slopes in zip(self.model.random, self.slopes, strict=True)
        ]
        return Placement(
            tuple(Curve.empty(smooth.size, smooth.bounds) for smooth in self.model.smooths), tuple(centres)
        )

    def observe(self, placement: Placement, rows: Records) -> Placement:
        values = rows.design(self.width)[:, self.curved].toarray().T if self.curved else []
        return replace(
            placement, curves=tuple(c.observe(x, rows.weight) for c, x in zip(placement.curves, values, strict=True))
        )

    def effect_values(self, placement: Placement, index: int, design: sparse.csr_array) -> Floats:
        """What multiplies each of a random term's effects, in each row."""
        ones = np.ones((design.shape[0], self.model.random[index].intercept * 1))
        return np.asarray(np.column_stack([ones, design[:, self.slopes[index]].toarray()]) - placement.centres[index])

    def expand(self, placement: Placement, rows: Records) -> tuple[Floats, list[sparse.csr_array]]:
        """The columns of `keys`: the fixed and spline ones, and those of each random term."""
        design = rows.design(self.width)
        fixed = (design[:, : len(self.fixed)] if len(self.fixed) < self.width else design).toarray()
        splines = [
            spline_basis(c.knots, fixed[:, column]) for c, column in zip(placement.curves, self.curved, strict=True)
        ]
        terms = []
        for index, (groups, keys) in enumerate(zip(self.groups, self.group_keys, strict=True)):
            row, group = design[:, groups].nonzero()
            values = self.effect_values(placement, index, design)[row]
            order = values.shape[1]
            places = np.repeat(row, order), (group[:, None] * order + np.arange(order)).ravel()
            terms.append(sparse.csr_array((values.ravel(), places), shape=(len(rows), len(keys))))
        return np.column_stack([fixed, *splines]), terms

    def moments(self, placement: Placement, rows: Records) -> Moments:
        """The rows' moments: of the expanded columns, and of the response minus its offset."""
        dense, terms = self.expand(placement, rows)
        table = np.column_stack([dense, *(term.toarray() for term in terms), rows.response - rows.offset])
        return Moments.of(table, rows.weight)

    def late_splines(self, before: Placement, after: Placement) -> Iterator[Lines]:
        """For each smooth that has just been given its knots, the values of its basis columns in the earlier rows."""
        for old, new, column, keys in zip(before.curves, after.curves, self.curved, self.spline_keys, strict=True):
            if new.placed and not old.placed:
                yield Lines(column, self.places(keys), *old.as_lines(new.knots))


class Design:
    """The columns that have coefficients, after the intercept: fixed effects, splines, then groups."""

    def __init__(self, columns: ExpandedColumns, placement: Placement, context: Context) -> None:
        self.columns, self.placement, self.context, self.model = columns, placement, context, columns.model
        sizes = [len(keys) for keys in columns.group_keys]
        self._group_order = sorted(range(len(sizes)), key=sizes.__getitem__)
        groups = [columns.group_keys[index] for index in self._group_order]
        fixed = context.basis
        self.keys = np.concatenate([fixed.columns * _STRIDE, *columns.spline_keys, *groups])
        self.dense_width = 1 + len(self.keys) - sum(sizes)
        others = len(self.keys) - len(fixed.columns)
        self.basis = replace(
            fixed,
            columns=columns.places(self.keys),
            centre=np.append(fixed.centre, np.zeros(others)),
            unit=np.append(fixed.unit, np.ones(others)),
        )
        self.gaussian = self.model.family.least_squares
        self.level = float(context.moments.mean[-1]) if self.gaussian else 0.0
        self._scale = context.response_scale(self.model.family) if self.gaussian else 1.0

    @cached_property
    def prior(self) -> ParticlePrior:
        """The particles' prior. Its variance components are the smooths', followed by the random terms'."""
        model, columns, moments = self.model, self.columns, self.context.moments
        vague = _VAGUE_GAUSSIAN if self.gaussian else _VAGUE_LINK
        fixed = np.append(vague, np.full(len(self.context.basis.columns), model.slope_sd or vague))
        fixed[1 : self.context.basis.leading] = PARAMETER_SD
        scale = model.sd_scale or _SD_SCALE * self._scale
        scales = [np.array([_SMOOTH_FACTOR * scale])] * len(model.smooths)
        for term, slopes, centres in zip(model.random, columns.slopes, self.placement.centres, strict=True):
            centre = centres[term.intercept :]
            squares = (
                np.maximum(moments.scatter[slopes, slopes], 0) / moments.weight + (moments.mean[slopes] - centre) ** 2
            )
            varies = squares > (1e-14 * centre) ** 2 + 1e-150
            scales.append(scale / np.sqrt(np.append([1.0] * term.intercept, np.where(varies, squares, 1.0))))
        components, first = [], 0
        for own, keys in zip(scales, [*columns.spline_keys, *columns.group_keys], strict=True):
            start = 1 + int(np.flatnonzero(self.keys == keys[0])[0])
            components.append(Component(own, first, start, len(keys) // len(own)))
            first = components[-1].parameters.stop
        largest = len(model.smooths) + self._group_order[-1] if model.random else None
        residual = Component(np.array([scale]), first) if self.gaussian else None
        return ParticlePrior(1 / (fixed * self._scale) ** 2, tuple(components), largest, residual)

    def observations(self, rows: Records) -> Observations:
        dense, terms = self.columns.expand(self.placement, rows)
        chosen = slice(self.dense_width - 1)
        working = (dense[:, self.basis.columns[chosen]] - self.basis.centre[chosen]) / self.basis.unit[chosen]
        ordered = [terms[index] for index in self._group_order]
        groups = sparse.hstack(ordered, format="csr") if terms else sparse.csr_array((len(rows), 0))
        dense = np.column_stack([np.ones(len(rows)), working])
        return Observations(self.model.family, dense, groups, rows.response, rows.offset + self.level, rows.weight)

    def summarised(self, moments: Moments, rows: Observations | None = None) -> ParticleLikelihood:
        """The likelihood of rows that are known by their `moments`, over all expanded columns and the response."""
        gap = moments.mean[-1] - self.level + moments.remainder[-1]
        centred = replace(
            moments, mean=np.append(moments.mean[:-1], gap), remainder=np.append(moments.remainder[:-1], 0)
        )
        squares = moments.scatter[-1, -1] + moments.weight * (gap**2 + _RESIDUAL_FLOOR * self._scale**2)
        return ParticleLikelihood(rows, Quadratic(*self.basis.normal_equations(centred), -squares / 2), moments.weight)

    def raw(self, working: Floats) -> Floats:
        """Particles' coefficients on the data's scale, which unlike the working one does not drift."""
        raw = self.basis.raw(working)
        raw[:, 0] += self.level
        return raw

    def working(self, raw: Floats) -> Floats:
        working = raw * self.basis.scale
        working[:, 0] += raw[:, 1:] @ self.basis.centre - self.level
        return working
