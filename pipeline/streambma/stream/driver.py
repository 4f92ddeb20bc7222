"""The one driver of the stream. Kafka's workers, `backtest`, `fit` and the Python classes all give it their batches.

A batch goes through four parts: its rows are validated and grouped by key, the clock gives them their times, records
with ids become changes to earlier rows, and the windowing says which windows close. The engine learns from each.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streambma.arrays import Ints
from streambma.config.stream import RecordSpec, WindowSpec
from streambma.data.rows import Rows
from streambma.design.estimate import Estimate
from streambma.stream import rebuild, redriven
from streambma.stream.arrivals import Arrivals
from streambma.stream.batch import Batch, Forgiven
from streambma.stream.clock import Clock, watermark
from streambma.stream.keys import admit_keys
from streambma.stream.records import FORGOTTEN, HISTORY_WITHOUT_IDS, TRUNCATED, Reconciler, read_ids
from streambma.stream.screen import News, Screening, for_the_tally
from streambma.stream.splitting import SplitReader
from streambma.stream.state import NO_KEY, KeyState, OpenWindow, Partition, Stream
from streambma.stream.steps import Step
from streambma.stream.unchanged import restore_unchanged
from streambma.stream.windows import Cut, TimeWindows, Windowing, by_rows
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary
from streambma.values.faults import Tally


@dataclass(frozen=True)
class WindowSummary:
    """One of a key's windows, with the summary and the counts of all the key's rows up to its end."""

    key: str
    summary: Summary
    rows: Rows
    # As `KeyState.open_serials` numbers them.
    serials: Ints
    repeats: int
    late: int
    # The partition's feed warnings. Those at a later offset than the window's end do not apply to it yet.
    warnings: Mapping[str, int]
    # As in `Cut`.
    closed_by: int | None = None
    start: int | None = None
    provisional: bool = False
    # Whether a provisional summary was learned anew from memory, and so is more than the closed one plus `rows`.
    rebuilt: bool = False


class Advanced(NamedTuple):
    """The state after a batch, the reason for each of its rejected rows in row order, and its records' ids."""

    partition: Partition
    rejections: dict[int, str]
    ids: Sequence[str | None]


