"""Some rows with their scores and curvatures at the present estimate: what every check makes its sums from."""

from functools import cached_property
from typing import Literal

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.checks import bins
from streambma.checks.variables import Variable, Variables
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.inference.wiring import Wiring, with_offset
from streambma.timeline.expansion import Expander, prior_precision
from streambma.timeline.kernels import penalised_solve
from streambma.timeline.spans import Sums, Timeline

Place = Floats | Literal["all", "recent"]


def _estimate(expander: Expander, timeline: Timeline, prior: Floats) -> Floats:
    """From all the spans. The recent ones' estimate stands in where those have no information."""
    whole = Sums.unpacked(timeline.table.sum(axis=0, keepdims=True), timeline.size).likelihood
    return penalised_solve(whole.precision[0], prior, whole.linear[0] + prior * expander.expected())


def _shift(point: Floats, timeline: Timeline, wiring: Wiring) -> Floats:
    """What the intercepts gain when the columns are no longer centred."""
    shift = wiring.fixed - np.bincount(wiring.feeds[1:], point[1:] * timeline.centre, wiring.count)
    shift[0] += timeline.level
    return shift


class ExpandedRows:
    """The rows are the last axis of every array. Scores and curvatures are weighted.

    They are taken `at` some stored coefficients, or at the estimate of all the timeline's spans or of its recent ones.
    The timeline includes these rows, so the first of a stream have an estimate too. A row stands for `repeats`
    independent ones; the rest of its weight is for ageing or sampling.
    """

    def __init__(
        self, window: Window, repeats: Floats, timeline: Timeline, context: Context, variables: Variables, at: Place
    ) -> None:
        self.window, self.repeats, self.variables = window, repeats, variables
        self.context, self.wiring, self._timeline = context, context.wiring, timeline
        expander, intercepts = Expander(timeline, window, context, np.zeros(0, np.int64)), slice(self.wiring.count)
        if not isinstance(at, str):
            self.point = at[: timeline.size].copy()
            self.point[intercepts] -= _shift(self.point, timeline, self.wiring)
        elif at == "recent":
            self.point = expander.expected()
        else:
            self.point = _estimate(expander, timeline, prior_precision(context) * window.cases.mean())
        self.design, (_, self.score, self.curvature) = expander.design, expander.derivatives(self.point)
        stored = self.point.copy()
        stored[intercepts] += _shift(stored, timeline, self.wiring)
        self.predictors = with_offset(self.wiring.predictors(window, stored), window)
        self.family = self.wiring.family_at(stored)

    def working(self, score: Floats, curvature: Floats) -> Floats:
        """Along the axis c: how a score falls as each coefficient rises, and then what it would be if all were 0.

        `curvature` says how it falls with each predictor. Sums of these give the score at any nearby estimate.
        """
        table = np.empty((len(self.design) + 1, len(score)))
        np.multiply(self.design, curvature[self.wiring.feeds] if len(curvature) > 1 else curvature, out=table[:-1])
        table[-1] = score + self.point @ table[:-1]
        return table

    @cached_property
    def by_predictor(self) -> Floats:
        """`working` for the score of each linear predictor."""
        return np.array(list(map(self.working, self.score, self.curvature)))

    @property
    def sloped(self) -> slice:
        """The predictors that a term adds to: each outcome's in a multinomial model, and else the main one."""
        return slice(None) if self.family.slopes_by_outcome else slice(1)

    @property
    def sloped_axis(self) -> str:
        return "p" if self.family.slopes_by_outcome else "."

    @cached_property
    def squares(self) -> Floats:
        """For each predictor, the square of each row's score: its part in the variance of their sum."""
        return self.score**2 / self.repeats

    @cached_property
    def crossed(self) -> Floats:
        """Along the axis f. A missing number counts as the origin."""
        columns = self.variables.crossed_columns
        table = np.ones((len(columns) + 1, len(self.window)))
        table[1:] = self._values(self.variables.crossed, columns) - self._timeline.centre[columns, None]
        return np.where(np.isnan(table), 0.0, table) if self.context.fill else table

    @cached_property
    def powers(self) -> Floats:
        """Along the axis q."""
        return np.concatenate([self.crossed, self.crossed[1:] ** 2])

    @cached_property
    def observed_and_expected(self) -> tuple[Floats, Floats]:
        """Each row's response and its fitted mean. An outcome counts as its place in the order, from 1."""
        window, family, wiring = self.window, self.family, self.wiring
        if family.categorical:
            grades = np.zeros(wiring.count - 1)
            grades[wiring.in_use] = np.arange(1, len(wiring.in_use) + 1)
            chances = family.fitted(self.predictors, wiring.observed(family, window))
            return window.design[:, : len(grades)] @ grades, grades @ chances
        if family.timed:
            return window.response, window.response - self.score[0] / np.maximum(window.weight, 1e-300)
        return window.response, family.mean(self.predictors[0])

    @cached_property
    def binned(self) -> Floats:
        """Along the axis v. A survival model's prediction is the hazard, relative to that of an average row."""
        predicted = self.observed_and_expected[1]
        if self.family.timed:
            centre = self.wiring.centre(self.context.moments.mean[:-1]) - self._timeline.centre
            slopes = self.point[1:] * (self.wiring.feeds[1:] == 0)
            predicted = self.family.mean(slopes @ self.design[1:] - slopes @ centre)
        return np.vstack([predicted, self._values(self.variables.binned, self.variables.binned_columns)])

    @cached_property
    def _labels(self) -> Ints:
        return bins.by_rank(self.binned, self.binned.argsort(axis=1), bins.room_for(len(self.window)))

    def by_bin(self, table: Floats, *, for_each_variable: bool = False) -> Floats:
        """The sums of a table, with the axes v and b in front. Its own first axis may be v."""
        shape = table.shape[for_each_variable:-1]
        rows = table.reshape(len(table) if for_each_variable else 1, -1, len(self.window)).transpose(0, 2, 1)
        return bins.summed(self._labels, np.ascontiguousarray(rows)).reshape(len(self.binned), bins.BINS, *shape)

    def _values(self, chosen: list[Variable], columns: Ints) -> Floats:
        """With NaN for a missing number."""
        design = self.window.design.T
        values, place = design[columns], 0
        for variable in chosen if self.context.fill else ():
            if variable.gap >= 0:
                values[place, design[variable.gap] > 0] = np.nan
            place += len(variable.columns)
        return values
