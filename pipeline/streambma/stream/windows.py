"""Cut one stream into windows, by row count or by event time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from streambma.arrays import Floats, Ints
from streambma.config.model import DEFAULT_WINDOW_ROWS
from streambma.data.rows import Change, Rows
from streambma.settings import Settings
from streambma.stream.intake import NO_TIME, Ahead, Intake
from streambma.summaries.core import Engine, Stream, Summary
from streambma.values import cells
from streambma.values.faults import Cause, Fault, Tally

# An open window's rows are held in the state, so even an event-time window must have a largest size.
_TIMED_WINDOW_ROWS = 50_000
_MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 0.001}
_YEAR_1 = -62_135_596_800_000
_CENTURIES = 1e10

# As in `Engine.take`.
Mend = Callable[[Summary, Rows], Summary]


class WindowSpec(Settings):
    rows: Annotated[int, Field(ge=1)] = DEFAULT_WINDOW_ROWS
    idle_seconds: Annotated[float, Field(gt=0)] = 2.0
    close_after: Annotated[float, Field(gt=0)] | None = None
    seconds: Annotated[float, Field(ge=0.001, le=_CENTURIES)] | None = None
    time_column: str | None = None
    time_unit: Literal["s", "ms", "us"] | None = None
    allowed_lateness: Annotated[float, Field(ge=0, le=_CENTURIES)] = 0.0
    allowed_ahead: Annotated[float, Field(ge=0, le=_CENTURIES)] = 86_400.0
    late_rows: Literal["reject", "include"] = "reject"
    group_by: str | None = None
    max_keys: Annotated[int, Field(ge=1, le=100_000)] = 5000

    @model_validator(mode="before")
    @classmethod
    def _default_rows(cls, values: Any) -> Any:
        return {"rows": _TIMED_WINDOW_ROWS} | values if isinstance(values, dict) and values.get("seconds") else values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.seconds and (self.allowed_lateness or self.late_rows != "reject"):
            raise ValueError("allowed_lateness and late_rows need seconds, the length of a window")
        if self.time_unit and not self.time_column:
            raise ValueError("time_unit needs time_column")
        return self

    @property
    def width(self) -> int:
        """An event-time window's length in milliseconds."""
        return round(1000 * (self.seconds or 0))


class OpenWindow(NamedTuple):
    """Its span's number, or 0 if rows cut it; and a mark that the next window of that span will not have."""

    slot: int
    mark: int


@dataclass(frozen=True)
class Feed:
    """A stream and, under event time, each open row's window number and the latest time seen.

    `sent` is the timestamp of its last message, where that is needed.
    """

    stream: Stream
    slots: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    newest: int | None = None
    late: int = 0
    serials: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    ahead: Ahead = field(default_factory=Ahead)
    repeats: int = 0
    sent: int | None = None

    @property
    def open_serials(self) -> Ints:
        """Each open row's number among the feed's usable rows, which is the same however they are cut."""
        count = len(self.stream.open)
        return self.serials if len(self.serials) == count else self.stream.closed.count + np.arange(count)

    @cached_property
    def open_windows(self) -> list[OpenWindow]:
        """Those that hold rows, oldest first."""
        if not len(self.slots):
            return [OpenWindow(0, self.stream.closed.windows)] if len(self.stream.open) else []
        slots, firsts = np.unique(self.slots, return_index=True)
        return list(map(OpenWindow, slots.tolist(), self.open_serials[firsts].tolist()))


@dataclass(frozen=True)
class Closed:
    """A window, and the summary and the counts with it. `last_row` is the batch's row that closed it."""

    summary: Summary
    rows: Rows
    last_row: int
    repeats: int = 0
    late: int = 0
    start: int | None = None
    serials: Ints | None = None


