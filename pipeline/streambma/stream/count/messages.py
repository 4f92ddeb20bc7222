"""What the event stage sends to the count stage."""

from dataclasses import dataclass, field
from typing import Final

import numpy as np

from streambma.arrays import Ints

# The kinds of entry. The first two are also what they add to a count.
ADDED, REMOVED, FILTERED, REJECTED, REPEATED, REDRIVEN = 1, -1, 0, 2, 3, 4
# The columns of `Events.entries`. An entry is the `PART`th of those from the message at `OFFSET`. `REACHED` is the
# oldest period that its `TIME` leaves open. The `UNIT` of a rejected or redriven entry numbers its cause.
OFFSET, PART, KIND, UNIT, PERIOD, TIME, REACHED = range(7)
# So many entries fit in a Kafka message.
ENTRIES_A_MESSAGE = 15_000

# What a partition may say of itself, each saying more than the one before: it has no message waiting; it has had no
# event for some time; a replay has read all that it will; a backtest has.
IDLE: Final = 1
QUIET: Final = 2
REPLAYED: Final = 3
ENDED: Final = 4


@dataclass(frozen=True)
class Events:
    """What some messages of an input partition do to the counts. Its topic has `partitions`, if that is not 0."""

    topic: str
    partition: int
    partitions: int
    # All entries of the messages before this offset have now been sent.
    end: int
    entries: Ints = field(default_factory=lambda: np.zeros((0, REACHED + 1), np.int64))
    # Each as a column and a kind; see `faults.Cause`.
    causes: tuple[tuple[str, ...], ...] = ()
    warnings: dict[str, int] = field(default_factory=dict)
    silence: int = 0
    # With a silence: the oldest period that the sender's clock leaves open.
    due: int = 0
    stored_as = "Events"
