"""Cut one stream into windows, by row count or by event time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from streambma.arrays import Floats, Ints
from streambma.engine.core import Engine, Stream, Summary
from streambma.engine.spec import DEFAULT_WINDOW_ROWS
from streambma.features import cells
from streambma.features.faults import Cause, Fault, Tally
from streambma.features.rows import Rows, read_rows
from streambma.settings import Settings

# An open window's rows are held in the state, so even an event-time window must have a largest size.
_TIMED_WINDOW_ROWS = 50_000
_MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 0.001}
_YEAR_1 = -62_135_596_800_000
_CENTURIES = 1e10


class WindowSpec(Settings):
    rows: Annotated[int, Field(ge=1)] = DEFAULT_WINDOW_ROWS
    idle_seconds: Annotated[float, Field(gt=0)] = 2.0
    seconds: Annotated[float, Field(ge=0.001, le=_CENTURIES)] | None = None
    time_column: str | None = None
    time_unit: Literal["s", "ms", "us"] | None = None
    allowed_lateness: Annotated[float, Field(ge=0, le=_CENTURIES)] = 0.0
    allowed_ahead: Annotated[float, Field(ge=0, le=_CENTURIES)] = 86_400.0
    late_rows: Literal["reject", "include"] = "reject"
    group_by: str | None = None
    max_keys: Annotated[int, Field(ge=1, le=10_000)] = 100

    @model_validator(mode="before")
    @classmethod
    def _default_rows(cls, values: Any) -> Any:
        return {"rows": _TIMED_WINDOW_ROWS} | values if isinstance(values, dict) and values.get("seconds") else values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.seconds and (self.time_column or self.allowed_lateness or self.late_rows != "reject"):
            raise ValueError("time_column, allowed_lateness and late_rows need seconds, the length of a window")
        if self.time_unit and not self.time_column:
            raise ValueError("time_unit needs time_column")
        return self

    @property
    def width(self) -> int:
        """An event-time window's length in milliseconds."""
        return round(1000 * (self.seconds or 0))


@dataclass(frozen=True)
class Feed:
    """A stream and, under event time, each open row's window number and the latest time seen."""

    stream: Annotated[Stream, "stream"]
    slots: Annotated[Ints, "slots"] = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    newest: Annotated[int | None, "newest"] = None
    late: Annotated[int, "late"] = 0


@dataclass(frozen=True)
class Closed:
    """A window, and the summary and late count with it. `last_row` is the batch's row that closed it."""

    summary: Summary
    rows: Rows
    last_row: int
    late: int = 0
    start: int | None = None


def event_times(
    spec: WindowSpec, columns: cells.Columns, stamps: Floats, date_format: str | None
) -> tuple[Floats, dict[int, str]]:
    """Each row's time in milliseconds, and why some have none. `stamps` are the times of their messages.

    A time far past its message's is refused: one wrong clock would otherwise make all later rows late.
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
            faults[row] = f"{name} is a number; set window.time_unit to s, ms or us"
        faults[row] = Fault(faults[row], Cause(name, "missing" if cells.is_missing(value) else "invalid"))
    return times, faults


def cut(
    engine: Engine,
    spec: WindowSpec,
    feed: Feed,
    columns: cells.Columns,
    times: Floats | None,
    unusable: Mapping[int, str],
    on_close: Callable[[Closed], None],
) -> tuple[Feed, dict[int, str]]:
    """Take in a batch; returns the new feed, and the reason for each rejected row.

    The windows depend on the rows and their order alone, never on the batches or on a clock.
    """
    if times is None:
        stream, rejections = engine.step(feed.stream, columns, spec.rows, unusable, lambda *w: on_close(Closed(*w)))
        return Feed(stream), rejections
    stream = feed.stream
    fresh, rejections = read_rows(engine.coding, columns, stream.open.levels, unusable)
    if not len(fresh):
        return replace(feed, stream=stream.rejecting(rejections.values())), rejections
    source = np.delete(np.arange(len(times)), list(rejections))
    moments = times[source].astype(np.int64)
    newest = np.maximum.accumulate(moments if feed.newest is None else np.maximum(moments, feed.newest))
    # Once a row has been read, the windows numbered below its frontier are closed.
    frontier = (newest - round(1000 * spec.allowed_lateness)) // spec.width
    is_late = moments // spec.width < frontier
    kept = np.flatnonzero(~is_late) if spec.late_rows == "reject" else np.arange(len(fresh))
    for index in np.setdiff1d(np.arange(len(fresh)), kept).tolist():
        behind = (newest[index] - moments[index]) / 1000
        fault = Fault(f"late: {behind:g} seconds behind the newest row, and its window has closed", Cause("", "late"))
        fault.outcome, fault.weight = float(fresh.response[index]), float(fresh.cases[index] * fresh.trials[index])
        rejections[int(source[index])] = fault
    rejections = dict(sorted(rejections.items()))
    rejected_rows, late = np.array(list(rejections), dtype=np.int64), feed.late + np.cumsum(is_late)

    rows = stream.open.followed_by(fresh[kept])
    slots = np.concatenate([feed.slots, np.maximum(moments // spec.width, frontier)[kept]])
    read_at = np.concatenate([np.zeros(len(feed.slots), dtype=np.int64), kept])
    summary, still_open = stream.closed, np.ones(len(rows), dtype=np.bool_)
    tally, faults, counted = stream.tally, list(rejections.values()), 0
    for index, slot, members in _closings(slots, read_at, frontier, spec.rows):
        last_row = int(source[index])
        passed = int(rejected_rows.searchsorted(last_row))
        summary = engine.add(summary, rows[members]).closed(
            stream.rejected + passed, tally.counting(faults[counted:passed])
        )
        tally, counted = Tally(), passed
        still_open[members] = False
        on_close(Closed(summary, rows[members].recoded(summary.levels), last_row, int(late[index]), slot * spec.width))
    stream = Stream(
        summary, rows[np.flatnonzero(still_open)], stream.rejected + len(faults), tally.counting(faults[counted:])
    )
    return Feed(stream, slots[still_open], int(newest[-1]), int(late[-1])), rejections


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