def event_times(
    spec: WindowSpec, columns: cells.Columns, stamps: Floats, date_format: str | None
) -> tuple[Floats, dict[int, str]]:
    """Each row's time in milliseconds, and why some have none. `stamps` are the times of their messages.

    A time far past its message's is refused, since its window would hold it until then.
    """
    name = spec.time_column
    if name is None:
        return stamps, dict.fromkeys(
            np.flatnonzero(stamps < 0).tolist(), Fault("the message has no timestamp", Cause("", "unreadable"))
        )
    numbers = cells.to_numbers(columns[name])
    with np.errstate(over="ignore"):
        times = numbers * (_MILLISECONDS[spec.time_unit] if spec.time_unit else np.nan)
        if np.isnan(numbers).any():
            times = np.where(np.isnan(numbers), cells.to_days(columns[name], date_format) * 86_400_000, times)
        # Rounding first undoes the float error that could put a time just before its window's start.
        times = np.floor(np.round(times, 2))
    limit = np.where(stamps < 0, -_YEAR_1 * 4.0, stamps + 1000 * spec.allowed_ahead)
    faults: dict[int, str] = {}
    for row in np.flatnonzero(~((times >= _YEAR_1) & (times <= limit))).tolist():
        value = cells.cell(columns[name], row)
        if cells.is_missing(value):
            faults[row] = f"{name} is missing"
        elif times[row] > limit[row]:
            faults[row] = f"{name} is {cells.show(value)}, more than window.allowed_ahead after its message was sent"
        elif spec.time_unit or np.isnan(numbers[row]):
            faults[row] = f"{name} is {cells.show(value)}, not a time such as 2024-01-31T12:00:00Z"
        else:
            faults[row] = f"{name} is a number; set window.time_unit, or fit's --time-unit, to s, ms or us"
        faults[row] = Fault(faults[row], Cause(name, "missing" if cells.is_missing(value) else "invalid"))
    return times, faults


def arrive(
    engine: Engine, spec: WindowSpec, feed: Feed, rows: Rows, source: Ints, timing: tuple[Floats, Floats] | None
) -> tuple[Feed, Intake]:
    """Move the feed's time on. `source` has the rows' places in a batch, and `timing` its rows' and messages' times."""
    before = NO_TIME if feed.newest is None else feed.newest
    intake = Intake.untimed(rows, source, before)
    if timing is None or not len(rows):
        return feed, intake
    times, stamps = timing[0][source], timing[1][source]
    if engine.ageing.by_time:
        # Nothing is newer than its message, whatever its date: such a row would age all the others.
        rows = replace(rows, time=np.where(stamps < 0, times, np.minimum(times, stamps)))
    intake = replace(intake, rows=rows, dated=times.astype(np.int64))
    if spec.seconds:
        ahead, vouched = feed.ahead.vouched(intake.dated, stamps)
        newest = np.maximum.accumulate(np.maximum(vouched, before))
        late = intake.dated // spec.width < _frontier(spec, newest)
        intake = replace(intake, newest=newest, refused=late & (spec.late_rows == "reject"))
        feed = replace(feed, ahead=ahead, newest=None if newest[-1] == NO_TIME else int(newest[-1]))
    return feed, intake


def cut(
    engine: Engine,
    spec: WindowSpec,
    feed: Feed,
    intake: Intake,
    rejections: dict[int, str],
    on_close: Callable[[Closed], None],
    mend: Mend | None,
) -> tuple[Feed, dict[int, str]]:
    """Take in rows; returns the new feed, and the `rejections` with those of late rows.

    These windows depend on the rows and their order alone, never on the batches or on a clock.
    """
    stream, fresh, source = feed.stream, intake.rows, intake.source

    def close(summary: Summary, rows: Rows, last_row: int, **more: Any) -> None:
        repeats = feed.repeats + int(intake.repeats.searchsorted(last_row))
        on_close(Closed(summary, rows, last_row, repeats, **more))

    counted = replace(feed, repeats=feed.repeats + len(intake.repeats)) if len(intake.repeats) else feed
    if not len(fresh):
        return replace(counted, stream=stream.rejecting(rejections.values())), rejections
    if not spec.seconds:
        return replace(
            counted, stream=engine.take(stream, fresh, source, rejections, spec.rows, close, mend)
        ), rejections
    own, frontier, rejections = intake.dated // spec.width, _frontier(spec, intake.newest), dict(rejections)
    # A correction is about the past by its nature.
    is_late = (own < frontier) & (fresh.change is None or fresh.change == Change.NEW)
    kept = np.flatnonzero(~is_late) if spec.late_rows == "reject" else np.arange(len(fresh))
    for index in np.setdiff1d(np.arange(len(fresh)), kept).tolist():
        behind = (intake.newest[index] - intake.dated[index]) / 1000
        fault = Fault(f"late: {behind:g} seconds behind the newest row, and its window has closed", Cause("", "late"))
        fault.outcome, fault.weight = float(fresh.response[index]), float(fresh.cases[index] * fresh.trials[index])
        rejections[int(source[index])] = fault
    rejections = dict(sorted(rejections.items()))
    rejected_rows, late = np.array(list(rejections), dtype=np.int64), feed.late + np.cumsum(is_late)
    if engine.ageing.width and fresh.time is not None:
        fresh = replace(fresh, time=np.where(is_late, frontier * spec.width, fresh.time))

    rows = stream.open.followed_by(fresh[kept])
    slots = np.concatenate([feed.slots, np.maximum(own, frontier)[kept]])
    serials = np.concatenate([feed.open_serials, stream.closed.count + len(stream.open) + np.arange(len(kept))])
    read_at = np.concatenate([np.zeros(len(feed.slots), dtype=np.int64), kept])
    summary, still_open = stream.closed, np.ones(len(rows), dtype=np.bool_)
    tally, faults, told = stream.tally, list(rejections.values()), 0
    for index, slot, members in _closings(slots, read_at, frontier, spec.rows):
        last_row = int(source[index])
        passed = int(rejected_rows.searchsorted(last_row))
        summary = engine.add(summary, rows[members]).closed(
            stream.rejected + passed, tally.counting(faults[told:passed])
        )
        tally, told = Tally(), passed
        still_open[members] = False
        summary = mend(summary, rows[np.flatnonzero(still_open)]) if mend else summary
        placing = {"late": int(late[index]), "start": slot * spec.width, "serials": serials[members]}
        close(summary, rows[members].recoded(summary.levels), last_row, **placing)
    stream = Stream(
        summary, rows[np.flatnonzero(still_open)], stream.rejected + len(faults), tally.counting(faults[told:])
    )
    left = replace(counted, stream=stream, slots=slots[still_open], serials=serials[still_open], late=int(late[-1]))
    return left, rejections


