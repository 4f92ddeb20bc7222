"""Put together the windows of several sources, such as a topic's partitions, into one posterior."""

from dataclasses import dataclass, field, replace

from streambma.engine.analysis import Analysis
from streambma.engine.core import Engine, Summary
from streambma.features.rows import Rows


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


@dataclass(frozen=True)
class Parts:
    """`owned` has learned from every source's closed windows, if the method is not partitioned."""

    sources: dict[str, Part] = field(default_factory=dict)
    owned: Summary | None = None


@dataclass(frozen=True)
class Arrival:
    """A window's rows, and the analyses without and with them."""

    before: Analysis
    rows: Rows
    after: Analysis
    provisional: bool


class Combiner:
    """Remembers its last analyses, since each is the next arrival's `before`."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._recent: list[tuple[list[Summary | None], Analysis]] = []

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
            part = Part(closed, summary, None if engine.method.partitioned else rows)
        elif not engine.method.partitioned:
            owned = engine.add(owned or empty, rows)
        parts = Parts(parts.sources | {source: part}, owned)
        return parts, Arrival(before, rows, self.analyse(parts), provisional)

    def analyse(self, parts: Parts) -> Analysis:
        ordered = [part for _, part in sorted(parts.sources.items()) if part.latest.count or part.latest.rejected]
        inputs = [parts.owned, *(part.latest for part in ordered)]
        for known, analysis in self._recent:
            if len(known) == len(inputs) and all(a is b for a, b in zip(known, inputs, strict=True)):
                return analysis
        analysis = Analysis(self._engine, self._total(parts.owned, ordered))
        self._recent = [*self._recent[-2:], (inputs, analysis)]
        return analysis

    def _total(self, owned: Summary | None, parts: list[Part]) -> Summary:
        engine = self._engine
        if engine.method.partitioned:
            return engine.merge([part.latest for part in parts]) if parts else engine.start().closed
        total = engine.widen(owned) if owned else engine.start().closed
        for part in parts:
            if part.open_rows:
                total = engine.add(total, part.open_rows)
        return replace(
            total,
            rejected=total.rejected + sum(part.latest.rejected for part in parts),
            windows=total.windows + sum(part.latest.windows for part in parts),
        )
