"""Summarise a window's rows by quadratics, expanded at an estimate of the coefficients at that time.

A window's own estimate would be noisy, and the sum of many such expansions biased. So the recent spans are fitted along
with it, unless the window clearly disagrees with them. Likewise the older spans count for little once the latest few
disagree with them. An estimate that lagged behind a step would overstate that step, most of all for a rare outcome.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.families.kernel import FAR
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.numerics.newton import ascend
from streambma.timeline.kernels import CONSTANT, SCALARS, penalised_solve, remembered, summarise
from streambma.timeline.spans import Sums, Timeline

# Normal priors with these sds keep the estimate finite under separation, and cover a level not seen before.
# Gaussian and gamma fits cannot separate, and their sd is in units of the noise.
_INTERCEPT_SD, _SLOPE_SD, _VAGUE_SD = 10.0, 2.5, 1e4
# The first few rows are fitted perfectly. Without a firm prior on θ they would look noiseless, and outweigh all others.
_PARAMETER_SD = 1.0
# The estimate rests on at least this much information for each coefficient: about as many events.
_LEAST_INFORMATION = 40.0
# From this squared z-score on, a window disagrees with the recent spans, which then count for less.
_SURPRISE = 12.0
# The same for a run of the latest spans, of which the longest has so many.
_RUN_SURPRISE, _LONGEST_RUN = 12.0, 24
# The spans before such a run then have at most this share of its information.
_LEFT_BEHIND = 0.1
# An estimate will do if Newton's step would move the rows' predictors by less than this, as a mean square;
# and if the expansion's error, which is of that size, is small beside the rows' standard error.
_NEAR, _NEAR_IN_SDS = 0.005, 0.2


class Expansion(NamedTuple):
    """The `table` of some spans, expanded at `point`. The other figures are of all their rows together."""

    point: Floats
    table: Floats
    information: Floats
    gradient: Floats
    squares: Floats


class Expander:
    """Rows in the coefficients of a timeline. The `numbered` stored columns hold a group's number, and are left out."""

    def __init__(self, timeline: Timeline, window: Window, context: Context, numbered: Ints) -> None:
        wiring, family = context.wiring, context.wiring.family
        self._window, self._wiring, self._level = window, wiring, timeline.level
        self.design, self._null, self._family = wiring.design(window, timeline.centre), np.zeros(timeline.size), family
        if family.joint:
            self._null = _null_point(context, window)
            self._family = wiring.family_at(self._null)
            # An outcome that has not occurred, or an ordinal model's highest, has an infinite intercept.
            infinite = np.flatnonzero(np.abs(wiring.fixed) == FAR)
            self.design[infinite] = self._null[infinite] = 0.0
        elif not family.least_squares:
            self._null[0] = family.starting_intercept(context.moments.mean[-1], context.size, window.offset)
        if len(numbered):
            self.design[numbered + 1] = 0.0
        # A large grouping has no columns here, so its rows depend on one another as a cluster's do.
        self._clusters = window.design[:, numbered[0]] if len(numbered) else window.cluster
        self._observed = wiring.observed(self._family, window)
        self._prior = prior_precision(context) * (window.cases.sum() / len(window))
        least = 0.0 if family.least_squares else _LEAST_INFORMATION * timeline.size
        self._past, self._past_linear, self._usual = remembered(timeline.table, timeline.size, wiring.count, least)
        if not family.least_squares:
            self._leave_behind_old_spans(timeline)

    def _leave_behind_old_spans(self, timeline: Timeline) -> None:
        """If a run of the latest spans disagrees with the estimate, that run then outweighs all those before it."""
        latest = Sums.unpacked(timeline.table[: -_LONGEST_RUN - 1 : -1], timeline.size)
        precision, linear = latest.likelihood.precision, latest.likelihood.linear
        spread = np.maximum(latest.squares, self._usual * latest.diagonal).cumsum(axis=0) + 1e-300
        surprises = ((linear - precision @ self.expected()).cumsum(axis=0) ** 2 / spread).max(axis=1)
        if _RUN_SURPRISE < surprises.max(initial=0.0) < np.inf:
            run = slice(surprises.argmax() + 1)
            own, size = precision[run].sum(axis=0), self._past[: self._wiring.count].trace() + 1e-300
            trust = _LEFT_BEHIND * min(own[: self._wiring.count].trace() / size, 1.0)
            self._past = trust * self._past + own
            self._past_linear = trust * self._past_linear + linear[run].sum(axis=0)

    def derivatives(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's weighted log-likelihood, scores and expected curvature."""
        wiring, weight = self._wiring, self._window.weight
        if wiring.count == 1:
            predictors = (point @ self.design)[None]
        else:
            predictors = (point * (wiring.feeds == np.arange(wiring.count)[:, None])) @ self.design
            predictors += np.where(np.abs(wiring.fixed) == FAR, wiring.fixed, 0.0)[:, None]
        predictors[0] += self._window.offset + self._level
        value, score, curvature = self._family.expansion(predictors, self._observed, expected=True)
        for own in range(1, 1 + len(self._family.parameters)):
            # A row's log-likelihood need not be concave in a parameter. Its squared score has the same mean.
            curvature[own, own] = score[own] ** 2
        return value * weight, score * weight, curvature * weight

    def at(self, point: Floats, starts: Sequence[int]) -> Expansion:
        """Of the rows from each of these places up to the next."""
        (_, score, curvature), bounds = self.derivatives(point), np.array([*starts, len(self._window)])
        sums = summarise(self.design, self._wiring.feeds, score, curvature, self._window.weight, point, bounds)
        found = Expansion(point, *sums)
        for own in range(1, 1 + len(self._family.parameters)):
            # The constant serves Pearson's χ², in which a parameter's own fit has no part.
            gradient, information = (np.add.reduceat(part, starts) for part in (score[own], curvature[own, own]))
            found.table[:, CONSTANT] += point[own] * (gradient + information * point[own] / 2)
        return found

    def expected(self) -> Floats:
        """The estimate from the recent spans alone."""
        return penalised_solve(self._past, self._prior, self._past_linear + self._prior * self._null)

    def table(self, starts: Sequence[int]) -> Floats:
        """The spans that begin at these places. Where rows come in clusters, the squared scores are the clusters'."""
        found = self._fitted(starts)
        if len(self._clusters):
            order, size = self._clusters.argsort(), len(found.point)
            scores = (self.design * self.derivatives(found.point)[1][self._wiring.feeds])[:, order]
            totals = np.add.reduceat(scores, np.flatnonzero(np.diff(self._clusters[order], prepend=-1.0)), axis=1)
            squares, differences = (found.table[:, SCALARS + part * size :][:, :size] for part in (0, 1))
            squares *= np.maximum(np.vecdot(totals, totals) / (found.squares + 1e-300), 1.0)
            differences[:] = squares
        return found.table

    def _fitted(self, starts: Sequence[int]) -> Expansion:
        found, least_squares = self.at(self.expected(), starts), self._family.least_squares
        spread = np.maximum(found.squares, self._usual * found.information.diagonal()) + 1e-300
        surprise = float((found.gradient**2 / spread).max())
        if least_squares and surprise < _SURPRISE and self._past[0, 0] > found.information[0, 0]:
            # A Gaussian expansion is exact anywhere. Only its residuals depend on the point.
            return found
        trust = (_SURPRISE / surprise) ** 2 if _SURPRISE < surprise < np.inf else 1.0
        past, linear = trust * self._past, trust * self._past_linear + self._prior * self._null

        def value(point: Floats) -> float:
            total = self.derivatives(point)[0].sum() + point @ (linear - (past @ point + self._prior * point) / 2)
            return float(total) if total == total else -np.inf

        def step_from(here: Expansion) -> Floats | None:
            pull = here.gradient + linear - past @ here.point - self._prior * here.point
            step = penalised_solve(past + here.information, self._prior, pull)
            size = here.information.diagonal()[: self._wiring.count].max() + 1e-300
            noise = max(here.squares[0] / size, 1e-8) if self._family.free_dispersion else 1.0
            near = step @ here.information @ step < min(_NEAR * size, _NEAR_IN_SDS * math.sqrt(noise * size))
            near &= step @ pull < len(step) + _NEAR * size
            return None if near and not least_squares else step

        if (step := step_from(found)) is None:
            return found
        if least_squares:
            return self.at(found.point + step, starts)
        # An outlying row can make the past's estimate the worse place to start.
        start = max((self._null, found.point), key=value)
        return self.at(ascend(value, lambda point: (step_from(self.at(point, [0])), None), start)[0], starts)


def _null_point(context: Context, window: Window) -> Floats:
    """About the stored coefficients of a joint family's fit with no slopes."""
    basis, wiring, means = context.basis, context.wiring, context.moments.mean
    null = np.zeros(len(basis.places))
    own = wiring.family.starting_point(means[wiring.in_use], means[-1], context.size, window.offset)
    null[: len(own)] = own
    return basis.stored(basis.raw(null), len(wiring.sources))


def prior_precision(context: Context) -> Floats:
    """A weak prior for each stored coefficient."""
    wiring, free_dispersion = context.wiring, context.wiring.family.free_dispersion
    precision = np.empty(len(wiring.feeds))
    precision[1:] = (context.moments.units[wiring.sources] / (_VAGUE_SD if free_dispersion else _SLOPE_SD)) ** 2
    precision[: wiring.count] = (_VAGUE_SD if free_dispersion else _INTERCEPT_SD) ** -2
    precision[1 : 1 + len(wiring.family.parameters)] = _PARAMETER_SD**-2
    return precision
