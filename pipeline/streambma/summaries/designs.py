"""A model's design for any set of levels: its layout, its matrix for some rows, and what a method is told of it."""

from functools import lru_cache, partial

import numpy as np

from streambma.checks.registry import checks_for
from streambma.config.from_data.knots import require_placed
from streambma.config.methods.selection import overlapping_terms
from streambma.config.model import ModelSpec
from streambma.data.coding import Levels
from streambma.data.rows import Rows
from streambma.design import matrices
from streambma.design.estimate import Estimate
from streambma.design.layout import DesignLayout
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.numerics.moments import Moments
from streambma.summaries.summary import Summary

# This object outlives its windows, so it must not hold on to a large one.
_CACHED_CELLS = 1 << 21
# An outcome has been forgotten once its rows weigh less than both this share of all, and this many rows.
_FORGOTTEN_SHARE, _FORGOTTEN_ROWS = 1e-6, 0.01


class Designs:
    """The latest results are cached, since a window is learned from, scored and checked under the same design.

    When rows are read a second time, `expansion_point` is the estimate that the first reading ended with.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.coding = spec, spec.coding()
        require_placed(spec)
        self.layout = lru_cache(maxsize=16)(partial(DesignLayout, self.coding))
        self.checks = checks_for(spec)
        self.expansion_point: Estimate | None = None
        self._layout_without_unused = lru_cache(maxsize=16)(self._without_unused)
        self._overlapping = overlapping_terms(spec)
        self._last_context: tuple[Moments, Context] | None = None
        self._last_window: tuple[Rows, Levels, Window] | None = None

    def window(self, rows: Rows, levels: Levels) -> Window:
        """The rows' design matrix under these levels, with their responses and weights."""
        last = self._last_window
        if last and last[0] is rows and last[1] == levels:
            return last[2]
        window = matrices.window(self.layout(levels), rows)
        self._last_window = (rows, levels, window) if window.design.size <= _CACHED_CELLS else None
        return window

    def fitted_layout(self, summary: Summary) -> DesignLayout:
        """The layout in which no level without rows is a baseline."""
        levels, moments = summary.levels, summary.moments
        if not levels:
            return self.layout(levels)
        share, least = moments.mean[:-1], self.layout(levels).least_rows
        rows = share * (moments.weight * self._weight_scale(summary))
        filled = ((share != 0) | (moments.scatter.diagonal()[:-1] != 0)) & ((least == 0) | (rows >= least - 1e-6))
        if self.coding.family.categorical:
            filled[: len(levels[-1])] = ((share > _FORGOTTEN_SHARE) | (rows > _FORGOTTEN_ROWS))[: len(levels[-1])]
        return self.layout(levels) if filled.all() else self._layout_without_unused(levels, filled.tobytes())

    def context(self, summary: Summary) -> Context:
        layout, last = self.fitted_layout(summary), self._last_context
        if last and last[0] is summary.moments and last[1].cells is layout.cells and last[1].count == summary.count:
            return last[1]
        point, scale = None, self._weight_scale(summary)
        if estimate := self.expansion_point:
            known = dict(zip(self.layout(estimate.levels).columns, estimate.coefficients[1:], strict=True))
            point = np.array([estimate.coefficients[0], *(known.get(column, 0.0) for column in layout.columns)])
        moments = summary.moments.scaled(scale)
        context = matrices.context(layout, moments, summary.count, self.spec.seed, point, scale, self._overlapping)
        self._last_context = summary.moments, context
        return context

    def _weight_scale(self, summary: Summary) -> float:
        """Sampling weights are made to average 1, so that their unit changes nothing."""
        total = summary.outcomes.weight
        return summary.count / total if self.spec.sampling_weights and total else 1.0

    def _without_unused(self, levels: Levels, filled: bytes) -> DesignLayout:
        unused = self.layout(levels).unused(~np.frombuffer(filled, np.bool_))
        return self.layout(levels, unused) if any(unused) else self.layout(levels)
