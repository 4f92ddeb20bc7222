"""Add up the entries of all input partitions, and decide when each period closes.

A count is always that of all the events so far. The order in which they come decides only whether an event is in its
period's first row or in a correction.

One wild date must neither add years of empty periods nor close the present one. So the feed's span takes in a period
only if that is near, or if several events in a row lie beyond it; and a partition's watermark moves on likewise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Ints
from streambma.stream.count.messages import ADDED, ENDED, FILTERED, QUIET, REDRIVEN, REJECTED, REPEATED, Events
from streambma.stream.count.state import ALWAYS, ByUnit, Counts, Sender, Stray
from streambma.stream.count.units import Units
from streambma.values.faults import Cause, Fault

# A period is near the span if it is at most this many periods beyond it.
_NEAR = {"hour": 48, "day": 31, "week": 8, "month": 3, "year": 1}
# So many events in a row carry the span over a gap of up to so many periods. A long run carries it over any.
_RUN, _LONG_RUN, _FAR = 3, 100, {"hour": 744, "day": 366, "week": 53, "month": 12, "year": 3}
# A stray is reported once so many other events have come.
_PATIENCE = 1000
_WHOLE_MESSAGE = 2**62


class Closed(NamedTuple):
    """A period's counts, for the units at these places in the table."""

    period: int
    places: Ints
    counts: Ints


class Corrected(NamedTuple):
    period: int
    place: int
    events: int


class Refused(NamedTuple):
    """An event that does not count. If it has a `source`, the event stage has not reported it."""

    reason: Fault
    source: str = ""
    offset: int = 0


class Redriven(NamedTuple):
    """An event that was refused, and has been sent again."""

    reason: Fault


class Repeated:
    """A record that has come again."""


class Quiet:
    """No partition has had an event for some time."""


Happening = Closed | Corrected | Refused | Redriven | Repeated | Quiet


