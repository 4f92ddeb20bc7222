"""Predict rows from a posterior, and say which terms move each prediction most."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streambma.arrays import Floats
from streambma.data.coding import Levels
from streambma.data.rows import Rows, read_rows
from streambma.design import matrices
from streambma.design.first_gaps import FirstGaps
from streambma.design.layout import DesignLayout
from streambma.errors import InputError
from streambma.families.base import Family
from streambma.families.joint import components
from streambma.formula.syntax import Node
from streambma.inference.basis import Basis
from streambma.inference.predictive import Predictive
from streambma.inference.window import Window
from streambma.values.cells import Columns
from streambma.values.reader import LARGEST_VALUE

_BLOCK_ROWS = 2048
_PREDICTED = ("mean", "lower", "upper", "predictive_lower", "predictive_upper")


def figure_names(layout: DesignLayout) -> list[str]:
    """The names of a prediction's figures: first the estimates, then their bounds."""
    family = layout.coding.family
    if family.categorical:
        return [f"{kind}[{label}]" for kind in ("probability", "lower", "upper") for label in layout.own_labels]
    return ["survival", "lower", "upper"] if family.timed else list(_PREDICTED)


def require_time(family: Family, time: float | None) -> None:
    if family.timed != (time is not None) or not 0 <= (time or 0) <= LARGEST_VALUE:
        raise InputError("family survival, and no other, predicts survival to a given time, which is at least 0")


@dataclass(frozen=True)
class Predictor:
    """`seen` are the levels that have an effect to predict with. A row with any other is refused."""

    layout: DesignLayout
    seen: Levels
    family: Family
    basis: Basis
    posterior: Predictive
    first_gaps: FirstGaps | None

    def read(self, columns: Columns, time: float | None, as_new: Collection[Node] = ()) -> tuple[Rows, dict[int, str]]:
        """The rows that can be predicted, and the reason for each other one.

        Under each grouping or `each()` term in `as_new`, every row is predicted as if its level had never been seen.
        """
        require_time(self.family, time)
        coding = self.layout.coding
        rows, faults = read_rows(coding, columns, self.seen, predicting=True)
        rows = rows.recoded(self.layout.levels)
        if self.first_gaps:
            rows = self.first_gaps.filled(rows, self.layout, self.basis.fill)
        rows.codes[:, [part in as_new for part in coding.factors]] = -1
        if time is not None:
            rows.numbers[:, len(coding.numeric) + 1] = time
        return rows, faults

    def figures(self, rows: Rows, level: float | None) -> dict[str, Floats]:
        """Each row's estimates and, given a `level`, their bounds."""
        names, predict = figure_names(self.layout), self._probabilities if self.family.joint else self._means
        blocks = [predict(window, level) for window in self._windows(rows)] or [np.zeros((len(names), 0))]
        return dict(zip(names, np.hstack(blocks), strict=False))

    def contributions(self, rows: Rows) -> tuple[list[str], Floats]:
        """The terms' names, and what each adds to each row's linear predictor, with the axes (term, row).

        That is the posterior mean of its coefficients, times its columns' distance from their means over the learned
        rows, as in R's `predict(type = "terms")`. A multinomial model has each term once for each outcome.
        """
        (names, slopes), weight, terms = self._slopes, self.posterior.centres.weight, self.posterior.terms
        blocks = [np.zeros((len(names), 0))]
        for window in self._windows(rows):
            blocks.append(block := slopes @ self.basis.transform(window.design))
            for term, added in terms.contributions(window.design, weight).items() if terms else ():
                block[names.index(self.layout.term_names[term])] += added
        return names, np.hstack(blocks)

    @cached_property
    def _slopes(self) -> tuple[list[str], Floats]:
        """Each term's name, and the mean working coefficients with zeros for those of other terms."""
        layout, centres, terms = self.layout, self.posterior.centres, self.layout.coding.formula.terms
        mean, slopes = centres.weight @ centres.mode, dict[str, Floats]()
        for at, position in enumerate(self.basis.columns.tolist(), 1):
            term, _, outcome = layout.columns[position]
            if term >= 0 and not terms[term].stratifies:
                name = layout.term_names[term] + ("" if outcome is None else f" ({outcome})")
                slopes.setdefault(name, np.zeros(len(mean)))[at] = mean[at]
        for term in self.posterior.terms.terms if self.posterior.terms else ():
            slopes.setdefault(layout.term_names[term], np.zeros(len(mean)))
        return list(slopes), np.reshape(list(slopes.values()), (len(slopes), len(mean)))

    def _windows(self, rows: Rows) -> Iterator[Window]:
        for start in range(0, len(rows), _BLOCK_ROWS):
            yield matrices.window(self.layout, rows[start : start + _BLOCK_ROWS])

    def _means(self, window: Window, level: float | None) -> Floats:
        mixture = self.posterior.predictor(self.basis, window, spread=False)
        figures = [mixture.weight @ self.family.mean(mixture.location)]
        if level:
            mixture = self.posterior.predictor(self.basis, window, spread=True)
            figures += [
                *self.family.mean(np.array(mixture.interval(level))),
                *self.family.predictive_bounds(mixture, level),
            ]
        return np.array(figures)

    def _probabilities(self, window: Window, level: float | None) -> Floats:
        family, wiring = self.family, self.basis.wiring
        mixture, observed = self.posterior.predictor(self.basis, window, spread=False), wiring.observed(family, window)
        figures = np.tensordot(mixture.weight, [family.fitted(each, observed) for each in components(mixture)], 1)[None]
        if level:
            assert self.posterior.spread
            figures = np.vstack([figures, self.posterior.spread.probability_bounds(self.basis, window, family, level)])
        return (figures[:, wiring.in_use] if family.categorical else figures).reshape(-1, len(window))
