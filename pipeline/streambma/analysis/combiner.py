"""Combine the summaries of several sources, such as a topic's partitions, into one posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated

from streambma.analysis.analysis import Analysis
from streambma.analysis.condensed import Condensed
from streambma.data.rows import Rows
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary

# More sources than this are merged in a tree, so that one window redoes only the merges above it.
_FAN_IN = 8


@dataclass(frozen=True)
class Part:
    """A source's summary at its last closed window and, if it has sent a provisional one since, that one.

    If one owner learns from all the sources, these summaries only count rows, and `open_rows` has the open window.
    """

    closed: Summary
    provisional: Annotated[Summary | None, "paused"] = None
    open_rows: Rows | None = None

    @property
    def latest(self) -> Summary:
        return self.provisional or self.closed

    @property
    def has_read(self) -> bool:
        own = self.latest
        return bool(own.count or own.rejected or own.corrections or own.withdrawals or own.tally.redriven)


@dataclass(frozen=True)
class Parts:
    """One key's part from each source. If one owner learns from all their closed windows, `owned` is its summary."""

    sources: dict[str, Part] = field(default_factory=dict)
    owned: Summary | None = None

    @cached_property
    def totals(self) -> tuple[int, int]:
        """The rows that the sources have used, and rejected."""
        latest = [part.latest for part in self.sources.values()]
        return sum(summary.count for summary in latest), sum(summary.rejected for summary in latest)


@dataclass(frozen=True)
class Arrival:
    """A window's new rows, and the analyses without and with them."""

    before: Analysis
    rows: Rows
    after: Analysis
    provisional: bool
    # The window's rows with its corrections and withdrawals too, which `rows` leaves out.
    changes: Rows | None = None
    # The start of its event-time span.
    start: int | None = None
    # Whether windows grow; and, if `rows` are only a sample of this one's, what else is known of it.
    growing: bool = False
    condensed: Condensed | None = None


class Combiner:
    """Caches its last merges and analyses, since each arrival changes one source only.

    If `by_partition`, each source has learned from its own rows and the summaries are merged. Otherwise this learns.
    """

    def __init__(self, engine: Engine, *, by_partition: bool = True) -> None:
        self._engine, self._by_partition = engine, by_partition
        self._recent: list[tuple[list[Summary | None], Analysis]] = []
        self._merges: dict[tuple[int, int], tuple[list[Summary], Summary]] = {}

    def receive(
        self, parts: Parts, source: str, summary: Summary, rows: Rows, *, provisional: bool
    ) -> tuple[Parts, Arrival]:
        """`summary` is the source's with `rows`, its latest window, which is still open if `provisional`."""
        engine = self._engine
        empty = engine.empty()
        closed = parts.sources[source].closed if source in parts.sources else empty
        before = self.analyse(replace(parts, sources=parts.sources | {source: Part(closed)}))
        owned, part = parts.owned, Part(summary)
        if provisional:
            part = Part(closed, summary, None if self._by_partition else rows)
        elif not self._by_partition and len(rows):
            owned = engine.add(owned or empty, rows)
        parts = Parts(parts.sources | {source: part}, owned)
        return parts, Arrival(before, rows.first_reports, self.analyse(parts), provisional, rows)

    def analyse(self, parts: Parts) -> Analysis:
        ordered = [part for _, part in sorted(parts.sources.items()) if part.has_read]
        inputs = [parts.owned, *(part.latest for part in ordered)]
        for known, analysis in self._recent:
            if _same(known, inputs):
                return analysis
        analysis = Analysis(self._engine, self._total(parts.owned, ordered))
        self._recent = [*self._recent[-2:], (inputs, analysis)]
        return analysis

    def _total(self, owned: Summary | None, parts: list[Part]) -> Summary:
        engine = self._engine
        if self._by_partition:
            return self._merge([part.latest for part in parts]) if parts else engine.empty()
        total = engine.widen(owned) if owned else engine.empty()
        for part in parts:
            if part.open_rows:
                total = engine.add(total, part.open_rows)
        return replace(
            total,
            rejected=total.rejected + sum(part.latest.rejected for part in parts),
            tally=sum((part.latest.tally for part in parts), total.tally),
            windows=total.windows + sum(part.latest.windows for part in parts),
        )

    def _merge(self, summaries: list[Summary], depth: int = 0) -> Summary:
        if len(summaries) <= _FAN_IN:
            return self._engine.merge(summaries)
        merged = []
        for start in range(0, len(summaries), _FAN_IN):
            group, known = summaries[start : start + _FAN_IN], self._merges.get((depth, start))
            if known is None or not _same(known[0], group):
                known = self._merges[depth, start] = group, self._engine.merge(group)
            merged.append(known[1])
        return self._merge(merged, depth + 1)


def _same(first: Sequence[object], second: Sequence[object]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))
