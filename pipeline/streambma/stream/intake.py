"""One key's usable rows from a batch, with their times, on their way to its windows."""

from dataclasses import dataclass, field

import numpy as np

from streambma.arrays import Flags, Floats, Ints
from streambma.data.rows import Rows

NO_TIME = -(2**62)
# So many rows in a row dated ahead of their messages are taken for a clock, or a time zone, that is always ahead.
_STEADILY_AHEAD = 10


@dataclass(frozen=True)
class Intake:
    """`source` has each row's place in the batch. Under event time `dated` has its time, in milliseconds, and
    `newest` how far the feed's time had come with it; `before` is that at the batch's start.

    `refused` marks the rows that their windows will reject as late.
    """

    rows: Rows
    source: Ints
    dated: Ints
    newest: Ints
    before: int
    refused: Flags
    repeats: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @classmethod
    def untimed(cls, rows: Rows, source: Ints, before: int = NO_TIME) -> "Intake":
        none = np.full(len(rows), NO_TIME)
        return cls(rows, source, none, none, before, np.zeros(len(rows), dtype=np.bool_))


@dataclass(frozen=True)
class Ahead:
    """How many of the latest rows were dated ahead of their messages, and the last one's time."""

    run: int = 0
    last: int = NO_TIME

    def vouched(self, dated: Ints, stamps: Floats) -> tuple["Ahead", Ints]:
        """The time that each row shows the feed to have reached.

        A row dated ahead of its message shows nothing. In a long run of them each vouches for the one before it.
        """
        ahead, places = (stamps >= 0) & (dated > stamps), np.arange(len(dated))
        run = places - np.maximum.accumulate(np.where(ahead, -1 - self.run, places))
        agreed = np.where(run >= _STEADILY_AHEAD, np.minimum(dated, np.append(self.last, dated[:-1])), NO_TIME)
        return Ahead(int(run[-1]), int(dated[-1])), np.where(ahead, agreed, dated)
