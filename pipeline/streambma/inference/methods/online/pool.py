"""A renewable summary for each model of a fixed pool, all updated in one compiled loop.

Model m's log-likelihood so far is cₘ + bₘᵀθ − θᵀAₘθ/2. θ has an entry for the intercept and for
every stored column of its terms, on a scale fixed when the pool began. So a column that cannot be
estimated yet, or a level that later becomes the baseline, needs no conversion.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.families.kernel import EXPECTED, OBSERVED
from streambma.inference.basis import Basis
from streambma.inference.glm.likelihood import GlmLikelihood
from streambma.inference.glm.newton import newton
from streambma.inference.glm.objective import Objective, Workspace, evaluate, log_prior
from streambma.inference.search.space import list_members
from streambma.numerics.compiled import vectorised, vectorised_inline
from streambma.numerics.quadratic import Fits, Quadratic, empty_fits, record_fit


class PackedQuadratics(NamedTuple):
    """The models' arrays, end to end. `information` is empty for a canonical link.

    `peak` is the quadratic's value at the last estimate, and `first_order` is Online 1's version
    of it: each window's log-likelihood at the estimate of its time, summed.
    """

    precision: Floats
    information: Floats
    linear: Floats
    mode: Floats
    constant: Floats
    peak: Floats
    first_order: Floats


# What the kernels take: the masks, the estimable coefficients, the summaries, and room to list columns.
_Models = tuple[Flags, Flags, PackedQuadratics, Ints]


@dataclass(frozen=True)
class Pool:
    """A fixed set of models, each with its own quadratic summary of the rows so far.

    `models` are flags over the formula's terms, and `masks` over the intercept and the stored columns.

    `scaled` marks the columns whose `unit` is fixed. One that has not varied is 0 on any scale, and can wait.
    """

    models: Flags
    masks: Flags
    centre: Floats
    unit: Floats
    scaled: Flags
    arrays: dict[str, Floats]

    @classmethod
    def begin(cls, models: Flags, likelihood: GlmLikelihood) -> "Pool":
        masks = stored_masks(models, likelihood)
        sizes, width = masks.sum(axis=1), masks.shape[1] - 1
        square = int(sizes @ sizes)
        lengths = square, 0 if likelihood.glm.family.canonical else square, *[sizes.sum()] * 2, *[len(models)] * 3
        summaries = PackedQuadratics(*map(np.zeros, lengths))
        summaries.mode[np.cumsum(sizes) - sizes] = likelihood.null[0]
        centre = likelihood.context.moments.mean[:-1]
        return cls(models, masks, centre, np.ones(width), np.zeros(width, dtype=np.bool_), summaries._asdict())

    def widen(self, positions: Ints, width: int) -> "Pool":
        """Move the stored columns to `positions` among `width`. New columns join their models at the next update."""
        masks, scaled = np.zeros((len(self.masks), width + 1), dtype=np.bool_), np.zeros(width, dtype=np.bool_)
        centre, unit = np.zeros(width), np.ones(width)
        place = np.append(0, positions + 1)
        masks[:, place], scaled[positions] = self.masks, self.scaled
        centre[positions], unit[positions] = self.centre, self.unit
        return Pool(self.models, masks, centre, unit, scaled, self._repacked(place, masks))

    def basis(self, likelihood: GlmLikelihood) -> Basis:
        """The likelihood's columns, on the pool's scale."""
        columns = likelihood.basis.columns
        return replace(likelihood.basis, centre=self.centre[columns], unit=self.unit[columns])

    def renewed(self, likelihood: GlmLikelihood) -> "Pool":
        """Fit every model to its summary and the likelihood's kept rows, and add those to the summary."""
        moments, masks = likelihood.context.moments, stored_masks(self.models, likelihood)
        arrays = self._repacked(np.arange(masks.shape[1]), masks)
        unit = np.where(self.scaled, self.unit, moments.units[:-1])
        pool = Pool(self.models, masks, self.centre, unit, self.scaled | moments.varies[:-1], arrays)
        objective, size = pool._objective(likelihood), masks.shape[1]
        # The summaries hold the likelihood alone: the priors are added anew at each fit.
        unpenalised = objective._replace(ridge=np.zeros(size), log_f=np.zeros(size))
        _renew(objective, unpenalised, pool._models(likelihood), Workspace.of(objective))
        return pool

    def fits(self, likelihood: GlmLikelihood, *, first_order: bool) -> Fits:
        """Each model's maximum on `basis(likelihood)`. The likelihood must keep no rows."""
        _, active, summaries, _ = models = self._models(likelihood)
        origins = np.concatenate([[1.0], -self.centre / self.unit])[None]
        fits, objective = empty_fits(*self.masks.shape), self._objective(likelihood)
        _maximise(objective, models, origins, Workspace.of(objective), fits)
        if first_order:
            fits = fits._replace(value=fits.value + (summaries.first_order - summaries.peak))
        place = likelihood.basis.places
        return fits if active.all() else fits._replace(mode=fits.mode[:, place], variance=fits.variance[:, place])

    def precision(self, model: int, likelihood: GlmLikelihood, mode: Floats) -> Floats:
        """One model's expected precision on `basis(likelihood)`, its priors included."""
        objective, place = self._objective(likelihood), likelihood.basis.places
        sizes, own = self.masks[:model].sum(axis=1), np.outer(self.masks[model], self.masks[model])
        packed = self.arrays["precision" if objective.canonical else "information"]
        objective.information[own] = packed[sizes @ sizes :][: own.sum()]
        point = np.zeros(self.masks.shape[1])
        point[place] = mode
        return np.asarray(objective.expand(point, expected=True).precision[np.ix_(place, place)])

    def _models(self, likelihood: GlmLikelihood) -> _Models:
        active = np.zeros(self.masks.shape[1], dtype=np.bool_)
        active[likelihood.basis.places] = True
        return self.masks, active, PackedQuadratics(**self.arrays), np.arange(len(active))

    def _objective(self, likelihood: GlmLikelihood) -> Objective:
        """An objective over all stored columns on the pool's scale, into which `_load` puts one model's summary."""
        size, priors = self.masks.shape[1], likelihood.objective
        place, wiring = likelihood.basis.places, likelihood.basis.wiring
        ridge, log_f, design = np.zeros(size), np.zeros(size), np.ones((size, len(likelihood.kept)))
        ridge[place] = priors.ridge * (likelihood.basis.scale / np.concatenate([[1.0], self.unit])[place]) ** 2
        log_f[place] = priors.log_f
        design[wiring.count :] = ((likelihood.kept.design - self.centre) / self.unit).T[wiring.count - 1 :]
        precision = np.zeros((size, size))
        information = precision if priors.canonical else np.zeros((size, size))
        room = priors.with_quadratic(Quadratic(precision, np.zeros(size)))
        return room._replace(design=design, feeds=wiring.feeds, information=information, ridge=ridge, log_f=log_f)

    def _repacked(self, place: Ints, masks: Flags) -> dict[str, Floats]:
        """The arrays for new masks, in which the old entry i has moved to `place[i]`; new entries are 0."""
        if np.array_equal(masks, self.masks) and np.all(np.diff(place) > 0):
            return {name: part.copy() for name, part in self.arrays.items()}
        rank = np.cumsum(masks, axis=1) - 1
        targets = [rank[model, place[old]] for model, old in enumerate(self.masks)]
        sizes, arrays = masks.sum(axis=1), dict(self.arrays)
        pairs = list(zip(targets, sizes, strict=True))
        for name, power in (("precision", 2), ("information", 2), ("linear", 1), ("mode", 1)):
            if len(self.arrays[name]):
                starts = np.cumsum(sizes**power) - sizes**power
                within = [np.add.outer(t * n, t).ravel() if power == 2 else t for t, n in pairs]
                arrays[name] = np.zeros(int(np.sum(sizes**power)))
                arrays[name][np.concatenate([*map(np.add, starts, within)])] = self.arrays[name]
        return {name: part.copy() for name, part in arrays.items()}


