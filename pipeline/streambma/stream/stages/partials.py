"""What the window stage sends to the posterior stage, and how that tells news from repeats."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import numpy as np

from streambma.analysis.condensed import Condensed
from streambma.arrays import Ints
from streambma.config.pipeline import Config
from streambma.data.coding import Levels
from streambma.data.rows import Rows
from streambma.results import Position, rows_read
from streambma.stream.keyless import KeylessRejections, Loss
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.events import Announcement, Notice, Refresh, Release, SeenIds, SeenKeys
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary

_MOST_CLOSINGS = 32
_COUNTERS = ("count", "rejected", "windows", "tally", "corrections", "withdrawals")
# The fields of a partial aggregate that `SourceProgress` keeps.
_KEPT = (
    "topic",
    "partition",
    "offset",
    "progress",
    "late",
    "repeats",
    "warnings",
    "keyless",
    "timestamp",
    "filtered",
    "inputs",
)


@dataclass(frozen=True)
class Share:
    """Tells the posterior stage's first partition how many rows another one's keys have, after `updates` updates."""

    partition: int
    updates: int
    used: int
    rejected: int
    provisional: bool
    update_id: str
    time: int | None = None
    stored_as = "Share"


class Silence(NamedTuple):
    """Tells the posterior stage's first partition that no row has come since this update."""

    update_id: str


@dataclass(frozen=True)
class PartialAggregate:
    """The summary of all one key's rows in an input partition before `offset`, and the rows of its latest window."""

    setup: Setup
    topic: str
    partition: int
    offset: int
    key: str
    provisional: bool
    summary: Summary
    rows: Rows
    late: int = 0
    # The start of the window's event-time span.
    start: int | None = None
    repeats: int = 0
    warnings: Annotated[tuple[str, ...], "signs"] = ()
    # Only the aggregate of the rows that belong to no key has any.
    keyless: Annotated[KeylessRejections, "strays"] = field(default_factory=KeylessRejections)
    # Of the last row's message.
    timestamp: Annotated[int | None, "sent"] = None
    # The rows' numbers, if one owner learns from windows that a timer may close.
    serials: Ints | None = None
    is_delta: Annotated[bool, "brief"] = False
    # How many of the open rows a provisional aggregate leaves out, because the one before it had them.
    rows_omitted: int = 0
    # How many of the partition's messages the query has left out, whatever their keys.
    filtered: int = 0
    # If the rows are counts: how far each input partition has been read.
    inputs: tuple[Position, ...] = ()
    # Set if `rows` are only a sample of a large window's.
    condensed: Condensed | None = None
    stored_as = "Handoff"

    @property
    def source(self) -> str:
        return f"{self.topic}/{self.partition}"

    @property
    def progress(self) -> tuple[int, ...]:
        """Rises with each aggregate from a source, and is the same when a restart repeats one."""
        summary = self.summary
        counts = summary.count, summary.rejected, self.repeats, summary.corrections, summary.withdrawals
        others = self.filtered + 2 * summary.tally.redriven
        return summary.windows, rows_read(*counts) + others + sum(own.offset for own in self.inputs)

    def as_delta(self, engine: Engine) -> "PartialAggregate":
        """With only the counters of its summary. The reader adds the rows to the summary that it got last."""
        counters = {name: getattr(self.summary, name) for name in _COUNTERS}
        return replace(self, summary=replace(engine.empty(), **counters), is_delta=True)

    def whole_summary(self, engine: Engine, last: Summary | None) -> Summary | None:
        """`last` is the reader's summary of this source's closed windows. None if this delta does not follow on it."""
        own = self.summary
        if not self.is_delta:
            return own
        last = last or engine.empty()
        if (last.windows + (not self.provisional), last.count + self.rows.net_count) != (own.windows, own.count):
            return None
        return with_delta(engine, last, self.rows, own)

    def beyond(self, last: Summary) -> "PartialAggregate":
        """A delta with only its rows that `last` lacks, numbered to follow on it. See `follows_any_cuts`."""
        own = self.summary
        if not self.is_delta or not 0 <= (overlap := last.count + len(self.rows) - own.count) <= len(self.rows):
            return self
        windows = last.windows + (not self.provisional)
        return replace(self, rows=self.rows[overlap:], summary=replace(own, windows=windows))

    def completed(self, earlier: Rows | None) -> "PartialAggregate | None":
        """With the omitted rows put back from the `earlier` ones that the reader has. None if it lacks them."""
        if not self.rows_omitted:
            return self
        if earlier is None or len(earlier) < self.rows_omitted:
            return None
        rows = earlier[: self.rows_omitted].recoded(self.rows.levels)
        return replace(self, rows=rows.followed_by(self.rows) if len(self.rows) else rows, rows_omitted=0)


def follows_any_cuts(config: Config) -> bool:
    """Whether a timer cuts windows, and yet a summary of n rows is always that of a key's first n rows.

    A delta can then be added to a summary that another owner has cut differently, by leaving out the rows they share.
    """
    window, model = config.window, config.model
    in_order = not (window.seconds or config.has_records or model.decay < 1 or model.rolling_windows)
    return bool(window.close_after) and config.learns_by_partition and in_order


def with_delta(engine: Engine, closed: Summary, rows: Rows, counters: Summary) -> Summary:
    summary = engine.add(closed, rows) if len(rows) else closed
    return replace(summary, **{name: getattr(counters, name) for name in _COUNTERS})


