"""What the driver remembers between batches: for one input partition, and for each key in it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from streambma.arrays import Ints
from streambma.data.rows import Rows
from streambma.numerics import extremes
from streambma.stream.arrivals import NO_TIME
from streambma.stream.keyless import KeylessRejections
from streambma.stream.ledger import Ledger
from streambma.stream.prepare.watch import FilterWatch
from streambma.stream.records import Memory
from streambma.stream.screen import Screen
from streambma.stream.stamps import SentTimes
from streambma.stream.unchanged import TextLog
from streambma.summaries import streaks
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary
from streambma.values.faults import Fault, Tally

# The one key of a pipeline without `group_by`. With `group_by`, it counts the rejected rows that belong to no key.
NO_KEY = ""


@dataclass(frozen=True)
class Stream:
    """The summary of the closed windows, and the rows of the open ones."""

    closed: Summary
    open: Rows
    # All rejected rows so far, and the causes of those since the last window closed.
    rejected: int
    tally: Tally = field(default_factory=Tally)
    # What the rows so far say of which values are extreme. Without one, that is learned anew.
    screen: Screen | None = None

    @classmethod
    def after(cls, engine: Engine, summary: Summary, screen: Screen | None = None) -> "Stream":
        """A stream that goes on from this summary, with no window open."""
        return cls(summary, Rows.empty(engine.coding, summary.levels), summary.rejected, screen=screen)

    def anonymous(self) -> "Stream":
        """Without the values of single rows that the checks of the columns keep. Reported extreme values stay."""
        screen = self.screen and replace(self.screen, state=extremes.anonymous(self.screen.state))
        return replace(self, closed=replace(self.closed, streaks=streaks.anonymous(self.closed.streaks)), screen=screen)

    def rejecting(self, faults: Collection[str]) -> "Stream":
        if not faults:
            return self
        return replace(self, rejected=self.rejected + len(faults), tally=self.tally.counting(faults))

    def forgiving(self, fault: Fault) -> "Stream":
        return replace(self, rejected=self.rejected - 1, tally=self.tally.without(fault))

    @property
    def pending(self) -> bool:
        """Whether any row has been read since the last window closed."""
        return len(self.open) > 0 or self.rejected > self.closed.rejected or self.tally.redriven > 0


@dataclass(frozen=True)
class AheadOfMessages:
    """How many of the latest rows were dated later than their messages' timestamps, and the last row's date."""

    run: int = 0
    last: int = NO_TIME


class OpenWindow(NamedTuple):
    """`span` numbers an event-time span, and is 0 under windows by row count. `mark` tells a span's windows apart."""

    span: int
    mark: int


@dataclass(frozen=True)
class KeyState:
    stream: Stream
    # Under event-time windows: each open row's span, the latest event time so far, and how many rows were late.
    spans: Annotated[Ints, "slots"] = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    newest: int | None = None
    late: int = 0
    # Under event-time windows, where rows close out of order: see `open_serials`.
    serials: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    ahead: AheadOfMessages = field(default_factory=AheadOfMessages)
    repeats: int = 0
    # The timestamp of the last message, if rows age in steps.
    last_timestamp: Annotated[int | None, "sent"] = None

    @property
    def rows_read(self) -> int:
        """Whether they were used, rejected or repeated, or have since been taken out."""
        closed, waiting = self.stream.closed, self.stream.open
        used = closed.count + closed.corrections + closed.withdrawals + (len(waiting) + waiting.net_count) // 2
        return used + self.stream.rejected + self.repeats

    @property
    def open_serials(self) -> Ints:
        """Each open row's number among the key's usable rows, which is the same however they are cut into windows."""
        count = len(self.stream.open)
        return self.serials if len(self.serials) == count else self.stream.closed.count + np.arange(count)

    @cached_property
    def open_windows(self) -> list[OpenWindow]:
        """The windows that hold rows, oldest first."""
        if not len(self.spans):
            return [OpenWindow(0, self.stream.closed.windows)] if len(self.stream.open) else []
        spans, firsts = np.unique(self.spans, return_index=True)
        return list(map(OpenWindow, spans.tolist(), self.open_serials[firsts].tolist()))


@dataclass(frozen=True)
class Partition:
    keys: dict[str, KeyState]
    memory: Memory = field(default_factory=Memory)
    keyless: KeylessRejections = field(default_factory=KeylessRejections)
    # By name, the offset at which each feed warning first applied.
    warnings: dict[str, int] = field(default_factory=dict)
    texts: TextLog = ()
    sent: SentTimes = field(default_factory=SentTimes)
    filtering: FilterWatch = field(default_factory=FilterWatch)
    ledger: Ledger | None = None

    @property
    def late(self) -> int:
        return sum(state.late for state in self.keys.values())

    def warned(self, warnings: Mapping[str, int]) -> "Partition":
        """With these feed warnings too. One that it has already keeps its first offset."""
        new = {name: offset for name, offset in warnings.items() if name not in self.warnings}
        return replace(self, warnings=self.warnings | new) if new else self

    def holding(self, key: str, stream: Stream) -> "Partition":
        state = replace(self.keys[key], stream=stream) if key in self.keys else KeyState(stream)
        return replace(self, keys=self.keys | {key: state})