def stored_masks(models: Flags, likelihood: GlmLikelihood) -> Flags:
    terms = np.array([term for term, _ in likelihood.context.cells], dtype=np.int64)
    masks = np.ones((len(models), len(terms) + 1), dtype=np.bool_)
    masks[:, 1:][:, terms >= 0] = models.take(terms[terms >= 0], axis=1)
    return masks


@vectorised_inline
def _load(objective: Objective, columns: Ints, summaries: PackedQuadratics, start: int, square: int) -> None:
    size = len(columns)
    for i in range(size):
        objective.linear[columns[i]] = summaries.linear[start + i]
        for j in range(size):
            objective.precision[columns[i], columns[j]] = summaries.precision[square + i * size + j]
            if len(summaries.information):
                objective.information[columns[i], columns[j]] = summaries.information[square + i * size + j]


@vectorised_inline
def _fit_active(objective: Objective, columns: Ints, active: Flags, mode: Floats, work: Workspace) -> tuple[float, int]:
    """Fit a model's estimable columns, which are left in `work`. Returns the maximum and their number."""
    count = 0
    for i in range(len(columns)):
        if active[columns[i]]:
            work.columns[count], work.point[count] = columns[i], mode[i]
            count += 1
    return newton(objective, work.columns[:count], work.point, work, 0.0, 0.0)[0], count


