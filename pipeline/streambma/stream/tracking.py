"""A session's rows by id and by time, as `fit` follows them across files."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from streambma.config.model import DEFAULT_WINDOW_ROWS
from streambma.data.rows import Rows
from streambma.results import Caveat
from streambma.stream.keys import NO_KEY, Batch, Partition, route
from streambma.stream.records import MOST_REMEMBERED, Memory, RecordSpec
from streambma.stream.windows import Feed, WindowSpec
from streambma.summaries.core import Engine, Stream, Summary
from streambma.values.cells import Columns


@dataclass(frozen=True)
class Tracking:
    """The columns of the records' ids and of the rows' times, and what is remembered of the records."""

    id: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    memory: Memory = field(default_factory=Memory)
    repeats: int = 0

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.id, self.time_column)))

    @property
    def caveats(self) -> list[Caveat]:
        message = (
            f"Only the last {MOST_REMEMBERED:,} records are remembered; an older one that came again counts twice."
        )
        return [Caveat(kind="records_forgotten", terms=[], message=message)] * (self.memory.end > MOST_REMEMBERED)

    def step(
        self,
        engine: Engine,
        stream: Stream,
        columns: Columns,
        window_rows: int | None,
        unusable: Mapping[int, str] | None,
        on_close: Callable[[Summary, Rows, int], None],
    ) -> tuple["Tracking", Stream, dict[int, str]]:
        """As `Engine.step`. A row has no message, so it counts as sent now."""
        settings = {"rows": window_rows or DEFAULT_WINDOW_ROWS, "time_column": self.time_column}
        window = WindowSpec.checked(settings | {"time_unit": self.time_unit})
        stamps = np.full(len(columns[self.columns[0]]), 1000 * time.time()) if self.time_column else None
        partition, rejections = route(
            engine,
            window,
            RecordSpec(id=self.id, remember=MOST_REMEMBERED),
            Partition({NO_KEY: Feed(stream, repeats=self.repeats)}, self.memory),
            Batch(columns, unusable or {}, stamps),
            lambda _, closed: on_close(closed.summary, closed.rows, closed.last_row),
            {NO_KEY: engine.expansion_point} if engine.expansion_point else {},
            lambda _: None,
        )
        feed = partition.feeds[NO_KEY]
        return replace(self, memory=partition.memory, repeats=feed.repeats), feed.stream, rejections
