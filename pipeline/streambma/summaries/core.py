"""The step itself: validate rows, cut them into windows, and add each window to the summary."""

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from itertools import pairwise, zip_longest
from operator import add
from typing import Any, cast

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.config.from_data.knots import require_placed
from streambma.config.methods.selection import overlapping_terms
from streambma.config.model import ModelSpec
from streambma.data.coding import Levels
from streambma.data.rows import Change, Rows, read_rows
from streambma.design import matrices
from streambma.design.layout import DesignLayout
from streambma.errors import InputError
from streambma.inference.method import Context, Forgetful, Revisable
from streambma.inference.window import Window
from streambma.numerics.moments import Moments
from streambma.summaries import groupings, withdrawal
from streambma.summaries.ageing import Ageing
from streambma.values.cells import Columns
from streambma.values.faults import Tally, Total

_NO_FAULTS = Tally()
# An engine outlives its windows, so it must not hold on to a large one.
_REMEMBERED_CELLS = 1 << 20
# An outcome has been forgotten once its rows weigh less than both this share of all, and this many rows.
_FORGOTTEN_SHARE, _FORGOTTEN_ROWS = 1e-6, 0.01


@dataclass(frozen=True)
class Summary:
    """All that is remembered of some rows. `moments` cover the stored design, then the response.

    Under `rolling_windows`, `history` has each window's moments, newest first. Adding them up anew
    at each step, instead of subtracting the oldest, lets no rounding error build up.

    `tally` has the rejected rows' causes, and `outcomes` the used rows' responses. Neither forgets.

    If rows age by time, `clock` is the time at which they have these weights. `removed` has the moments of the rows
    that `corrections` and `withdrawals` took out, which bound the rounding error of the rest.
    """

    count: int
    rejected: int
    windows: int
    levels: Levels
    moments: Moments
    method: Any
    history: tuple[Moments, ...] = ()
    tally: Tally = field(default_factory=Tally)
    outcomes: Total = field(default_factory=Total)
    clock: float | None = None
    corrections: int = 0
    withdrawals: int = 0
    removed: Moments | None = None

    @property
    def informative(self) -> bool:
        """Whether any row has weight. All may have been withdrawn, or have faded."""
        return bool(self.count and self.moments.weight)

    def closed(self, rejected: int, tally: Tally) -> "Summary":
        """With one more window counted, this many rejected rows in all, and the causes of the new ones."""
        return replace(self, rejected=rejected, windows=self.windows + 1, tally=self.tally + tally)


@dataclass(frozen=True)
class Stream:
    """The closed windows' summary, and the open one's rows. `rejected` counts up to the last row read.

    `tally` covers the rows rejected since the last window closed.
    """

    closed: Summary
    open: Rows
    rejected: int
    tally: Tally = field(default_factory=Tally)

    def rejecting(self, faults: Collection[str]) -> "Stream":
        return (
            replace(self, rejected=self.rejected + len(faults), tally=self.tally.counting(faults)) if faults else self
        )

    @property
    def pending(self) -> bool:
        """Whether any row has been read since the last window closed."""
        return len(self.open) > 0 or self.rejected > self.closed.rejected


@dataclass(frozen=True)
class Estimate:
    """The averaged stored coefficients after `count` rows."""

    count: int
    levels: Levels
    coefficients: Floats


