"""The count stage: from all partitions' entries to the model's rows, and on to partial aggregates."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streambma.arrays import Ints
from streambma.config.count import PERIOD
from streambma.config.pipeline import Config
from streambma.config.stream import MOST_REMEMBERED, RecordSpec, WindowSpec
from streambma.monitor.alerts.standing import OpenAlert
from streambma.results import Position, Rejection, message_id
from streambma.stream.batch import Batch
from streambma.stream.count.counter import Closed, Corrected, Counter, Quiet, Redriven, Refused, Repeated
from streambma.stream.count.messages import Events
from streambma.stream.count.state import Counts, Sender
from streambma.stream.count.units import Units
from streambma.stream.stages.base import Output, RowsRead, Source
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.events import SeenIds
from streambma.stream.stages.history import History
from streambma.stream.stages.partials import PartialAggregate
from streambma.stream.stages.state import WindowState
from streambma.stream.stages.window import WindowStage
from streambma.stream.state import NO_KEY
from streambma.stream.steps import Step, flat_map

_ROW_ID = "__row"
# The rows of at least so many periods can be corrected, and at least so many rows.
_PERIODS_REMEMBERED, _ROWS_REMEMBERED = 12, 500_000
# A period is one window, unless it has more rows than this.
_WINDOW_ROWS = 250_000


@dataclass(frozen=True)
class CountState:
    counts: Counts
    windows: WindowState
    # The input's positions when this owner last paused. They are not stored.
    shown: tuple[Position, ...] = field(default=())

    @property
    def open_alerts(self) -> list[OpenAlert]:
        return []

    def sections(self) -> dict[str, object]:
        counts = self.counts
        own = {"counting/": counts.progress, "by_unit/settled": counts.settled, "by_unit/since": counts.since}
        return self.windows.sections() | own | {f"by_unit/{period}": cells for period, cells in counts.cells.items()}


def stored_counts(sections: Mapping[str, Any]) -> Counts:
    by_unit = {name.removeprefix("by_unit/"): own for name, own in sections.items() if name.startswith("by_unit/")}
    settled, since = by_unit.pop("settled"), by_unit.pop("since")
    return Counts(sections["counting/"], {int(period): own for period, own in by_unit.items()}, settled, since)


class CountStage:
    """Its one source is the events topic. It has no timer that changes its rows: those come as messages."""

    close_after = math.inf

    def __init__(self, config: Config, units: Units) -> None:
        self.config, self.units, self._source = config, units, Source(config.counts_source, 0)
        remember = min(
            max(config.records.remember, _ROWS_REMEMBERED, _PERIODS_REMEMBERED * len(units)), MOST_REMEMBERED
        )
        self._horizon = remember if config.has_records else 0
        kept = config.window.model_dump(include={"idle_seconds", "close_after", "group_by", "max_keys"})
        of_rows = config.changed(
            count=None,
            prepare={},
            score={},
            kafka={"topics": config.kafka.topics, "summary_partitions": config.kafka.summary_partitions},
            window=WindowSpec(rows=_WINDOW_ROWS, time_column=PERIOD, **kept),
            records=RecordSpec(id=_ROW_ID, remember=remember) if self._horizon else RecordSpec(),
        )
        self.windows = WindowStage(of_rows, History(of_rows))
        self.windows.setup = Setup.of(config)
        self.idle_after, self.pause_every = self.windows.idle_after, self.windows.pause_every

    def start(self, source: Source, partitions: int) -> CountState:
        return CountState(Counts(), self.windows.start(self._source, partitions))

    def restore(self, sections: Mapping[str, Any]) -> CountState:
        return CountState(stored_counts(sections), self.windows.restore(sections))

    def counter(self, counts: Counts) -> Counter:
        return Counter(counts, self.units, self.config.kafka.topics, self._horizon)

    def resume(self, state: CountState, source: Source) -> Step[Output, CountState]:
        windows = yield from _labelled(self.windows.resume(state.windows, self._source), {}, 0)
        return replace(state, windows=windows)

    def advance(self, state: CountState, source: Source, inputs: Iterable[Events]) -> Step[Output, CountState]:
        counter, windows, made = self.counter(state.counts), state.windows, state.counts.progress.rows
        corrections: list[Corrected] = []

        def give(periods: Ints, places: Ints, counts: Ints) -> Step[Output, None]:
            nonlocal windows, made
            batch, made = self._batch(made, periods, places, counts), made + len(places)
            step = self.windows.advance(windows, self._source, [batch])
            windows = yield from _labelled(step, counter.senders, counter.filtered)

        def give_corrections() -> Step[Output, None]:
            if corrections:
                yield from give(*np.array(corrections).T)
                corrections.clear()

        for happening in (happening for message in inputs for happening in counter.read(message)):
            if isinstance(happening, Corrected):
                corrections.append(happening)
            elif isinstance(happening, Refused | Redriven | Repeated):
                windows = _noting(windows, happening)
                if isinstance(happening, Refused) and happening.source:
                    yield self._rejection(happening)
            # Where rows age window by window, only a period may close one.
            elif isinstance(happening, Closed) or not self.windows.engine.ageing.by_window:
                yield from give_corrections()
                if not isinstance(happening, Quiet):
                    yield from give(
                        np.full(len(happening.places), happening.period), happening.places, happening.counts
                    )
                closing = self.windows.close(windows, self._source, made, self.windows.open_windows(windows))
                windows = yield from _labelled(closing, counter.senders, counter.filtered)
        yield from give_corrections()
        return replace(state, counts=counter.result(), windows=windows)

    def pause(self, state: CountState, source: Source, position: int) -> Step[Output, CountState]:
        """Events in open periods change no figure, but an update must show that the feed is not quiet."""
        progress, windows = state.counts.progress, state.windows
        if (positions := _positions(progress.senders)) != state.shown and any(own.offset for own in positions):
            windows = replace(windows, shown={key: own for key, own in windows.shown.items() if key != NO_KEY})
            step = self.windows.provisional(windows, self._source, progress.rows, [NO_KEY])
            windows = yield from _labelled(step, progress.senders, progress.filtered)
        step = self.windows.pause(windows, self._source, progress.rows)
        return replace(
            state, windows=(yield from _labelled(step, progress.senders, progress.filtered)), shown=positions
        )

    def open_windows(self, state: CountState) -> Sequence[Any]:
        return ()

    def close(
        self, state: CountState, source: Source, position: int, windows: Sequence[Any]
    ) -> Step[Output, CountState]:
        return self.pause(state, source, position)

    def _batch(self, first: int, periods: Ints, places: Ints, counts: Ints) -> Batch:
        """A row's offset is its number among all the rows that have been made."""
        columns = self.units.rows(places, periods, counts)
        pairs = zip(periods.tolist(), self.units.hashes[places].tolist(), strict=True)
        ids = {_ROW_ID: [f"{period}:{unit:x}" for period, unit in pairs]} if self._horizon else {}
        return Batch(columns | ids, offset_of=lambda row: first + row, origin_of=Batch(columns).origin)

    def _rejection(self, refused: Refused) -> Rejection:
        """This stage does not have the message itself."""
        topic, _, partition = refused.source.rpartition("/")
        return Rejection(
            id=message_id(self.config.state_prefix, topic, int(partition), refused.offset, str(refused.reason)),
            pipeline=self.config.name,
            topic=topic,
            partition=int(partition),
            offset=refused.offset,
            reason=str(refused.reason),
            key=None,
            value=None,
            truncated=True,
        )


