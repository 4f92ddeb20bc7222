"""The stream's clock: each row's event time, and the watermark that says which event-time windows have closed."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.config.stream import WindowSpec
from streambma.data.rows import Rows
from streambma.stream.arrivals import NO_TIME, Arrivals
from streambma.stream.batch import Batch
from streambma.stream.stamps import CLOCK_AHEAD, STEADY, corrected
from streambma.stream.state import AheadOfMessages, KeyState, Partition
from streambma.values import cells
from streambma.values.faults import Cause, Fault

_MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 0.001}
_YEAR_1 = -62_135_596_800_000
# The least and the most milliseconds by which a message's timestamp may be ahead and still be believed.
_LEAST_MARGIN, _MOST_MARGIN = 2000.0, 60_000.0


class Times(NamedTuple):
    """For each row of a batch, in milliseconds: its event time, and its message's timestamp or −1."""

    event: Floats
    message: Floats


@dataclass(frozen=True)
class Clock:
    """If a time is `required`, a row without one is rejected. `half_life` is in milliseconds."""

    spec: WindowSpec
    date_format: str | None
    required: bool
    half_life: float | None = None

    def read(self, batch: Batch) -> tuple[Times | None, dict[int, str]]:
        """The rows' times, if the batch has any; and the reason for each row whose time cannot be used."""
        stamps = batch.timestamps
        if name := self.spec.time_column:
            # A row of a file or a frame has no message, and counts as sent now.
            stamps = np.full(batch.size, 1000 * time.time() // 1) if stamps is None else stamps
            times, faults = self._from_column(name, batch.columns[name], stamps)
            return Times(times, stamps), faults
        if stamps is None:
            return None, {}
        lacking = np.flatnonzero(stamps < 0).tolist() if self.required else []
        fault = Fault("the message has no timestamp", Cause("", "unreadable"))
        times = np.where(stamps < 0, np.nan, stamps)
        for row, copy in batch.resent_rows.items():
            times[row] = times[row] if copy.timestamp < 0 else copy.timestamp
        return Times(times, stamps), dict.fromkeys(lacking, fault)

    def believed(self, partition: Partition, batch: Batch, times: Times | None) -> tuple[Partition, Times | None]:
        """The times, with the timestamps of the messages that are stamped ahead corrected."""
        if times is None or batch.timestamps is None:
            return partition, times
        spec = self.spec
        margin = min(max(self.half_life / 4, _LEAST_MARGIN), _MOST_MARGIN) if self.half_life else _MOST_MARGIN
        found = corrected(partition.sent, times.message, 1000 * time.time() // 1, margin + 1000 * spec.allowed_lateness)
        # Only windows follow a steady run of timestamps into the future. Ageing never does.
        for row in (found.after_leap, found.after_future if spec.seconds else None):
            if row is not None and self.required and not spec.time_column:
                partition = partition.warned({CLOCK_AHEAD: batch.offset_of(row)})
        return replace(partition, sent=found.times), times._replace(message=found.stamps)

    def advance(self, state: KeyState, rows: Rows, places: Ints, times: Times | None) -> tuple[KeyState, Arrivals]:
        """Give one key's rows their times, and move its watermark on. `places` are their numbers in the batch."""
        if times is None or not len(rows):
            return state, Arrivals.untimed(rows, places, state.newest)
        event, stamps = times.event[places], times.message[places]
        # No row is taken to be newer than its message, whatever its date: it would age all the others.
        rows = replace(rows, time=np.where(stamps < 0, event, np.minimum(event, stamps)))
        arrivals = Arrivals.untimed(rows, places, state.newest)
        if not self.required:
            return state, arrivals
        arrivals = replace(arrivals, event_times=event.astype(np.int64))
        if not self.spec.seconds:
            return state, arrivals
        ahead, reached = _trusted_times(state.ahead, arrivals.event_times, stamps)
        newest = np.maximum.accumulate(np.maximum(reached, arrivals.newest_before))
        late = arrivals.event_times // self.spec.width < watermark(self.spec, newest)
        state = replace(state, ahead=ahead, newest=None if newest[-1] == NO_TIME else int(newest[-1]))
        return state, replace(arrivals, newest=newest, late=late)

    def _from_column(self, name: str, column: cells.Cells, stamps: Floats) -> tuple[Floats, dict[int, str]]:
        """A time far past its message's is refused, since its window would hold the row until then."""
        spec, numbers = self.spec, cells.to_numbers(column)
        with np.errstate(over="ignore"):
            times = numbers * (_MILLISECONDS[spec.time_unit] if spec.time_unit else np.nan)
            if np.isnan(numbers).any():
                times = np.where(np.isnan(numbers), cells.to_days(column, self.date_format) * 86_400_000, times)
            # Rounding first undoes the float error that could put a time just before its window's start.
            times = np.floor(np.round(times, 2))
        limit = np.where(stamps < 0, -_YEAR_1 * 4.0, stamps + 1000 * spec.allowed_ahead)
        faults: dict[int, str] = {}
        for row in np.flatnonzero(~((times >= _YEAR_1) & (times <= limit))).tolist():
            value = cells.cell(column, row)
            if cells.is_missing(value):
                reason = f"{name} is missing"
            elif times[row] > limit[row]:
                reason = f"{name} is {cells.show(value)}, more than window.allowed_ahead after its message was sent"
            elif spec.time_unit or np.isnan(numbers[row]):
                reason = f"{name} is {cells.show(value)}, not a time such as 2024-01-31T12:00:00Z"
            else:
                reason = f"{name} is a number; set window.time_unit, or fit's --time-unit, to s, ms or us"
            faults[row] = Fault(reason, Cause(name, "missing" if cells.is_missing(value) else "invalid"))
        return times, faults


def watermark(spec: WindowSpec, newest: Ints) -> Ints:
    """The number of the oldest event-time span that is still open once the stream has reached each of these times."""
    return (newest - round(1000 * spec.allowed_lateness)) // spec.width


def _trusted_times(ahead: AheadOfMessages, event: Ints, stamps: Floats) -> tuple[AheadOfMessages, Ints]:
    """The event time that each row shows the stream to have reached.

    A lone row that is dated after its message shows nothing, so that one wild date closes no window. In a long run
    of such rows, the stream has reached the earlier of each two neighbours' dates.
    """
    is_ahead, places = (stamps >= 0) & (event > stamps), np.arange(len(event))
    run = places - np.maximum.accumulate(np.where(is_ahead, -1 - ahead.run, places))
    agreed = np.where(run >= STEADY, np.minimum(event, np.append(ahead.last, event[:-1])), NO_TIME)
    return AheadOfMessages(int(run[-1]), int(event[-1])), np.where(is_ahead, agreed, event)
