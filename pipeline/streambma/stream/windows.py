"""Decide which rows form a window, and when it closes: by row count, or by event time.

These decisions depend on the rows and their order alone, never on how they were batched or on a wall clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.config.model import DEFAULT_WINDOW_ROWS
from streambma.config.stream import MOST_WINDOW_ROWS, WindowRows, WindowSpec
from streambma.data.coding import Levels
from streambma.data.rows import Change, Rows
from streambma.stream.arrivals import Arrivals
from streambma.stream.clock import watermark
from streambma.stream.state import KeyState, OpenWindow
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary
from streambma.values.faults import Cause, Fault

# A growing window takes one row for every so many before it, not counting the stream's first rows.
_ROWS_BEFORE, _FIRST_ROWS = 20, 15_000
# Its design matrix has no more cells than this.
_MOST_CELLS = 1 << 21
_DAY = 86_400_000


class Cut(NamedTuple):
    """A window that is to close."""

    # Its rows, among the key's open ones.
    members: slice | Ints
    # The number in the batch of the row that closes it, or None if a timer does.
    closed_by: int | None
    # How many of the key's rows had been late by then, and the start of its event-time span in milliseconds.
    late: int
    start: int | None = None


class Assignment(NamedTuple):
    """`state` has the new rows among its open ones, but for the late ones that are `rejected`."""

    state: KeyState
    cuts: list[Cut]
    rejected: dict[int, str]


class Windowing(Protocol):
    def assign(self, state: KeyState, arrivals: Arrivals) -> Assignment: ...

    def cut_early(self, state: KeyState, window: OpenWindow) -> Cut:
        """An open window as it stands. Its span takes more rows afterwards, so this makes no row late."""

    def windows_before(self, state: KeyState, position: int) -> int:
        """How many windows will close by row count before the one that takes the new row at `position`, from 0."""


@dataclass(frozen=True)
class CountWindows:
    """Windows of `size` usable rows or, if that is None, one for each batch."""

    size: int | None

    def assign(self, state: KeyState, arrivals: Arrivals) -> Assignment:
        held, rows = len(state.stream.open), state.stream.open.followed_by(arrivals.rows)
        first = self._first_size(held) if self.size else len(rows)
        cuts = [
            Cut(slice(start, end), int(arrivals.places[end - held - 1]), state.late)
            for start, end in pairwise([0, *range(first, len(rows) + 1, self.size or first)])
        ]
        return Assignment(replace(state, stream=replace(state.stream, open=rows)), cuts, {})

    def cut_early(self, state: KeyState, window: OpenWindow) -> Cut:
        return Cut(slice(None), None, state.late)

    def windows_before(self, state: KeyState, position: int) -> int:
        beyond_first = (held := len(state.stream.open)) + position - self._first_size(held)
        return beyond_first // self.size + 1 if self.size and beyond_first >= 0 else 0

    def _first_size(self, held: int) -> int:
        """The open window is longer than the others if their size was lowered while it held more rows than that."""
        return max(self.size or 0, held + 1)


@dataclass(frozen=True)
class GrowingWindows:
    """Windows of up to 5% of the key's rows so far. Once one has the least size, a new day closes it too."""

    engine: Engine

    def assign(self, state: KeyState, arrivals: Arrivals) -> Assignment:
        held, rows = len(state.stream.open), state.stream.open.followed_by(arrivals.rows)
        cuts = [
            Cut(members, int(arrivals.places[closing - held]), state.late)
            for members, closing in self._closings(state.stream.closed, rows, held)
        ]
        return Assignment(replace(state, stream=replace(state.stream, open=rows)), cuts, {})

    def cut_early(self, state: KeyState, window: OpenWindow) -> Cut:
        return Cut(slice(None), None, state.late)

    def windows_before(self, state: KeyState, position: int) -> int:
        return 0

    def largest(self, levels: Levels) -> int:
        """The rows in a window that has stopped growing."""
        return min(_MOST_CELLS // (len(self.engine.layout(levels).columns) + 1), MOST_WINDOW_ROWS)

    def _closings(self, closed: Summary, rows: Rows, held: int) -> Iterator[tuple[slice, int]]:
        """Each window's rows, and the row that closes it. None of the first `held` rows does."""
        # A correction or a withdrawal lowers the count by a row that it adds to a window.
        before, levels, start = closed.count + 2 * (closed.corrections + closed.withdrawals), closed.levels, 0
        while len(rows) - start >= DEFAULT_WINDOW_ROWS:
            grown = min((before + start - _FIRST_ROWS) // _ROWS_BEFORE, self.largest(levels))
            end = max(start + max(grown, DEFAULT_WINDOW_ROWS), held + 1)
            if rows.time is not None and (size := _rows_before_a_new_day(rows.time[start:end], held - start)):
                end = closing = start + size
            elif end <= len(rows):
                closing = end - 1
            else:
                return
            yield slice(start, end), closing
            if levels != rows.levels:
                levels = self.engine.with_declared([levels, rows[start:end].present])
            start = end


def _rows_before_a_new_day(times: Floats, least: int) -> int | None:
    """The first place, from `least` on, with a later day than all the rows of a smallest window have."""
    midnight = (np.fmax.reduce(times[:DEFAULT_WINDOW_ROWS]) // _DAY + 1) * _DAY
    later = times[(least := max(least, DEFAULT_WINDOW_ROWS)) :] >= midnight
    return least + int(later.argmax()) if later.any() else None


def by_rows(rows: WindowRows | None, engine: Engine) -> Windowing:
    """Windows of so many rows, or one for each batch. Under "auto" they grow, unless the model counts them."""
    if rows != "auto":
        return CountWindows(rows)
    return GrowingWindows(engine) if engine.spec.windows_may_grow else CountWindows(DEFAULT_WINDOW_ROWS)


@dataclass(frozen=True)
class TimeWindows:
    """Spans of event time. One that reaches `spec.rows` rows closes in several windows.

    If `ages_late_rows_as_new`, a late row that is included ages with the span that it joins, and not with its own.
    """

    spec: WindowSpec
    ages_late_rows_as_new: bool

    def assign(self, state: KeyState, arrivals: Arrivals) -> Assignment:
        spec, stream, fresh = self.spec, state.stream, arrivals.rows
        own_span, oldest_open = arrivals.event_times // spec.width, watermark(spec, arrivals.newest)
        # A correction is about the past by its nature, so it is never late.
        is_late = (own_span < oldest_open) & (fresh.change is None or fresh.change == Change.NEW)
        is_late &= ~np.isin(arrivals.places, arrivals.resent)
        is_rejected, late = is_late & (spec.late_rows == "reject"), state.late + np.cumsum(is_late)
        rejected = {int(arrivals.places[row]): _late(arrivals, row) for row in np.flatnonzero(is_rejected).tolist()}
        if self.ages_late_rows_as_new and fresh.time is not None:
            fresh = replace(fresh, time=np.where(is_late, oldest_open * spec.width, fresh.time))
        kept = np.flatnonzero(~is_rejected)
        spans = np.concatenate([state.spans, np.maximum(own_span, oldest_open)[kept]])
        serials = np.concatenate([state.open_serials, stream.closed.count + len(stream.open) + np.arange(len(kept))])
        arrived_at = np.concatenate([np.zeros(len(state.spans), dtype=np.int64), kept])
        cuts = [
            Cut(members, int(arrivals.places[row]), int(late[row]), span * spec.width)
            for row, span, members in self._closings(spans, arrived_at, oldest_open)
        ]
        stream = replace(stream, open=stream.open.followed_by(fresh[kept]))
        return Assignment(
            replace(state, stream=stream, spans=spans, serials=serials, late=int(late[-1])), cuts, rejected
        )

    def cut_early(self, state: KeyState, window: OpenWindow) -> Cut:
        return Cut(np.flatnonzero(state.spans == window.span), None, state.late, window.span * self.spec.width)

    def windows_before(self, state: KeyState, position: int) -> int:
        return 0

    def _closings(self, spans: Ints, arrived_at: Ints, oldest_open: Ints) -> list[tuple[int, int, Ints]]:
        """Each window that fills or that the watermark passes: the new row that closes it, its span, and its rows."""
        closings, most_rows = [], self.spec.most_rows
        order = np.argsort(spans, kind="stable")
        numbers, starts = np.unique(spans[order], return_index=True)
        for span, group in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
            passed_at = int(np.searchsorted(oldest_open, span, side="right"))
            for start in range(0, len(group), most_rows):
                members = group[start : start + most_rows]
                closed_at = int(arrived_at[members[-1]]) if len(members) == most_rows else passed_at
                if closed_at < len(oldest_open):
                    closings.append((closed_at, span, members))
        return sorted(closings, key=lambda closing: closing[:2])


def _late(arrivals: Arrivals, row: int) -> str:
    rows, behind = arrivals.rows, (arrivals.newest[row] - arrivals.event_times[row]) / 1000
    fault = Fault(f"late: {behind:g} seconds behind the newest row, and its window has closed", Cause("", "late"))
    fault.outcome, fault.weight = float(rows.response[row]), float(rows.cases[row] * rows.trials[row])
    return fault