class Driver:
    """`expansion_points` are each key's estimate from an earlier pass over the same rows, if there was one."""

    def __init__(
        self,
        engine: Engine,
        window: WindowSpec,
        records: RecordSpec,
        expansion_points: Mapping[str, Estimate],
        windowing: Windowing | None = None,
    ) -> None:
        self._engine, self._window, self._records, self._points = engine, window, records, expansion_points
        timed = bool(window.time_column or window.seconds or engine.ageing.by_time)
        self._clock = Clock(window, engine.spec.date_format, timed, engine.ageing.half_life)
        # A record must keep its own time, since that gives the weight at which it may have to be withdrawn.
        by_time = TimeWindows(window, ages_late_rows_as_new=bool(engine.ageing.width) and not records.id)
        self._windowing = windowing or (by_time if window.seconds else by_rows(window.rows, engine))

    @cached_property
    def new_key(self) -> KeyState:
        return KeyState(Stream.after(self._engine, self._engine.empty()))

    def engine_for(self, key: str) -> Engine:
        return self._engine.expanding_at(self._points.get(key))

    def advance(self, partition: Partition, batch: Batch) -> Step[WindowSummary, Advanced]:
        """Take in a batch, and yield each window that closes."""
        ids, id_faults = read_ids(self._records.columns, batch)
        if batch.text_columns or batch.left_out:
            texts, batch = restore_unchanged(partition.texts, batch, ids, self._records.remember)
            partition = replace(partition, texts=texts)
        partition = replace(partition, keys=dict(partition.keys)).warned(batch.warnings)
        spikes = defaultdict[str, News](list)
        partition, arrivals, rejected = self._validated(partition, batch, id_faults, spikes)
        if self._records.id:
            partition, arrivals, unknown = self._reconciled(partition, batch, arrivals, ids)
            rejected[NO_KEY] |= unknown
        partition = redriven.forgiving(partition, (own for own in batch.forgiven if own.key not in arrivals))
        if NO_KEY not in arrivals and rejected[NO_KEY]:
            state = partition.keys.get(NO_KEY, self.new_key)
            reasons = [reason for _, reason in sorted(rejected[NO_KEY].items())]
            partition.keys[NO_KEY] = replace(state, stream=state.stream.rejecting(reasons))
        for key, own in arrivals.items():
            state, cuts = partition.keys[key], list[Cut]()
            if len(own.rows):
                state, cuts, late = self._windowing.assign(state, own)
                rejected[key] |= late
            earlier = state.stream.closed.tally.spikes + state.stream.tally.spikes
            news = for_the_tally(self._engine.coding, spikes[key], earlier, batch, own, rejected[key])
            forgiven = [each for each in batch.forgiven if each.key == key]
            partition.keys[key] = yield from self._close_windows(
                partition, key, state, cuts, rejected[key], own.repeats, news, forgiven
            )
        rejections = dict(sorted(pair for reasons in rejected.values() for pair in reasons.items()))
        return Advanced(redriven.noted(partition, batch, rejected, self._window.group_by), rejections, ids)

    def close(self, partition: Partition, windows: Sequence[tuple[str, OpenWindow]]) -> Step[WindowSummary, Partition]:
        """Close these open windows of these keys as they stand, as a timer or the end of the input does."""
        keys = dict(partition.keys)
        for key, window in sorted(windows):
            cut = self._windowing.cut_early(keys[key], window)
            keys[key] = yield from self._close_windows(partition, key, keys[key], [cut], {}, np.zeros(0, np.int64), [])
        return replace(partition, keys=keys)

    def provisional(self, partition: Partition, key: str) -> WindowSummary:
        """The key's summary as if its open rows were added now. Its `windows` still counts the closed ones."""
        state = partition.keys[key]
        stream = state.stream
        summary = self.engine_for(key).add(stream.closed, stream.open) if len(stream.open) else stream.closed
        summary = replace(summary, rejected=stream.rejected, tally=summary.tally + stream.tally)
        best = self._accurate(partition, key, summary, lambda: stream.open[:0])
        counts = state.open_serials, state.repeats, state.late, partition.warnings
        return WindowSummary(key, best, stream.open, *counts, provisional=True, rebuilt=best is not summary)

    def adopted(self, state: KeyState) -> KeyState:
        """A stored state under today's settings: with the levels that are declared now, and ageing by time if set."""
        engine, closed, rows = self._engine, state.stream.closed, state.stream.open
        closed, rows = engine.widen(closed), rows.recoded(engine.with_declared([rows.levels]))
        if engine.ageing.width and self._window.seconds:
            if closed.clock is None and closed.count and state.newest is not None:
                last_closed = watermark(self._window, np.array(state.newest)) - 1
                closed = replace(closed, clock=float(last_closed * self._window.width))
            if rows.time is None or np.isnan(rows.time).any():
                rows = replace(rows, time=1.0 * state.spans * self._window.width)
        return replace(state, stream=replace(state.stream, closed=closed, open=rows))

    def compacted(self, partition: Partition) -> Partition:
        """With no more rows kept in any summary than the model's settings allow."""
        keys = {
            key: replace(own, stream=replace(own.stream, closed=self.engine_for(key).merge([own.stream.closed])))
            for key, own in partition.keys.items()
        }
        return replace(partition, keys=keys)

    def _validated(
        self,
        partition: Partition,
        batch: Batch,
        id_faults: Mapping[int, str],
        spikes: dict[str, News],
    ) -> tuple[Partition, dict[str, Arrivals], defaultdict[str, dict[int, str]]]:
        """Each key's usable rows with their times, and the reasons of each key's other rows. Fills in `spikes`."""
        keys, spec, rejected = partition.keys, self._window, defaultdict[str, dict[int, str]](dict)
        times, faults = self._clock.read(batch)
        partition, times = self._clock.believed(partition, batch, times)
        # A deletion is no row of the model, so the reader passes over it as it does over an unusable one.
        unusable = {**faults, **id_faults, **batch.unusable, **dict.fromkeys(batch.without_values, "")}
        reader, groups = SplitReader(self._engine.coding, batch, unusable), {NO_KEY: np.arange(batch.size)}
        if name := spec.group_by:
            groups, reasons = admit_keys(name, batch.columns[name], keys, spec.max_keys, reader)
            others = np.delete(np.arange(batch.size), np.concatenate([np.zeros(0, np.int64), *groups.values()]))
            rejected[NO_KEY] = {row: reasons[row] for row in others.tolist() if row not in batch.without_values}
            keyless = partition.keyless.counting(batch.columns[name], rejected[NO_KEY], spec.max_keys)
            partition = replace(partition, keyless=keyless)
        arrivals = {}
        for key, places in groups.items():
            state = keys.get(key, self.new_key)
            rows, usable, reasons = reader.read(places, state.stream.open.levels)
            if len(rows) and (policy := self._engine.spec.outliers) != "keep":
                screening = Screening(state.stream.screen, self._engine.coding, batch, rejects=policy == "reject")
                rows, usable = screening.passed(rows, usable)
                state = replace(state, stream=replace(state.stream, screen=screening.screen))
                reasons, spikes[key] = reasons | screening.rejected, screening.news
            if batch.timestamps is not None and self._engine.ageing.memory and len(places):
                state = replace(state, last_timestamp=int(batch.timestamps[places[-1]]))
            keys[key], arrivals[key] = self._clock.advance(state, rows, usable, times)
            arrivals[key] = arrivals[key].excusing(batch.resent_rows)
            rejected[key] = {place: reason for place, reason in reasons.items() if place not in batch.without_values}
        return partition, arrivals, rejected

    def _reconciled(
        self,
        partition: Partition,
        batch: Batch,
        arrivals: Mapping[str, Arrivals],
        ids: Sequence[str | None],
    ) -> tuple[Partition, dict[str, Arrivals], dict[int, str]]:
        """Turn the rows into changes to each key's records. Also returns the deletions of unknown records."""
        keys, coding = partition.keys, self._engine.coding

        def none_for(key: str) -> Arrivals:
            state = keys.setdefault(key, self.new_key)
            return Arrivals.untimed(state.stream.open[:0], np.zeros(0, np.int64), state.newest)

        def step_of(key: str, position: int) -> int:
            return keys[key].stream.closed.steps + 1 + self._windowing.windows_before(keys[key], position)

        reconciler = Reconciler(
            self._records,
            time_is_a_value=bool(self._window.time_column),
            rejects_late=self._window.late_rows == "reject",
            id_is_cluster=coding.clustered and not coding.cluster,
            step_of=step_of if self._engine.ageing.by_window else None,
        )
        result = reconciler.reconcile(partition.memory, batch, ids, arrivals, none_for)
        warnings = {} if result.first_to_evict is None else {FORGOTTEN: batch.offset_of(result.first_to_evict)}
        return replace(partition.warned(warnings), memory=result.memory), result.changes, result.unknown

    def _close_windows(
        self,
        partition: Partition,
        key: str,
        state: KeyState,
        cuts: Sequence[Cut],
        rejections: Mapping[int, str],
        repeats: Ints,
        spikes: News,
        forgiven: Sequence[Forgiven] = (),
    ) -> Step[WindowSummary, KeyState]:
        """Close a key's windows in order. This is the only place where a window closes.

        `rejections` and `repeats` are the batch's rows that fill no window. Each window counts those before its end,
        and likewise the rejections that are `forgiven`.
        """
        engine, stream, serials = self.engine_for(key), state.stream, state.open_serials
        rejected_rows, summary, tally, counted = sorted(rejections), stream.closed, stream.tally, 0
        reasons, still_open = [rejections[row] for row in rejected_rows], np.ones(len(stream.open), np.bool_)
        earlier = stream.rejected
        for cut in cuts:
            rows, still_open[cut.members] = stream.open[cut.members], False
            passed = bisect_left(rejected_rows, cut.closed_by or 0)
            noted = bisect_right(spikes, cut.closed_by or 0, key=itemgetter(0))
            tally, spikes = tally.noting([spike for _, spike in spikes[:noted]]), spikes[noted:]
            undone = bisect_right(forgiven, cut.closed_by or 0, key=itemgetter(0))
            tally = reduce(Tally.without, (own.fault for own in forgiven[:undone]), tally)
            earlier, forgiven = earlier - undone, forgiven[undone:]
            summary = engine.add(summary, rows)
            summary = replace(
                summary,
                windows=summary.windows + 1,
                rejected=earlier + passed,
                tally=summary.tally + tally.counting(reasons[counted:passed]),
            )
            summary = self._accurate(partition, key, summary, lambda: stream.open[np.flatnonzero(still_open)])
            tally, counted = Tally(), passed
            counts = state.repeats + int(repeats.searchsorted(cut.closed_by or 0)), cut.late, partition.warnings
            rows = rows.recoded(summary.levels)
            yield WindowSummary(key, summary, rows, serials[cut.members], *counts, cut.closed_by, cut.start)
        left = np.flatnonzero(still_open)
        if cuts and len(state.spans):
            state = replace(state, spans=state.spans[left], serials=serials[left])
        rows = stream.open[left] if cuts else stream.open
        tally = tally.counting(reasons[counted:]).noting([spike for _, spike in spikes])
        stream = Stream(summary, rows, earlier + len(reasons), tally, stream.screen)
        stream = reduce(Stream.forgiving, (own.fault for own in forgiven), stream)
        return replace(state, stream=stream, repeats=state.repeats + len(repeats))

    def _accurate(self, partition: Partition, key: str, summary: Summary, unlearned: Callable[[], Rows]) -> Summary:
        """The summary, rebuilt if withdrawals have spoilt it and the memory still has all of its records."""
        engine = self.engine_for(key) if summary.removed else None
        complete = partition.memory.complete and HISTORY_WITHOUT_IDS not in partition.warnings
        # A truncation empties the memory, but does not take out the records that had been forgotten.
        complete &= not (TRUNCATED in partition.warnings and FORGOTTEN in partition.warnings)
        if engine and complete and rebuild.needs_rebuilding(engine, summary):
            return rebuild.rebuilt(engine, summary, partition.memory, key, unlearned())
        return summary
