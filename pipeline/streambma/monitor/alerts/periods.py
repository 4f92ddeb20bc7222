"""The totals that the excess test works on: one for each of the latest periods of a feed.

A period is one window, or all the windows of one event-time span, from whichever partitions they come. Windows in
which hardly any event is expected are pooled, and a window that has grown large is several periods. A correction
changes the period that its record first came in.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from streambma.arrays import Floats, Ints

# How many of the latest records can be traced to their periods.
_TRACED_RECORDS = 100_000


@dataclass(frozen=True)
class Periods:
    """Each array has an entry for each period, oldest first.

    A period enters the baseline's regression as one row: `events` out of `weight`, with the mean of its rows' columns
    as its `design`, and an `offset` that makes that one row predict the same total as all of them do.
    """

    # Numbers the periods in order of arrival.
    number: Floats
    # The start of its event-time span, and the time of its first row, in milliseconds. NaN where there is none.
    span: Floats
    time: Floats
    # How many rows had been used before it.
    rows_before: Floats
    weight: Floats
    events: Floats
    # The mean and variance of its total, as Poisson or binomial counts, under the coefficients that gave its design
    # the linear predictor `predictor`.
    fitted: Floats
    noise: Floats
    predictor: Floats
    offset: Floats
    design: Floats

    @classmethod
    def blank(cls, count: int, width: int, **given: Any) -> "Periods":
        values = {own.name: np.full(count, given.get(own.name, 0.0), np.float64) for own in fields(cls)}
        return cls(**values | {"design": np.zeros((count, width))})

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, places: slice | Ints) -> "Periods":
        return Periods(**{name: values[places] for name, values in vars(self).items()})

    def __add__(self, later: "Periods") -> "Periods":
        return Periods(**{name: np.concatenate([values, getattr(later, name)]) for name, values in vars(self).items()})

    def without(self, start: int, stop: int) -> "Periods":
        return self[:start] + self[stop:]

    def place_of(self, number: float) -> int:
        """The place of the period with this number or, if that is gone, of the next one."""
        return int(self.number.searchsorted(number))


@dataclass(frozen=True)
class Revisions:
    """Which period each of the latest records came in, and how long after that its events are still being reported.

    `late[a]` is the net number of events that corrections added to periods when `a` later ones had begun, and `events`
    is the number of all events. Both give more weight to recent periods.
    """

    records: Floats = field(default_factory=lambda: np.zeros(0))
    periods: Floats = field(default_factory=lambda: np.zeros(0))
    late: Floats = field(default_factory=lambda: np.zeros(0))
    events: float = 0.0

    def periods_of(self, records: Floats) -> Floats:
        """The number of each record's period, or −1 if that is not known."""
        places = np.flatnonzero(np.isin(self.records, records))
        known = dict(zip(self.records[places].tolist(), self.periods[places].tolist(), strict=True))
        return np.array([known.get(record, -1.0) for record in records.tolist()])

    def tracing(self, records: Floats, period: float, oldest: float) -> "Revisions":
        """With these new records of a period, and without those of periods before the `oldest`."""
        kept = np.flatnonzero(self.periods >= oldest)
        return replace(
            self,
            records=np.append(self.records[kept], records)[-_TRACED_RECORDS:],
            periods=np.append(self.periods[kept], np.full(len(records), period))[-_TRACED_RECORDS:],
        )

    def with_period(self, events: float) -> "Revisions":
        return replace(self, late=0.99 * self.late, events=0.99 * self.events + events)

    def counting(self, events: float, age: int) -> "Revisions":
        """With events that corrections added to a period of this age, which is −1 in the window that begins it."""
        if age < 0:
            return replace(self, events=self.events + events)
        late = np.pad(self.late, (0, max(age + 1 - len(self.late), 0)))
        late[age] += events
        return replace(self, late=late, events=self.events + events)

    @property
    def incomplete(self) -> int:
        """How many of the latest periods usually still lack over 2% of their events."""
        lacking = np.flatnonzero(np.cumsum(self.late[::-1])[::-1] > 0.02 * self.events)
        return int(lacking[-1]) + 1 if len(lacking) else 0