class Counter:
    """Works on a copy of the counts, which `result` gives back.

    A closed period can be corrected until `horizon` rows have been made since it began to close.
    """

    def __init__(self, counts: Counts, units: Units, topics: Sequence[str], horizon: int) -> None:
        self._counts, self._units, self._topics, self._horizon = counts, units, topics, horizon
        self._near, self._far, progress = _NEAR[units.spec.every], _FAR[units.spec.every], counts.progress
        self.senders = {source: replace(sender) for source, sender in progress.senders.items()}
        self._partitions = dict(progress.partitions)
        self._first, self._open, self._last = progress.first, progress.open, progress.last
        self._closed, self._strays = dict(progress.closed), list(progress.strays)
        self._rows, self._events, self.filtered = progress.rows, progress.events, progress.filtered
        self._cells, self._changed = dict(counts.cells), dict[int, dict[int, int]]()
        self._since: dict[int, int] | None = None

    def result(self) -> Counts:
        cells = self._cells | {period: ByUnit.of(own) for period, own in self._changed.items()}
        progress = replace(
            self._counts.progress,
            senders=self.senders,
            partitions=self._partitions,
            first=self._first,
            open=self._open,
            last=self._last,
            closed=self._closed,
            rows=self._rows,
            events=self._events,
            filtered=self.filtered,
            strays=tuple(self._strays),
        )
        return replace(self._counts, progress=progress, cells=cells)

    def read(self, message: Events) -> Iterator[Happening]:
        """Entries that have been read before are passed over. `senders` is up to date whenever this yields."""
        source = f"{message.topic}/{message.partition}"
        self._partitions[message.topic] = max(message.partitions, self._partitions.get(message.topic, 1))
        sender = self.senders.setdefault(source, Sender())
        sender.warnings = message.warnings | sender.warnings
        for offset, part, kind, unit, period, time, reached in message.entries.tolist():
            if (offset, part) <= (sender.offset, sender.part):
                continue
            sender.offset, sender.part = offset, part
            if kind == FILTERED:
                self.filtered += 1
            elif kind == REPEATED:
                yield Repeated()
            elif kind == REJECTED:
                yield Refused(Fault("", Cause(*message.causes[unit])))
            elif kind == REDRIVEN:
                yield Redriven(Fault("", Cause(*message.causes[unit])))
            elif happening := self._count(source, offset, unit, period, kind):
                yield happening
            if kind == ADDED:
                yield from self._follow(source, sender, time, period, reached)
        if message.end > sender.offset:
            sender.offset, sender.part = message.end - 1, _WHOLE_MESSAGE
            if message.silence:
                yield from self._silent(sender, message)

    def _follow(self, source: str, sender: Sender, time: int, period: int, reached: int) -> Iterator[Happening]:
        """Move the span and the watermark on after an event."""
        self._events, sender.silence = self._events + 1, 0
        # The people in one crash, or a default date that keeps coming, are one witness.
        others = [own for own in sender.run if own[0] != time]
        inside = self._first is not None and self._first <= period <= self._last
        sender.outside = 0 if inside else sender.outside + (len(others) == len(sender.run))
        sender.run = (*others[1 - _RUN :], (time, period, reached))
        if inside and reached <= sender.reached and not self._strays:
            return
        _, periods, shown = zip(*sender.run, strict=True)
        is_run = len(periods) == _RUN
        if not inside:
            self._strays.append(Stray(source, sender.offset, time, period, self._events))
            if self._first is not None:
                first, last = (max(periods), min(periods)) if is_run else (self._first, self._last)
                if max(self._first - first, last - self._last) > self._far and sender.outside < _LONG_RUN:
                    first, last = self._first, self._last
                yield from self._widen(min(first, self._first), max(last, self._last))
            elif is_run or len(self._strays) >= _PATIENCE:
                yield from self._begin()
        if self._first is not None:
            # One event can move a watermark on by one period, and a run of events by any number.
            is_next = reached <= max(self._open, sender.reached) + 1
            believed = reached if is_next else min(shown) if is_run else ALWAYS
            sender.reached = max(sender.reached, min(believed, self._last))
            yield from self._close_before(min(own.reached for own in self._all_senders()))
            yield from self._report_strays(self._events - _PATIENCE)

    def _count(self, source: str, offset: int, unit: int, period: int, change: int) -> Happening | None:
        has_closed = self._first is not None and self._first <= period < self._open
        if has_closed and not (period in self._closed and self._had_row(unit, period)):
            reason = f"late: its period, from {self._units.calendar.start(period)}, can no longer be corrected"
            return Refused(Fault(reason, Cause("", "late")), source, offset)
        if (own := self._changed.get(period)) is None:
            own = self._changed[period] = self._cells.pop(period, ByUnit()).as_dict()
        # Less than none is possible only if the event itself was refused.
        own[unit] = events = max(own.get(unit, 0) + change, 0)
        if change != ADDED and not any(own.values()):
            self._strays = [stray for stray in self._strays if stray.period != period]
            del self._changed[period]
        if not has_closed:
            return None
        self._made(1)
        return Corrected(period, self._units.places[unit], events)

    def _had_row(self, unit: int, period: int) -> bool:
        if self._since is None:
            self._since = self._counts.since.as_dict()
        return unit in self._units.places and self._since.get(unit, period + 1) <= period

    def _begin(self) -> Iterator[Happening]:
        periods = sorted({stray.time: stray.period for stray in self._strays}.values())
        self._first = self._open = self._last = periods[len(periods) // 2]
        return self._widen(self._first, self._last)

    def _widen(self, first: int, last: int) -> Iterator[Happening]:
        """To these periods, and to any with events that are then near."""
        assert self._first is not None
        periods = sorted({*self._cells, *self._changed})
        for period in periods:
            last = period if last < period <= last + self._near else last
        for period in reversed(periods):
            first = period if first - self._near <= period < first else first
        earlier, self._first, self._last = range(first, self._first), first, last
        self._strays = [stray for stray in self._strays if not first <= stray.period <= last]
        if self._open == earlier.stop:
            self._open = first
        else:
            yield from map(self._close, earlier)

    def _all_senders(self) -> list[Sender]:
        sources = (f"{topic}/{number}" for topic in self._topics for number in range(self._partitions.get(topic, 1)))
        return [self.senders.get(source, Sender()) for source in sources]

    def _silent(self, sender: Sender, message: Events) -> Iterator[Happening]:
        """A partition with nothing to read has come as far as any other. If all are quiet, the clock closes periods.

        It adds periods without events only to a feed that has come near today.
        """
        senders = self._all_senders()
        sender.silence, sender.reached = max(sender.silence, message.silence), max(own.reached for own in senders)
        yield from self._close_before(min(own.reached for own in senders))
        if min(message.silence, *(own.silence for own in senders)) < QUIET:
            return
        # While more may come, one or two events of long ago do not say where the feed begins.
        recent = any(abs(message.due - stray.period) <= self._near for stray in self._strays)
        witnesses = len({stray.time for stray in self._strays})
        if self._first is None and witnesses >= (_RUN if message.silence == QUIET and not recent else 1):
            yield from self._begin()
        if self._first is not None and message.silence == QUIET and 0 < message.due - 1 - self._last <= self._near:
            yield from self._widen(self._first, message.due - 1)
        yield from self._close_before(self._last + 1 if message.silence == ENDED else message.due)
        yield from self._report_strays(self._events)
        yield Quiet()

    def _close_before(self, period: int) -> Iterator[Happening]:
        while self._first is not None and self._open < min(period, self._last + 1):
            self._open += 1
            yield self._close(self._open - 1)

    def _close(self, period: int) -> Closed:
        hashes, since = self._units.hashes, self._counts.since
        if len(new := hashes[~np.isin(hashes, since.units)]):
            begun = np.full(len(new), max(period, self._open - 1) if len(since.units) else ALWAYS)
            since = ByUnit(np.append(since.units, new), np.append(since.numbers, begun))
            self._counts, self._since = replace(self._counts, since=since), None
        if period in self._changed:
            self._cells[period] = ByUnit.of(self._changed.pop(period))
        places = np.flatnonzero(since.at(hashes) <= period)
        closed = Closed(period, places, self._cells.get(period, ByUnit()).at(hashes[places]))
        self._closed[period] = self._rows
        self._made(len(places))
        return closed

    def _made(self, rows: int) -> None:
        """Count some rows, and settle the periods that the window stage may forget with the next."""
        self._rows += rows
        while self._closed and self._rows - self._closed[period := next(iter(self._closed))] >= self._horizon:
            del self._closed[period]
            totals = self._counts.settled.as_dict()
            for unit, events in (
                self._changed.pop(period, None) or self._cells.pop(period, ByUnit()).as_dict()
            ).items():
                totals[unit] = totals.get(unit, 0) + events
            self._counts = replace(self._counts, settled=ByUnit.of(totals))

    def _report_strays(self, until: int) -> Iterator[Happening]:
        while self._strays and self._first is not None and self._strays[0].events <= until:
            stray, start = self._strays.pop(0), self._units.calendar.start
            reason = (
                f"its period, from {start(stray.period)}, is far from those of the other events, which begin from "
                f"{start(self._first)} to {start(self._last)}; it will count only if the feed comes near it"
            )
            yield Refused(Fault(reason, Cause("", "out_of_range")), stray.source, stray.offset)