def close_early(engine: Engine, spec: WindowSpec, feed: Feed, window: OpenWindow, mend: Mend) -> tuple[Feed, Closed]:
    """Close one of the feed's open windows as it stands. Its span stays open, so this makes no row late."""
    stream, rows, serials = feed.stream, feed.stream.open, feed.open_serials
    inside = feed.slots == window.slot if spec.seconds else np.ones(len(rows), dtype=np.bool_)
    members, others = np.flatnonzero(inside), np.flatnonzero(~inside)
    summary = mend(engine.add(stream.closed, rows[members]).closed(stream.rejected, stream.tally), rows[others])
    start = window.slot * spec.width if spec.seconds else None
    closed = Closed(summary, rows[members].recoded(summary.levels), 0, feed.repeats, feed.late, start, serials[members])
    left = Stream(summary, rows[others], stream.rejected)
    return replace(feed, stream=left, slots=feed.slots[others], serials=serials[others]), closed


def adopted(engine: Engine, spec: WindowSpec, feed: Feed) -> Feed:
    """A stored feed under today's levels. If its spans did not age by time, they do from here on."""
    stream = engine.adopt(feed.stream)
    if not engine.ageing.by_time:
        stream = replace(stream, open=replace(stream.open, time=None))
    elif engine.ageing.width:
        if stream.closed.clock is None and stream.closed.count and feed.newest is not None:
            last = float((_frontier(spec, np.array(feed.newest)) - 1) * spec.width)
            stream = replace(stream, closed=replace(stream.closed, clock=last))
        if stream.open.time is None:
            stream = replace(stream, open=replace(stream.open, time=1.0 * feed.slots * spec.width))
    return replace(feed, stream=stream)


def _frontier(spec: WindowSpec, newest: Ints) -> Ints:
    """Once a row has been read, the windows numbered below its frontier are closed."""
    return (newest - round(1000 * spec.allowed_lateness)) // spec.width


def _closings(slots: Ints, read_at: Ints, frontier: Ints, most_rows: int) -> list[tuple[int, int, Ints]]:
    """In order, each window that fills or that the frontier passes: the row that closes it, its number, its rows."""
    closings = []
    order = np.argsort(slots, kind="stable")
    numbers, starts = np.unique(slots[order], return_index=True)
    for slot, group in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
        passed_at = int(np.searchsorted(frontier, slot, side="right"))
        for start in range(0, len(group), most_rows):
            members = group[start : start + most_rows]
            closed_at = int(read_at[members[-1]]) if len(members) == most_rows else passed_at
            if closed_at < len(frontier):
                closings.append((closed_at, slot, members))
    return sorted(closings, key=lambda closing: closing[:2])