def _noting(windows: WindowState, happening: Refused | Redriven | Repeated) -> WindowState:
    """An event has no key of its own, so it goes with the rows of none."""
    keys = windows.partition.keys
    if isinstance(happening, Refused):
        own = replace(keys[NO_KEY], stream=keys[NO_KEY].stream.rejecting([happening.reason]))
    elif isinstance(happening, Redriven):
        own = replace(keys[NO_KEY], stream=keys[NO_KEY].stream.forgiving(happening.reason))
    else:
        own = replace(keys[NO_KEY], repeats=keys[NO_KEY].repeats + 1)
    return replace(windows, partition=replace(windows.partition, keys=keys | {NO_KEY: own}))


def _positions(senders: Mapping[str, Sender]) -> tuple[Position, ...]:
    places = sorted(
        (name.rpartition("/")[0], int(name.rpartition("/")[2]), own.offset) for name, own in senders.items()
    )
    return tuple(Position(topic=topic, partition=number, offset=offset + 1) for topic, number, offset in places)


def _labelled(
    step: Step[Output, WindowState], senders: Mapping[str, Sender], filtered: int
) -> Step[Output, WindowState]:
    """A step of the window stage, which then tells of the input topics and not of the rows made from them."""

    def of_input(output: Output) -> list[Output]:
        if isinstance(output, PartialAggregate):
            warnings = {name for own in senders.values() for name, at in own.warnings.items() if at <= own.offset}
            return [replace(output, warnings=tuple(sorted(warnings)), filtered=filtered, inputs=_positions(senders))]
        return [] if isinstance(output, SeenIds | RowsRead) else [output]

    return flat_map(step, of_input)
