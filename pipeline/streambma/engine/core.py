"""The step itself: validate rows, cut them into windows, and add each window to the summary."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from streambma.engine.methods import METHODS
from streambma.engine.spec import ModelSpec
from streambma.features.cells import Columns
from streambma.features.coding import Levels
from streambma.features.layout import Layout
from streambma.features.rows import Rows, read_rows
from streambma.inference.method import Context
from streambma.inference.moments import Moments
from streambma.inference.window import Window


@dataclass(frozen=True)
class Summary:
    """All that is remembered of some rows. `moments` cover the stored design, then the response."""

    count: int
    rejected: int
    windows: int
    levels: Levels
    moments: Moments
    method: Any


@dataclass(frozen=True)
class Stream:
    """The closed windows' summary, and the open one's rows. `rejected` counts up to the last row read."""

    closed: Summary
    open: Rows
    rejected: int

    @property
    def pending(self) -> bool:
        """Whether any row has been read since the last window closed."""
        return len(self.open) > 0 or self.rejected > self.closed.rejected


class Engine:
    """Pure operations on streams and summaries under one model's settings."""

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        self.coding = spec.coding()
        self.method = METHODS[spec.chosen_method](spec)
        self.layout = lru_cache(maxsize=16)(partial(Layout, self.coding))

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
        on_close: Callable[[Summary, int], None],
    ) -> tuple[Stream, dict[int, str]]:
        """Take in a batch; returns the new stream, and the reason for each rejected row.

        A window closes at `window_rows` usable rows or, given None, at the batch's end. `on_close`
        then gets the summary and the window's last row in the batch. Rejected rows fill no window,
        so the figures depend on the usable rows and their order alone.
        """
        fresh, rejections = read_rows(self.coding, columns, stream.open.levels, unusable)
        source_row = np.delete(np.arange(len(fresh) + len(rejections)), list(rejections))
        rows, summary, end = stream.open.followed_by(fresh), stream.closed, 0
        # The first window is longer if its size was lowered while it was open.
        first = max(window_rows or len(rows), len(stream.open) + 1)
        for start, end in pairwise([0, *range(first, len(rows) + 1, window_rows or first)]):
            taken = end - len(stream.open)
            last_row = int(source_row[taken - 1])
            summary = replace(
                self._add(summary, rows[start:end]),
                rejected=stream.rejected + last_row + 1 - taken,
                windows=summary.windows + 1,
            )
            on_close(summary, last_row)
        return Stream(summary, rows[end:], stream.rejected + len(rejections)), rejections

    def provisional(self, stream: Stream) -> Summary:
        """The summary as if the open window were added now; `windows` still counts the closed ones."""
        summary = self._add(stream.closed, stream.open) if len(stream.open) else stream.closed
        return replace(summary, rejected=stream.rejected)

    def merge(self, summaries: Sequence[Summary]) -> Summary:
        """The summary of all their rows, under the union of their levels."""
        levels = self._union([summary.levels for summary in summaries])
        parts = [self._widen(summary, levels) for summary in summaries]
        total = replace(
            parts[0],
            count=sum(part.count for part in parts),
            rejected=sum(part.rejected for part in parts),
            windows=sum(part.windows for part in parts),
            moments=reduce(add, [part.moments for part in parts]),
        )
        states = [part.method for part in parts if part.count]
        return replace(total, method=self.method.merge(states, self.context(total))) if states else total

    def adopt(self, stream: Stream) -> Stream:
        """Bring a stored stream under the levels that are declared now."""
        closed = self._widen(stream.closed, self._union([stream.closed.levels]))
        return Stream(closed, stream.open.recoded(self._union([stream.open.levels])), stream.rejected)

    def context(self, summary: Summary) -> Context:
        layout = self.layout(summary.levels)
        return Context(summary.moments, summary.count, layout.candidates, layout.term_of, self.spec.seed)

    def window(self, rows: Rows, levels: Levels) -> Window:
        return Window(self.layout(levels).design(rows), rows.response, rows.offset)

    def _add(self, summary: Summary, rows: Rows) -> Summary:
        # Codes are in the order first seen, so the largest tells which levels this window has reached.
        reached = zip(rows.levels, summary.levels, rows.codes.max(axis=0), strict=True)
        summary = self._widen(summary, tuple(seen[: max(len(had), top + 1)] for seen, had, top in reached))
        window = self.window(rows, summary.levels)
        response = window.response - window.offset if self.spec.family == "gaussian" else window.response
        moments = summary.moments + Moments.of(np.column_stack([window.design, response]))
        summary = replace(summary, count=summary.count + len(window), moments=moments)
        return replace(summary, method=self.method.update(summary.method, window, self.context(summary)))

    def _union(self, many: Sequence[Levels]) -> Levels:
        by_factor = zip(self.coding.declared_levels, *many, strict=True)
        return tuple(tuple(dict.fromkeys(sum(names, ()))) for names in by_factor)

    def _widen(self, summary: Summary, levels: Levels) -> Summary:
        if levels == summary.levels:
            return summary
        layout = self.layout(levels)
        positions, width = layout.positions(self.layout(summary.levels).columns), len(layout.columns)
        return replace(
            summary,
            levels=levels,
            moments=summary.moments.widen(np.append(positions, width), width + 1),
            method=self.method.widen(summary.method, positions, width),
        )
