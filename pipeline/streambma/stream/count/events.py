"""The event stage: from one input partition's messages to what they do to the counts."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streambma.arrays import Ints
from streambma.config.pipeline import Config
from streambma.stream import redriven
from streambma.stream.batch import Batch
from streambma.stream.clock import Clock
from streambma.stream.count import messages
from streambma.stream.count.messages import (
    ADDED,
    FILTERED,
    IDLE,
    KIND,
    OFFSET,
    PART,
    QUIET,
    REACHED,
    REDRIVEN,
    REJECTED,
    TIME,
    Events,
)
from streambma.stream.count.records import changes
from streambma.stream.count.units import NO_UNIT, Units
from streambma.stream.prepare.batches import prepared_batch
from streambma.stream.records import FORGOTTEN, read_ids
from streambma.stream.stages.base import Output, RowsRead, Source
from streambma.stream.stages.history import History
from streambma.stream.stages.placement import seen_ids
from streambma.stream.stages.state import WindowState
from streambma.stream.stages.window import WindowStage
from streambma.stream.state import NO_KEY, OpenWindow, Partition
from streambma.stream.steps import Step
from streambma.stream.unchanged import restore_unchanged
from streambma.values import cells
from streambma.values.faults import Cause, Fault

# A partition without events says so at least this often, in seconds. Unless `window.close_after` is longer, it then
# also counts as quiet.
_HEARTBEAT = 10.0


@dataclass(frozen=True)
class EventState(WindowState):
    """Its further fields are not stored: the topic's partitions, this owner's last event, and its silence since."""

    partitions: int = 0
    last_event: int = -1
    silent_seconds: float = 0.0


class EventStage(WindowStage):
    """Takes the window stage's place on the input topics. It keeps the records and the feed warnings, and no model."""

    def __init__(self, config: Config, history: History, units: Units) -> None:
        super().__init__(config, history)
        self._units, self._clock = units, Clock(config.window, config.model.date_format, required=True)
        self._quiet_after = config.window.close_after or _HEARTBEAT
        self.close_after, self.pause_every = min(self._quiet_after, _HEARTBEAT), math.inf

    def start(self, source: Source, partitions: int) -> WindowState:
        return EventState(Partition({}), partitions=partitions)

    def restore(self, sections: Mapping[str, Any]) -> WindowState:
        return EventState.of(sections)

    def advance(self, state: WindowState, source: Source, inputs: Iterable[Batch]) -> Step[Output, WindowState]:
        for batch in inputs:
            if batch.size:
                state = yield from self._read(state, source, batch)
        return state

    def pause(self, state: WindowState, source: Source, position: int) -> Step[Output, WindowState]:
        yield self.silence(state, source, position, IDLE)
        return state

    def open_windows(self, state: WindowState) -> list[tuple[str, OpenWindow]]:
        """Each event starts the timer anew, and it goes off again and again while none comes."""
        assert isinstance(state, EventState)
        return [(NO_KEY, OpenWindow(0, state.last_event))]

    def close(
        self, state: WindowState, source: Source, position: int, windows: Sequence[tuple[str, OpenWindow]]
    ) -> Step[Output, WindowState]:
        assert isinstance(state, EventState)
        seconds = state.silent_seconds + self.close_after
        yield self.silence(state, source, position, QUIET if seconds >= self._quiet_after else IDLE)
        return replace(state, silent_seconds=seconds)

    def silence(self, state: WindowState, source: Source, position: int, kind: int) -> Events:
        """The clock reaches the count stage in a message, so that reading its input again gives the same rows."""
        assert isinstance(state, EventState)
        due = int(self._reached(np.array([round(1000 * time.time())]))[0])
        return Events(*source, state.partitions, position, silence=kind, due=due)

    def _read(self, state: WindowState, source: Source, raw: Batch) -> Step[Output, WindowState]:
        assert isinstance(state, EventState)
        spec, partition, batch, filtered = (
            self.config.records,
            redriven.opened(state.partition, raw),
            raw,
            np.zeros(0, np.int64),
        )
        if self.preparer:
            partition, batch, left_out, filtered = prepared_batch(self.preparer, spec, partition, raw)
            filtering = yield from state.partition.filtering.counting(left_out, self.config, str(source))
            partition = replace(partition, filtering=filtering)
        partition, batch = redriven.admitted(partition, batch, self.config.state_prefix, None)
        ids, faults = read_ids(spec.columns, batch) if spec.id else ([], {})
        if batch.text_columns or batch.left_out:
            texts, batch = restore_unchanged(partition.texts, batch, ids, spec.remember)
            partition = replace(partition, texts=texts)
        events, rejected = self._events(batch, faults)
        if spec.id:
            usable = {row: (unit, period) for row, _, _, unit, period, _, _ in events.tolist()}
            memory, listed, unknown, evicting = changes(spec, partition.memory, batch, ids, usable)
            times = dict(zip(usable, events[:, TIME:].tolist(), strict=True))
            events = _table([(row, 0, *rest, *times.get(row, (0, 0))) for row, *rest in listed])
            warnings = {} if evicting is None else {FORGOTTEN: batch.offset_of(evicting)}
            partition, rejected = replace(partition, memory=memory).warned(warnings), rejected | unknown
            yield from seen_ids(str(source), ids)
        for row, reason in sorted(rejected.items()):
            yield self._rejection(source, batch, row, reason)
        yield RowsRead(source.topic, batch.size - len(rejected), len(rejected), 0)
        partition = redriven.noted(partition, batch, {NO_KEY: rejected}, None)
        state, causes = replace(state, partition=partition.warned(batch.warnings)), dict[Cause, int]()
        refusals = [(row, 0, REJECTED, causes.setdefault(_cause(why), len(causes))) for row, why in rejected.items()]
        omissions = _table([(raw.offset_of(message), 0, FILTERED) for message in filtered.tolist()])
        entries = np.concatenate([events, _table(refusals)])
        entries = entries[entries[:, OFFSET].argsort(kind="stable")]
        entries[:, OFFSET] = list(map(batch.offset_of, entries[:, OFFSET].tolist()))
        forgiven = _table(
            [(own.offset, 0, REDRIVEN, causes.setdefault(_cause(own.fault), len(causes))) for own in batch.forgiven]
        )
        entries = _numbered(np.concatenate([forgiven, entries, omissions]))
        whole = Events(*source, state.partitions, raw.offset_of(raw.size - 1) + 1, entries, tuple(causes))
        yield from _in_pieces(replace(whole, warnings=state.partition.warnings))
        has_event = (entries[:, KIND] == ADDED).any()
        return replace(state, last_event=whole.end, silent_seconds=0.0) if has_event else state

    def _events(self, batch: Batch, id_faults: Mapping[int, str]) -> tuple[Ints, dict[int, str]]:
        """An entry for each usable row, with its number in the batch as its offset; and the others' reasons."""
        if not batch.size:
            return _table([]), {}
        (times, faults), units = self._clock.read(batch), self._units.of_events(batch.columns)
        assert times
        rejected = {**faults, **id_faults, **batch.unusable}
        for row in np.flatnonzero(units == NO_UNIT).tolist():
            if row not in rejected and row not in batch.without_values:
                rejected[row] = self._unknown_unit(batch, row)
        rows, moments = np.delete(np.arange(batch.size), [*rejected, *batch.without_values]), times.event
        if (name := self.config.window.time_column) and not self.config.window.time_unit:
            moments = moments + self._units.calendar.local_shifts(batch.columns[name], self.config.model.date_format)
        # An event that is dated after its message does not show that the feed has come so far.
        shown = np.where(times.message < 0, moments, np.minimum(moments, times.message))
        own, reached = moments[rows].astype(np.int64), self._reached(shown[rows].astype(np.int64))
        figures = [rows, 0 * rows, 0 * rows + ADDED, units[rows], self._units.calendar.periods(own), own, reached]
        return np.column_stack(figures), {row: why for row, why in rejected.items() if row not in batch.without_values}

    def _reached(self, times: Ints) -> Ints:
        return self._units.calendar.periods(times - round(1000 * self.config.window.allowed_lateness))

    def _unknown_unit(self, batch: Batch, row: int) -> Fault:
        spec = self._units.spec
        values = {name: cells.cell(batch.columns[name], row) for name in spec.columns}
        for name in (name for name, value in values.items() if cells.is_missing(value)):
            return Fault(f"{name} is missing", Cause(name, "missing"))
        unit = " and ".join(f"{name} {cells.show(value)}" for name, value in values.items())
        return Fault(f"unknown unit: the table {spec.over} has no {unit}", Cause(spec.columns[0], "unknown_unit"))


def _cause(reason: str) -> Cause:
    return reason.causes[0] if isinstance(reason, Fault) and reason.causes else Cause("", "unreadable")


def _table(entries: Sequence[Sequence[int]]) -> Ints:
    """Each entry has as many of the first columns as the others. The rest are 0."""
    table = np.zeros((len(entries), REACHED + 1), np.int64)
    if entries:
        table[:, : len(entries[0])] = entries
    return table


def _numbered(entries: Ints) -> Ints:
    """In the order of their messages, each with its part."""
    entries = entries[entries[:, OFFSET].argsort(kind="stable")]
    entries[:, PART] = np.arange(len(entries)) - entries[:, OFFSET].searchsorted(entries[:, OFFSET])
    return entries


def _in_pieces(whole: Events) -> Iterator[Events]:
    size = messages.ENTRIES_A_MESSAGE
    for start in range(0, max(len(whole.entries), 1), size):
        is_last = start + size >= len(whole.entries)
        yield replace(whole, entries=whole.entries[start : start + size], end=whole.end if is_last else 0)
