"""Add rows to a timeline, take rows out of it, and merge several, within a bound on its size."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.inference.method import Context
from streambma.inference.window import Window
from streambma.timeline import grid
from streambma.timeline.changes import ChangeSearch
from streambma.timeline.expansion import Expander
from streambma.timeline.history import History
from streambma.timeline.kernels import PAIRS, PEARSON, ROWS, SCALARS
from streambma.timeline.spans import Timeline

# A span grows with the square of the stored columns, so a wider model has no timeline.
MAX_COLUMNS = 500
_MOST_SPANS, _LEAST_SPANS, _MOST_NUMBERS = 56, 6, 1 << 17
# Spans are joined several at a time, since each round begins with a search for changes.
_KEPT_SHARE = 0.72
# A window is cut into spans of this share of all the rows so far, but of no fewer rows than this.
_FINEST_SHARE, _FEWEST_ROWS = 1 / 56, 5
# A large window is cut finer, so that a change within it can be dated before its spans are joined.
_SPANS_A_WINDOW = 12
# The sums for a level that has one row in a span are that row's values, so a model with factors has longer spans.
_FEWEST_WITH_LEVELS = 30
# A long window gets an expansion point for about every so many rows, or so many for each coefficient.
_ROWS_A_POINT, _ROWS_A_COEFFICIENT = 1000, 100
# A boundary is kept for a change whose squared z-score falls short by no more than this.
_LENIENCY = 6.0
# A source with less than this part of an equal share of some period's rows does not decide its boundaries.
_LEAST_SHARE = 0.2


@dataclass(frozen=True)
class Recorder:
    """The operations on a timeline. `context` describes the stream, with any rows that are being added or taken out.

    Of the stored columns, the `numbered` ones hold a group's number, and the `penalised` ones have no slope in the
    basis.
    """

    context: Context
    numbered: Ints
    penalised: Ints

    def start(self, window: Window) -> Timeline:
        """With no spans, for rows like these."""
        wiring = self.context.wiring
        middle = _round_medians(np.column_stack([window.design, window.response - window.offset]))
        return Timeline.empty(wiring.centre(middle[:-1]), float(middle[-1]) * wiring.family.least_squares)

    def history(self, timeline: Timeline) -> History:
        return History.of(timeline, self.context, self.penalised)

    def add(self, timeline: Timeline, window: Window, times: Floats | None) -> Timeline:
        """Rows join the span that covers their time. Any others begin new spans, and those without a time come last."""
        count, latest = len(window), timeline.times[-1, 1] if len(timeline) else -np.inf
        if times is not None and not (times[1:] >= times[:-1]).all():
            order = times.argsort(kind="stable")
            window, times = window.take(order), times[order]
        longest = (timeline.rows.sum() + count) * _FINEST_SHARE
        if longest < _FEWEST_WITH_LEVELS:
            longest = _FEWEST_WITH_LEVELS if self.context.moments.indicators[:-1].any() else max(longest, _FEWEST_ROWS)
        starts = grid.cuts(count, times, min(longest, max(count / _SPANS_A_WINDOW, _ROWS_A_POINT)))
        if late := times is not None and times[0] < latest:
            assert times is not None
            known = np.append(
                times.searchsorted(timeline.times[:, 0]), times.searchsorted(timeline.times[:, 1], "right")
            )
            starts = sorted({*starts, *known.tolist()} - {count})
        stops = [*starts[1:], count]
        bounds = np.full((len(starts), 2), latest) if times is None else times[np.array([starts, stops]).T - [0, 1]]
        stride = max(_ROWS_A_POINT, _ROWS_A_COEFFICIENT * timeline.size)
        groups = [at for at, start in enumerate(starts) if not at or start // stride > starts[at - 1] // stride]
        for first, last in pairwise([*groups, len(starts)]):
            rows = window if len(groups) == 1 else window.take(slice(starts[first], stops[last - 1]))
            with np.errstate(all="ignore"):
                expander = Expander(timeline, rows, self.context, self.numbered)
                table = _finite(expander.table([start - starts[first] for start in starts[first:last]]))
            timeline = timeline.holding(
                np.concatenate([timeline.times, bounds[first:last]]), np.concatenate([timeline.table, table])
            )
        return self._bounded(_sorted(timeline, np.zeros(len(timeline))) if late else timeline)

    def revise(self, timeline: Timeline, window: Window, times: Floats | None, signs: Floats) -> Timeline:
        """Take out the rows whose sign is −1, and put each of the others where the row before it was, which it
        corrects.

        A span does not know its rows. So a row is shared out among the spans that cover its time, if it has one, and
        that are large enough in every column to have held it. An extreme value is thus taken from the right span.
        """
        with np.errstate(all="ignore"):
            expander = Expander(timeline, window, self.context, self.numbered)
            point, table = expander.expected(), timeline.table.copy()
            homes = self._homes(timeline, expander, point, times)
            homes[1:][signs[1:] > 0] = homes[:-1][signs[1:] > 0]
            kinds, kind = np.unique(np.column_stack([signs < 0, homes]), axis=0, return_inverse=True)
            for number, (taken, *home) in enumerate(kinds):
                rows = Expander(timeline, window.take(np.flatnonzero(kind == number)), self.context, self.numbered)
                share = np.maximum(timeline.rows, 1e-9) * home
                table += np.outer(share / share.sum() * (-1 if taken else 1), _finite(rows.at(point, [0]).table)[0])
        # The squared residuals were those of an earlier estimate, so they are scaled and not subtracted.
        left, residuals = table[:, ROWS] / np.maximum(timeline.rows, 1e-9), slice(SCALARS, SCALARS + 2 * timeline.size)
        for part in (slice(PAIRS, PEARSON + 1), residuals):
            table[:, part] = timeline.table[:, part] * np.maximum(left, 0.0)[:, None]
        # A span that is all but empty joins the one before it, or the first that is not.
        starts = np.flatnonzero(table[:, ROWS] > 0.5)
        return timeline.holding(timeline.times, table).joined(np.append(0, starts[1:]))

    def _homes(self, timeline: Timeline, expander: Expander, point: Floats, times: Floats | None) -> Flags:
        """For each row, the spans that it may have been added to."""
        sums, (_, score, curvature), feeds = timeline.sums, expander.derivatives(point), self.context.wiring.feeds
        homes = np.ones((score.shape[1], len(timeline)), dtype=np.bool_)
        sizes = expander.design**2 * curvature[feeds, feeds]
        tests = (
            []
            if times is None
            else [(timeline.times[:, 0] <= times[:, None]) & (times[:, None] <= timeline.times[:, 1])]
        )
        tests.append(np.array([(2 * diagonal >= sizes.T).all(axis=1) for diagonal in sums.diagonal]).T)
        tests.append(score[0, :, None] ** 2 <= 4 * sums.squares[:, 0])
        for test in tests:
            homes = np.where((homes & test).any(axis=1, keepdims=True), homes & test, homes)
        return homes

    def merge(self, timelines: Sequence[Timeline]) -> Timeline:
        """Spans with times are added to those of the same period. Those without follow one another."""
        first, *others = timelines
        if not others:
            return first
        parts = [first, *(each.recentred(first.centre, first.level, self.context.wiring.feeds) for each in others)]
        times, table = np.vstack([part.times for part in parts]), np.vstack([part.table for part in parts])
        # Where the sources' rows have one and the same time, the sources are taken to have kept pace.
        progress = np.concatenate([part.rows.cumsum() / part.rows.sum() for part in parts]) * np.isfinite(times[:, 0])
        times = grid.narrowed(times, table[:, ROWS], _LEAST_SHARE / len(parts))
        return self._bounded(_sorted(first.holding(times, table), progress))

    def _bounded(self, timeline: Timeline) -> Timeline:
        """A wide model has fewer spans. So has a stream of few rows, whose spans would outweigh the rows themselves."""
        room = min(_MOST_NUMBERS // timeline.table.shape[1], 4 * int(timeline.rows.sum()) // timeline.size, _MOST_SPANS)
        if len(timeline) <= (room := max(room, _LEAST_SPANS)):
            return timeline
        protected = np.zeros(len(timeline), dtype=np.bool_)
        if self.context.response_varies and not self.context.basis.underdetermined:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                for finding in ChangeSearch(self.history(timeline), _LENIENCY).findings:
                    protected[finding.spans[np.abs(finding.spans - finding.step.span) <= 1]] = True
        return timeline.joined(grid.survivors(timeline.times, timeline.rows, protected, round(_KEPT_SHARE * room)))


def _round_medians(columns: Floats) -> Floats:
    """A median is safe from one wild value. It is rounded, so that it gives away no row's value."""
    lower, middle, upper = np.sort(columns, axis=0)[np.arange(1, 4) * len(columns) // 4]
    spread = np.where(upper > lower, upper - lower, np.abs(middle) / 1024)
    step = np.ldexp(1.0, np.frexp(spread)[1] - 1)
    return np.asarray((middle / step).round() * step)


def _finite(table: Floats) -> Floats:
    """Values at the ends of the allowed range can overflow a sum of squares. Such a span only counts its rows."""
    if not np.isfinite(table.sum()):
        table[~np.isfinite(table.sum(axis=1)), ROWS + 1 :] = 0.0
    return table


def _sorted(timeline: Timeline, ties: Floats) -> Timeline:
    order, starts = grid.in_order(timeline.times, ties)
    return timeline.holding(timeline.times[order], timeline.table[order]).joined(starts)