class Engine:
    """Pure operations on streams and summaries under one model's settings.

    A `relay` cuts and counts windows but learns nothing from them, for when another engine will. `width` is the length
    of event-time windows in milliseconds, if they are used.
    """

    def __init__(self, spec: ModelSpec, *, relay: bool = False, width: int = 0) -> None:
        self.spec = spec
        self.ageing = Ageing.of(spec, width)
        self.coding = spec.coding()
        require_placed(spec)
        self.formula_text = str(self.coding.written)
        self.entry = spec.entry
        self.method = self.entry.build(spec)
        self.layout = lru_cache(maxsize=16)(partial(DesignLayout, self.coding))
        self._laid_out = lru_cache(maxsize=16)(self._without_unused)
        self._overlapping = overlapping_terms(spec)
        self._relay = relay
        self.expansion_point: Estimate | None = None
        self._last_context: tuple[Moments, Context] | None = None
        self._last_window: tuple[Rows, Levels, Window] | None = None

    def expanding_at(self, expansion_point: Estimate | None) -> "Engine":
        """An engine for reading rows again, which summarises them at the estimate that they gave before."""
        if expansion_point is self.expansion_point:
            return self
        engine = copy(self)
        engine.expansion_point, engine._last_context = expansion_point, None
        return engine

    def start(self) -> Stream:
        levels = self.coding.declared_levels
        width = len(self.layout(levels).columns)
        return self.continuing(Summary(0, 0, 0, levels, Moments.empty(width + 1), self.method.start(width)))

    def continuing(self, summary: Summary) -> Stream:
        return Stream(summary, Rows.empty(self.coding, summary.levels), summary.rejected)

    def step(
        self,
        stream: Stream,
        columns: Columns,
        window_rows: int | None,
        unusable: Mapping[int, str] | None,
        on_close: Callable[[Summary, Rows, int], None],
    ) -> tuple[Stream, dict[int, str]]:
        """Take in a batch; returns the new stream, and the reason for each rejected row.

        A window closes at `window_rows` usable rows or, given None, at the batch's end. `on_close`
        then gets the summary, the window's rows, and the place of its last row in the batch. Rejected
        rows fill no window, so the figures depend on the usable rows and their order alone.
        """
        fresh, rejections = read_rows(self.coding, columns, stream.open.levels, unusable)
        source_row = np.arange(len(fresh) + len(rejections))
        if rejections:
            source_row = np.delete(source_row, list(rejections))
        return self.take(stream, fresh, source_row, rejections, window_rows, on_close), rejections

    def take(
        self,
        stream: Stream,
        fresh: Rows,
        source_row: Ints,
        rejections: Mapping[int, str],
        window_rows: int | None,
        on_close: Callable[[Summary, Rows, int], None],
        mend: Callable[[Summary, Rows], Summary] | None = None,
    ) -> Stream:
        """As `step`, for rows that have been read. `source_row` has their places in the batch.

        `mend` may give a better summary in place of each, and is told which rows are still to come.
        """
        rows, summary, end, rejected_rows = stream.open.followed_by(fresh), stream.closed, 0, list(rejections)
        tally, faults, counted = stream.tally, list(rejections.values()), 0
        # The first window is longer if its size was lowered while it was open.
        first = max(window_rows or len(rows), len(stream.open) + 1)
        for start, end in pairwise([0, *range(first, len(rows) + 1, window_rows or first)]):
            taken = end - len(stream.open)
            last_row = int(source_row[taken - 1])
            closing = rows[start:end]
            passed = bisect_left(rejected_rows, last_row)
            summary = self.add(summary, closing).closed(
                stream.rejected + passed, tally.counting(faults[counted:passed])
            )
            summary, tally, counted = mend(summary, rows[end:]) if mend else summary, _NO_FAULTS, passed
            on_close(summary, closing.recoded(summary.levels), last_row)
        still_open = rows[end:] if end else rows
        return Stream(summary, still_open, stream.rejected + len(faults), tally.counting(faults[counted:]))

    def add(self, summary: Summary, rows: Rows) -> Summary:
        """Learn from rows as one window. They may come from a stream with other levels. `windows` is left alone."""
        # A expansion_point's coefficients make sense only with all its outcomes.
        ahead = [self.expansion_point.levels] if self.expansion_point and self.coding.family.categorical else []
        summary = self.widen(summary, rows.present, *ahead)
        if self._relay:
            return replace(summary, count=summary.count + len(rows))
        added = rows if rows.change is None else rows[np.flatnonzero(rows.change >= 0)]
        summary = reduce(self._learn, self.ageing.by_step(added), summary)
        if rows.change is None or len(added) == len(rows):
            return summary
        corrections, withdrawals = (int((rows.change == kind).sum()) for kind in (Change.REPLACED, Change.WITHDRAWN))
        summary = replace(
            summary, corrections=summary.corrections + corrections, withdrawals=summary.withdrawals + withdrawals
        )
        return self._unlearn(summary, rows[np.flatnonzero(rows.change < 0)])

    def _learn(self, summary: Summary, rows: Rows) -> Summary:
        window, ageing, age = self.window(rows, summary.levels), self.ageing, 0
        if self.coding.clustered and not self.coding.cluster:
            window = replace(window, design=window.design.copy("F"))
            window.design[:, -1] = np.random.default_rng((self.spec.seed, summary.count, 1)).random(len(rows))
        count, outcomes = summary.count + len(rows), summary.outcomes + _outcomes(window)
        if ageing.by_time and rows.time is not None:
            now = max(float(rows.time.max()), -math.inf if summary.clock is None else summary.clock)
            summary, window = self._aged_to(summary, now), window.scaled(ageing.factor(rows.time, now))
            age = int(ageing.steps(rows.time[0], now)) if ageing.keep else 0
        elif ageing.memory:
            summary = self._aged(summary, ageing.decay, 1, None)
        if ageing.keep and age >= ageing.keep:
            return replace(summary, count=count, outcomes=outcomes)
        new, history = matrices.moments(self.coding, window), list(summary.history)
        if ageing.keep:
            history += [Moments.empty(len(new.mean))] * (age + 1 - len(history))
            history[age] += new
        moments = reduce(add, history) if ageing.keep else new + summary.moments
        context, state = self._context(summary.levels, moments, count, outcomes), summary.method
        if age:
            older = self.method.update(self.method.start(window.design.shape[1]), window, context)
            state = self.method.merge([state, cast(Forgetful[Any], self.method).aged(older, 1.0, age)], context)
        elif moments.weight:
            state = self.method.update(state, window, context)
        return replace(summary, count=count, moments=moments, method=state, history=tuple(history), outcomes=outcomes)

    def _unlearn(self, summary: Summary, rows: Rows) -> Summary:
        window = self.window(rows, summary.levels)
        count, outcomes = summary.count - len(rows), summary.outcomes + _outcomes(window.scaled(-1.0))
        if rows.time is not None and summary.clock is not None:
            window = window.scaled(self.ageing.factor(rows.time, summary.clock))
        gone = matrices.moments(self.coding, window)
        removed = summary.removed + gone if summary.removed else gone
        moments = withdrawal.without(summary.moments, gone, removed)
        if count and moments.weight:
            state = cast(Revisable[Any], self.method).without(summary.method, window, self.context(summary))
            return replace(summary, count=count, moments=moments, method=state, outcomes=outcomes, removed=removed)
        moments, state = Moments.empty(len(gone.mean)), self.method.start(window.design.shape[1])
        return replace(summary, count=count, moments=moments, method=state, outcomes=outcomes, removed=None)

    def _aged_to(self, summary: Summary, now: float) -> Summary:
        if (then := summary.clock) is None or then == now:
            return summary if then == now else replace(summary, clock=now)
        return self._aged(summary, float(self.ageing.factor(then, now)), int(self.ageing.steps(then, now)), now)

    def _aged(self, summary: Summary, factor: float, steps: int, clock: float | None) -> Summary:
        moments, history = summary.moments.scaled(factor), summary.history
        if keep := self.ageing.keep:
            empty = Moments.empty(len(moments.mean))
            history = (*[empty] * min(steps, keep), *(part.scaled(factor) for part in history))[:keep]
            moments = reduce(add, history, empty)
        state = cast(Forgetful[Any], self.method).aged(summary.method, factor, steps)
        removed = summary.removed and summary.removed.scaled(factor)
        return replace(summary, moments=moments, history=history, method=state, clock=clock, removed=removed)

    def provisional(self, stream: Stream) -> Summary:
        """The summary as if the open window were added now; `windows` still counts the closed ones."""
        summary = self.add(stream.closed, stream.open) if len(stream.open) else stream.closed
        return replace(summary, rejected=stream.rejected, tally=summary.tally + stream.tally)

    def merge(self, summaries: Sequence[Summary]) -> Summary:
        """The summary of all their rows, under the union of their levels. Rolling windows line up by age."""
        parts = [self.widen(summary, *(other.levels for other in summaries), anew=True) for summary in summaries]
        if self.ageing.by_time and (clocks := [part.clock for part in parts if part.clock is not None]):
            parts = [self._aged_to(part, max(clocks)) for part in parts]
        removed = [part.removed for part in parts if part.removed]
        total = replace(
            parts[0],
            count=sum(part.count for part in parts),
            rejected=sum(part.rejected for part in parts),
            tally=reduce(add, [part.tally for part in parts]),
            outcomes=reduce(add, [part.outcomes for part in parts]),
            windows=sum(part.windows for part in parts),
            moments=reduce(add, [part.moments for part in parts]),
            history=tuple(reduce(add, filter(None, age)) for age in zip_longest(*(part.history for part in parts))),
            corrections=sum(part.corrections for part in parts),
            withdrawals=sum(part.withdrawals for part in parts),
            removed=reduce(add, removed) if removed else None,
        )
        states = [part.method for part in parts if part.count]
        if len(states) > 1 and not self.entry.merges:
            raise InputError(
                f"models of method {self.spec.chosen_method} cannot be merged; "
                "give all the rows to one, with update or --resume"
            )
        return replace(total, method=self.method.merge(states, self.context(total))) if total.informative else total

    def compacted(self, stream: Stream) -> Stream:
        """With no more rows kept than these settings allow."""
        return replace(stream, closed=self.merge([stream.closed]))

    def adopt(self, stream: Stream) -> Stream:
        """Bring a stored stream under the levels that are declared now."""
        closed = self.widen(stream.closed)
        return replace(stream, closed=closed, open=stream.open.recoded(self._union([stream.open.levels])))

    def widen(self, summary: Summary, *more: Levels, anew: bool = False) -> Summary:
        """The same summary with the declared levels, then its own unless `anew`, then any `more`."""
        levels = self._union(more if anew else [summary.levels, *more])
        stored = groupings.stored_layout(layout := self.layout(summary.levels), summary.moments)
        if levels == summary.levels and stored is layout:
            return summary
        layout = self.layout(levels)
        method, moments, stored = groupings.regrouped(self.method, summary.method, summary.moments, stored, layout)
        if stored.columns == layout.columns:
            return replace(summary, levels=levels, moments=moments, method=method)
        positions, width = layout.positions(stored.columns), len(layout.columns)
        with_response = np.append(positions, width), width + 1
        return replace(
            summary,
            levels=levels,
            moments=moments.widen(*with_response),
            history=tuple(part.widen(*with_response) for part in summary.history),
            method=self.method.widen(method, positions, width),
            removed=summary.removed and summary.removed.widen(*with_response),
        )

    def fitted_layout(self, summary: Summary) -> DesignLayout:
        """The layout in which no level without rows is a baseline."""
        return self._fitted_layout(summary.levels, summary.moments, self._scale(summary.count, summary.outcomes))

    def _fitted_layout(self, levels: Levels, moments: Moments, scale: float) -> DesignLayout:
        if not levels:
            return self.layout(levels)
        share, least = moments.mean[:-1], self.layout(levels).least_rows
        rows = share * (moments.weight * scale)
        filled = ((share != 0) | (moments.scatter.diagonal()[:-1] != 0)) & ((least == 0) | (rows >= least - 1e-6))
        if self.coding.family.categorical:
            filled[: len(levels[-1])] = ((share > _FORGOTTEN_SHARE) | (rows > _FORGOTTEN_ROWS))[: len(levels[-1])]
        return self.layout(levels) if filled.all() else self._laid_out(levels, filled.tobytes())

    def _scale(self, count: int, outcomes: Total) -> float:
        """Sampling weights are made to average 1, so that their scale changes nothing."""
        return count / outcomes.weight if self.spec.sampling_weights and outcomes.weight else 1.0

    def _without_unused(self, levels: Levels, filled: bytes) -> DesignLayout:
        unused = self.layout(levels).unused(~np.frombuffer(filled, np.bool_))
        return self.layout(levels, unused) if any(unused) else self.layout(levels)

    def context(self, summary: Summary) -> Context:
        return self._context(summary.levels, summary.moments, summary.count, summary.outcomes)

    def _context(self, levels: Levels, moments: Moments, count: int, outcomes: Total) -> Context:
        """The last one is remembered, since an update and the posterior after it need the same basis."""
        scale, last = self._scale(count, outcomes), self._last_context
        layout = self._fitted_layout(levels, moments, scale)
        if last and last[0] is moments and last[1].cells is layout.cells and last[1].count == count:
            return last[1]
        expansion_point = None
        if self.expansion_point:
            known = dict(
                zip(
                    self.layout(self.expansion_point.levels).columns, self.expansion_point.coefficients[1:], strict=True
                )
            )
            expansion_point = np.array(
                [self.expansion_point.coefficients[0], *(known.get(column, 0.0) for column in layout.columns)]
            )
        context = matrices.context(
            layout, moments.scaled(scale), count, self.spec.seed, expansion_point, scale, self._overlapping
        )
        self._last_context = moments, context
        return context

    def window(self, rows: Rows, levels: Levels) -> Window:
        """The last is remembered if it is small: the same rows are learned from, scored, and tested for alerts."""
        last = self._last_window
        if last and last[0] is rows and last[1] == levels:
            return last[2]
        window = matrices.window(self.layout(levels), rows)
        self._last_window = (rows, levels, window) if window.design.size <= _REMEMBERED_CELLS else None
        return window

    def _union(self, many: Sequence[Levels]) -> Levels:
        by_factor = zip(self.coding.declared_levels, *many, strict=True)
        return tuple(tuple(dict.fromkeys(sum(names, ()))) for names in by_factor)


def _outcomes(window: Window) -> Total:
    return Total(float(window.weight.sum()), float(window.weight @ window.response))