@vectorised
def _maximise(objective: Objective, models: _Models, origins: Floats, work: Workspace, fits: Fits) -> None:
    masks, active, summaries, room = models
    start = square = 0 * len(masks)
    for model in range(len(masks)):
        size = list_members(masks[model], room)
        _load(objective, room[:size], summaries, start, square)
        value, count = _fit_active(objective, room[:size], active, summaries.mode[start:], work)
        fits.value[model] = summaries.constant[model] + value
        record_fit(fits, model, work.columns[:count], work.point, work.factor, work.inverse, 0 * model, origins)
        start, square = start + size, square + size * size


@vectorised
def _renew(objective: Objective, unpenalised: Objective, models: _Models, work: Workspace) -> None:
    masks, active, summaries, room = models
    gradient, curvature = work.gradient, work.curvature
    start = square = 0 * len(masks)
    for model in range(len(masks)):
        size = list_members(masks[model], room)
        columns, mode, taken = room[:size], summaries.mode[start : start + size], 0
        _load(objective, columns, summaries, start, square)
        value, free = _fit_active(objective, columns, active, mode, work)
        for i in range(size):
            mode[i] = work.point[taken] if active[columns[i]] else 0.0
            taken += active[columns[i]]
        if len(summaries.information):
            evaluate(unpenalised, columns, mode, work, EXPECTED)
            for i in range(size):
                for j in range(size):
                    summaries.information[square + i * size + j] = curvature[i, j]
        if len(summaries.information) or free < size:
            value = evaluate(unpenalised, columns, mode, work, OBSERVED)
        else:
            # The fit has left the curvature at its maximum, where the likelihood's gradient balances the prior's.
            for i in range(size):
                density, slope, bend = log_prior(objective, columns[i], mode[i])
                value, gradient[i], curvature[i, i] = value - density, -slope, curvature[i, i] - bend
        before = after = 0.0
        for i in range(size):
            old = new = 0.0
            for j in range(size):
                old += summaries.precision[square + i * size + j] * mode[j]
                new += curvature[i, j] * mode[j]
                summaries.precision[square + i * size + j] = curvature[i, j]
            before += mode[i] * (summaries.linear[start + i] - 0.5 * old)
            summaries.linear[start + i] = gradient[i] + new
            after += mode[i] * (gradient[i] + 0.5 * new)
        summaries.first_order[model] += value - before
        summaries.peak[model] = summaries.constant[model] + value
        summaries.constant[model] += value - after
        start, square = start + size, square + size * size
