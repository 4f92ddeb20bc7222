"""The window stage: observations to partial aggregates, for one input partition at a time."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from streambma.analysis.condensed import condense
from streambma.config.model import DEFAULT_WINDOW_ROWS
from streambma.config.pipeline import Config
from streambma.design.estimate import Estimate
from streambma.results import Rejection, message_id
from streambma.stream import redriven
from streambma.stream.batch import Batch
from streambma.stream.driver import Driver, WindowSummary
from streambma.stream.keyless import KeylessRejections
from streambma.stream.prepare.batches import prepared_batch
from streambma.stream.prepare.preparer import Preparer
from streambma.stream.stages.base import Output, RowsRead, Source
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.events import KEYS_A_MESSAGE, SeenKeys
from streambma.stream.stages.history import History
from streambma.stream.stages.partials import PartialAggregate, follows_any_cuts
from streambma.stream.stages.placement import seen_ids
from streambma.stream.stages.state import WindowState
from streambma.stream.state import NO_KEY, OpenWindow, Partition
from streambma.stream.steps import Step, flat_map
from streambma.summaries.engine import Engine

# A rejected message's bytes, even as Base64, must leave its report under a broker's default limit.
_REPORTED_VALUE_BYTES, _REPORTED_KEY_BYTES = 700_000, 10_000


def _seen_keys(keys: Sequence[str]) -> Iterator[SeenKeys]:
    keys = [key for key in keys if key != NO_KEY]
    for start in range(0, len(keys), KEYS_A_MESSAGE):
        yield SeenKeys(tuple(keys[start : start + KEYS_A_MESSAGE]))


class WindowStage:
    """`expansion_points` are each key's estimate from an earlier pass over the same input, if there was one."""

    def __init__(
        self, config: Config, history: History, expansion_points: Mapping[str, Estimate] | None = None
    ) -> None:
        self.config, self.setup, self._history = config, Setup.of(config), history
        self.engine = Engine(config.model, counting_only=not config.learns_by_partition, width=config.window.width)
        self.driver = Driver(self.engine, config.window, config.records, expansion_points or {})
        self.preparer = Preparer.of(config, config.row_columns)
        self.idle_after = config.window.idle_seconds
        self.close_after = config.window.close_after or math.inf
        # A trickle that closes no window must not look like a feed gone quiet.
        self.pause_every = config.alerts.quiet_seconds / 2 or math.inf

    def start(self, source: Source, partitions: int) -> WindowState:
        if self._history.holds(source):
            return WindowState(self._history.window_state(source, partitions))
        return WindowState(Partition({NO_KEY: self.driver.new_key}))

    def restore(self, sections: Mapping[str, Any]) -> WindowState:
        partition = WindowState.of(sections).partition
        keys = {key: self.driver.adopted(state) for key, state in partition.keys.items()}
        return WindowState(replace(partition, keys=keys))

    def resume(self, state: WindowState, source: Source) -> Step[Output, WindowState]:
        """The posterior stage has not heard of the keys and records of `initial_state`, or of an earlier release."""
        yield from _seen_keys(list(state.partition.keys))
        yield from seen_ids(str(source), (name for page in state.partition.memory.pages for name in page.ids))
        return replace(state, inherited={key: own.stream.closed.windows for key, own in state.partition.keys.items()})

    def advance(self, state: WindowState, source: Source, inputs: Iterable[Batch]) -> Step[Output, WindowState]:
        before, position = state, 0
        for batch in inputs:
            if batch.size:
                state = yield from self._prepare_and_take(state, source, batch)
                position = batch.offset_of(batch.size - 1) + 1
        flooded = self._flooded(before.partition, state.partition)
        return (yield from self.provisional(state, source, position, flooded))

    def pause(self, state: WindowState, source: Source, position: int) -> Step[Output, WindowState]:
        """Yield a provisional aggregate for each key that has read something since its last window closed."""
        keys, has_history = state.partition.keys, self._history.holds(source)
        waiting = [key for key in sorted(keys) if keys[key].stream.pending or keys[key].repeats or has_history]
        if state.partition.filtering.filtered and NO_KEY not in waiting:
            waiting.insert(0, NO_KEY)
        return self.provisional(state, source, position, waiting)

    def closed_aggregates(self, state: WindowState, source: Source, position: int) -> Iterator[PartialAggregate]:
        """Each key's summary of its closed windows, with no rows, for a reader that has heard of none of them."""
        partition = state.partition
        for key, own in sorted(partition.keys.items()):
            if (closed := own.stream.closed).windows or closed.rejected:
                counts = own.open_serials[:0], own.repeats, own.late, partition.warnings
                window = WindowSummary(key, closed, own.stream.open[:0].recoded(closed.levels), *counts)
                aggregate = self._aggregate(window, source, position, own.last_timestamp)
                aggregate = replace(aggregate, filtered=state.partition.filtering.filtered)
                yield replace(aggregate, keyless=partition.keyless) if key == NO_KEY else aggregate

    def open_windows(self, state: WindowState) -> list[tuple[str, OpenWindow]]:
        return [(key, window) for key, own in state.partition.keys.items() for window in own.open_windows]

    def close(
        self, state: WindowState, source: Source, position: int, windows: Sequence[tuple[str, OpenWindow]]
    ) -> Step[Output, WindowState]:
        def aggregate(window: WindowSummary) -> list[Output]:
            whole = self._aggregate(window, source, position, state.partition.keys[window.key].last_timestamp)
            return [self._shortened(state, replace(whole, filtered=state.partition.filtering.filtered), window, 0)]

        partition = yield from flat_map(self.driver.close(state.partition, windows), aggregate)
        waiting = [key for key in dict(windows) if partition.keys[key].stream.pending]
        return (yield from self.provisional(replace(state, partition=partition), source, position, waiting))

    def _prepare_and_take(self, state: WindowState, source: Source, batch: Batch) -> Step[Output, WindowState]:
        partition = redriven.opened(state.partition, batch)
        names = self.config.state_prefix, self.config.window.group_by
        if not self.preparer:
            partition, batch = redriven.admitted(partition, batch, *names)
            return replace(state, partition=(yield from self._take(partition, source, batch)))
        partition, rows, left_out, filtered = prepared_batch(self.preparer, self.config.records, partition, batch)
        partition, rows = redriven.admitted(partition, rows, *names)

        def with_filtered(output: Output) -> list[Output]:
            if isinstance(output, PartialAggregate):
                earlier = bisect_left(filtered, output.offset, key=lambda row: batch.offset_of(int(row)))
                return [replace(output, filtered=state.partition.filtering.filtered + earlier)]
            return [output]

        if rows.size:
            partition = yield from flat_map(self._take(partition, source, rows), with_filtered)
        else:
            partition = redriven.forgiving(partition, rows.forgiven)
        filtering = yield from state.partition.filtering.counting(left_out, self.config, str(source))
        return replace(state, partition=replace(partition.warned(rows.warnings), filtering=filtering))

    def _take(self, before: Partition, source: Source, batch: Batch) -> Step[Output, Partition]:
        def aggregate(window: WindowSummary) -> list[Output]:
            row = window.closed_by or 0
            timestamp = None if batch.timestamps is None else int(batch.timestamps[row])
            whole = self._aggregate(window, source, batch.offset_of(row) + 1, timestamp)
            if not self.config.windows_grow:
                return [whole]
            rows, condensed = condense(self.engine, window.summary, window.rows)
            return [replace(whole, rows=rows, condensed=condensed)]

        step = self.driver.advance(before, replace(batch, source=str(source)))
        partition, rejections, ids = yield from flat_map(step, aggregate)
        yield from _seen_keys(list(partition.keys)[len(before.keys) :])
        yield from seen_ids(str(source), ids)
        for row, reason in rejections.items():
            yield self._rejection(source, batch, row, reason)
        late = partition.late - before.late if self.config.window.seconds else 0
        yield RowsRead(source.topic, batch.size - len(rejections) - len(batch.passed_over), len(rejections), late)
        return partition

    def _flooded(self, before: Partition, after: Partition) -> list[str]:
        """The keys that have had another window's worth of rejected rows. Those close no window, yet must be seen."""
        flood, keys = min(self.config.window.most_rows, DEFAULT_WINDOW_ROWS), []
        for key, state in after.keys.items():
            if state is not (earlier := before.keys.get(key)):
                counted, known = state.stream.closed.rejected, earlier.stream.rejected if earlier else 0
                if (state.stream.rejected - counted) // flood > max(known - counted, 0) // flood:
                    keys.append(key)
        return keys

    def provisional(
        self, state: WindowState, source: Source, position: int, keys: Sequence[str]
    ) -> Step[Output, WindowState]:
        """Yield these keys' open windows, unless that has been done since their last row."""
        partition, shown = state.partition, dict(state.shown) if keys else state.shown
        filtered = state.partition.filtering.filtered
        for key in keys:
            own = partition.keys[key]
            mark = own.stream.closed.windows, len(own.stream.open), own.stream.rejected, own.repeats + filtered
            if (earlier := shown.get(key, (-1, 0))) != mark:
                shown[key], window = mark, self.driver.provisional(partition, key)
                aggregate = replace(self._aggregate(window, source, position, own.last_timestamp), filtered=filtered)
                aggregate = self._shortened(state, aggregate, window, earlier[1] if earlier[0] == mark[0] else 0)
                yield replace(aggregate, keyless=partition.keyless) if key == NO_KEY else aggregate
        return replace(state, shown=shown)

    def _shortened(
        self, state: WindowState, aggregate: PartialAggregate, window: WindowSummary, rows_sent: int
    ) -> PartialAggregate:
        """For a pause or a timer: without what the posterior stage has, the earlier windows and the rows sent."""
        config, key = self.config, window.key
        if config.window.close_after:
            # The reader may have another owner's cuts. This owner's first window goes whole, to give it a base.
            has_base = state.partition.keys[key].stream.closed.windows > state.inherited.get(key, 0)
            return aggregate.as_delta(self.engine) if has_base and follows_any_cuts(config) else aggregate
        # A summary that was stored before its spans began to age has been given a clock that the reader's lacks.
        if config.learns_by_partition and window.provisional and not window.rebuilt and not self.engine.ageing.width:
            aggregate = aggregate.as_delta(self.engine)
        return replace(aggregate, rows=aggregate.rows[rows_sent:], rows_omitted=rows_sent)

    def _aggregate(
        self, window: WindowSummary, source: Source, position: int, timestamp: int | None
    ) -> PartialAggregate:
        # A timer may cut the same rows differently after a crash, so the one owner must know each row by its number.
        numbered = self.config.window.close_after and not self.config.learns_by_partition
        return PartialAggregate(
            self.setup,
            *source,
            position,
            window.key,
            window.provisional,
            window.summary,
            window.rows,
            window.late,
            window.start,
            window.repeats,
            tuple(sorted(name for name, offset in window.warnings.items() if offset < position)),
            KeylessRejections(),
            timestamp,
            window.serials if numbered else None,
        )

    def _rejection(self, source: Source, batch: Batch, row: int, reason: str) -> Rejection:
        origin, offset = batch.origin(row), batch.offset_of(row)
        key = origin.key and origin.key[:_REPORTED_KEY_BYTES]
        value = origin.value and origin.value[:_REPORTED_VALUE_BYTES]
        return Rejection(
            id=message_id(self.config.name, *source, offset, origin.row),
            pipeline=self.config.name,
            topic=source.topic,
            partition=source.partition,
            offset=offset,
            reason=str(reason),
            key=key,
            value=value,
            truncated=(key, value) != (origin.key, origin.value),
            row=origin.row,
        )