@dataclass(frozen=True)
class OpenRows:
    """The rows of a source's last provisional aggregate and, if that came as a delta, its counters."""

    rows: Rows
    delta: Summary | None = None


# All that the posterior stage reads.
Internal = PartialAggregate | Share | Silence | Notice | SeenIds | SeenKeys | Release | Refresh | Announcement


def owner_of(key: str, partitions: int) -> int:
    """The partition of the summaries topic that has this key's summaries: the first, for rows with no key."""
    return zlib.crc32(key.encode()) % partitions


def destinations(event: Internal, partitions: int) -> Sequence[int]:
    """The partitions of the summaries topic that get it. All hear of rows without a key, which may be their keys'."""
    match event:
        case PartialAggregate(key=key) if key:
            return [owner_of(key, partitions)]
        case PartialAggregate() | Notice() | SeenKeys():
            return range(partitions)
        case Release() | Refresh():
            return [event.partition]
    return [0]


@dataclass(frozen=True)
class Unfinished:
    """The pieces that have come of an aggregate that is too large for one Kafka message."""

    source: str
    progress: tuple[int, ...]
    pieces: dict[int, bytes]


@dataclass(frozen=True)
class Taken:
    """The serial numbers of a source's rows that the one owner has learned from: all `below`, and these `others`."""

    below: int = 0
    others: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    def lacks(self, serials: Ints) -> Ints:
        """The places of those `serials` that have not been learned from."""
        return np.flatnonzero((serials >= self.below) & ~np.isin(serials, self.others))

    def including(self, serials: Ints) -> "Taken":
        others = np.union1d(self.others, serials[serials >= self.below])
        run = int((others == self.below + np.arange(len(others))).sum())
        return Taken(self.below + run, others[run:])


@dataclass(frozen=True)
class SourceProgress:
    """What the posterior stage keeps of a source's last partial aggregate."""

    topic: str
    partition: int
    offset: int
    progress: tuple[int, ...]
    late: int
    repeats: int = 0
    warnings: Annotated[tuple[str, ...], "signs"] = ()
    keyless: Annotated[KeylessRejections, "strays"] = field(default_factory=KeylessRejections)
    timestamp: Annotated[int | None, "sent"] = None
    # If rows age window by window: the timestamps of some of the latest windows, oldest first; and a time after
    # which all the rows that still count came.
    closings: tuple[int, ...] = ()
    horizon: int | None = None
    taken: Taken = field(default_factory=Taken)
    filtered: int = 0
    inputs: tuple[Position, ...] = ()

    @property
    def positions(self) -> tuple[Position, ...]:
        return self.inputs or (Position(topic=self.topic, partition=self.partition, offset=self.offset),)

    def after(self, partial: PartialAggregate, memory: int) -> "SourceProgress":
        """`memory` is the number of windows that count, or 0."""
        closings, horizon, taken = self.closings, self.horizon, self.taken
        stride = math.ceil(memory / _MOST_CLOSINGS)
        if (
            memory
            and not partial.provisional
            and partial.timestamp is not None
            and partial.summary.windows % stride == 0
        ):
            count = math.ceil(memory / stride) + 1
            closings = (*closings, partial.timestamp)[-count:]
            horizon = closings[0] if len(closings) == count else None
        if partial.serials is not None and not partial.provisional:
            taken = taken.including(partial.serials)
        kept = {name: getattr(partial, name) for name in _KEPT}
        return SourceProgress(**kept, closings=closings, horizon=horizon, taken=taken)


_NOTHING_YET = SourceProgress("", 0, -1, (-1, -1), 0)


@dataclass(frozen=True)
class Inbox:
    """For one key: how far each source has come and, by digest, the aggregates whose pieces are still arriving."""

    latest: dict[str, SourceProgress] = field(default_factory=dict)
    unfinished: dict[str, Unfinished] = field(default_factory=dict)
    # Once the sources together have passed a limit on levels: those that were admitted, and for each source that has
    # others, the rows that its closed windows have lost.
    levels: Levels = ()
    refused: dict[str, Loss] = field(default_factory=dict)
    # How many updates were published with no new aggregate.
    revisions: int = 0
    # The id of the key's last update.
    update_id: str = ""

    def progress_of(self, source: str) -> tuple[int, ...]:
        return self.latest.get(source, _NOTHING_YET).progress

    def accept(self, partial: PartialAggregate, *, timed: bool, memory: int) -> tuple["Inbox", PartialAggregate | None]:
        """Returns what is new in the aggregate, or None if it is a repeat or out of date.

        If a timer closes windows, they are `timed`, and two owners of a partition may cut the same rows differently.
        """
        known = self.latest.get(partial.source, _NOTHING_YET)
        news = _news(partial, known) if timed else partial if partial.progress > known.progress else None
        return replace(self, latest=self.latest | {partial.source: known.after(news, memory)}) if news else self, news


def _news(partial: PartialAggregate, known: SourceProgress) -> PartialAggregate | None:
    """Whatever the cuts, a summary of more of the input is newer, and a row that was learned from is not new."""
    (windows, rows), (known_windows, known_rows) = partial.progress, known.progress
    newer = partial.offset > known.offset and partial.progress != known.progress
    newer |= partial.offset == known.offset and (windows > known_windows or rows > known_rows)
    if partial.serials is None:
        return partial if newer else None
    unseen = known.taken.lacks(partial.serials)
    if newer or (len(unseen) and not partial.provisional):
        return replace(partial, rows=partial.rows[unseen], serials=partial.serials[unseen])
    return None
