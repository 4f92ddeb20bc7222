"""One key's usable rows from a batch, on their way to its windows."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from streambma.arrays import Flags, Ints
from streambma.data.rows import Rows

NO_TIME = -(2**62)


@dataclass(frozen=True)
class Arrivals:
    """Times are in milliseconds, and NO_TIME where the pipeline does not use them."""

    rows: Rows
    # Each row's number in the batch.
    places: Ints
    event_times: Ints
    # The latest event time that the key had reached with each row, and before the batch.
    newest: Ints
    newest_before: int
    # Which rows came after their event-time window had closed.
    late: Flags
    # The numbers in the batch of the rows that only repeat a record, and so are not among `rows`.
    repeats: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    # The numbers in the batch of the rows that `redrive` has sent, which are never late.
    resent: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    def excusing(self, resent: Collection[int]) -> "Arrivals":
        rows = np.fromiter(resent, np.int64)
        return replace(self, late=self.late & ~np.isin(self.places, rows), resent=rows) if resent else self

    @classmethod
    def untimed(cls, rows: Rows, places: Ints, newest: int | None) -> "Arrivals":
        none = np.full(len(rows), NO_TIME)
        return cls(rows, places, none, none, NO_TIME if newest is None else newest, np.zeros(len(rows), np.bool_))
