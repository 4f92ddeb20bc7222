"""Put together the windows of several sources, such as a topic's partitions, into one posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from streambma.analysis.analysis import Analysis
from streambma.data.rows import Rows
from streambma.summaries.core import Engine, Summary

# More sources than this are merged in a tree, so that one window redoes only the merges above it.
_FAN_IN = 8


@dataclass(frozen=True)
class Part:
    """A source's summary at its last closed window and, if it has paused since, with its open one.

    For a method that is not partitioned the summaries only count, and `open_rows` holds the open window.
    """

    closed: Summary
    paused: Summary | None = None
    open_rows: Rows | None = None

    @property
    def latest(self) -> Summary:
        return self.paused or self.closed

    @property
    def has_read(self) -> bool:
        return bool(self.latest.count or self.latest.rejected or self.latest.corrections or self.latest.withdrawals)


@dataclass(frozen=True)
class Parts:
    """`owned` has learned from every source's closed windows, if the method is not partitioned."""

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


class Combiner:
    """Remembers its last merges and analyses, since each arrival changes one source only."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._recent: list[tuple[list[Summary | None], Analysis]] = []
        self._merges: dict[tuple[int, int], tuple[list[Summary], Summary]] = {}

    def receive(
        self, parts: Parts, source: str, summary: Summary, rows: Rows, *, provisional: bool
    ) -> tuple[Parts, Arrival]:
        """`summary` is the source's with `rows`, its latest window, which is still open if `provisional`."""
        engine = self._engine
        empty = engine.start().closed
        closed = parts.sources[source].closed if source in parts.sources else empty
        before = self.analyse(replace(parts, sources=parts.sources | {source: Part(closed)}))
        owned, part = parts.owned, Part(summary)
        if provisional:
            part = Part(closed, summary, None if engine.entry.partitioned else rows)
        elif not engine.entry.partitioned and len(rows):
            owned = engine.add(owned or empty, rows)
        parts = Parts(parts.sources | {source: part}, owned)
        return parts, Arrival(before, rows.first_reports, self.analyse(parts), provisional)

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
        if engine.entry.partitioned:
            return self._merge([part.latest for part in parts]) if parts else engine.start().closed
        total = engine.widen(owned) if owned else engine.start().closed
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
