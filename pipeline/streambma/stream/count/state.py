"""What the count stage remembers. It grows with the units and with the periods that can still change."""

from dataclasses import dataclass, field

import numpy as np

from streambma.arrays import Ints

# A period before all others.
ALWAYS = -(2**62)


@dataclass(frozen=True)
class ByUnit:
    """A number for each of some units."""

    units: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    numbers: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, numbers: dict[int, int]) -> "ByUnit":
        return cls(np.fromiter(numbers, np.int64, len(numbers)), np.fromiter(numbers.values(), np.int64, len(numbers)))

    def as_dict(self) -> dict[int, int]:
        return dict(zip(self.units.tolist(), self.numbers.tolist(), strict=True))

    def at(self, units: Ints, default: int = 0) -> Ints:
        if not len(self.units):
            return np.full(len(units), default)
        order = self.units.argsort()
        places = order[self.units.searchsorted(units, sorter=order) % len(order)]
        return np.where(self.units[places] == units, self.numbers[places], default)


@dataclass
class Sender:
    """How far an input partition has come. Only a `Counter` changes one, and only its own copy."""

    # Of its last entry.
    offset: int = -1
    part: int = 0
    # Its watermark: the oldest period that it leaves open.
    reached: int = ALWAYS
    # For its last few events with different times: the time, the period, and the oldest period that it left open.
    run: tuple[tuple[int, ...], ...] = ()
    # How many of its latest events, all with different times, lay outside the span.
    outside: int = 0
    silence: int = 0
    warnings: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Stray:
    """An event that lies far from all the others, and how many events had come by then."""

    source: str
    offset: int
    time: int
    period: int
    events: int


@dataclass(frozen=True)
class Progress:
    """The feed spans the periods from `first` to `last`, once that is known. Those before `open` have closed."""

    senders: dict[str, Sender] = field(default_factory=dict)
    partitions: dict[str, int] = field(default_factory=dict)
    first: int | None = None
    open: int = 0
    last: int = 0
    # For each closed period that can still be corrected, oldest closing first: how many rows had been made before its.
    closed: dict[int, int] = field(default_factory=dict)
    rows: int = 0
    events: int = 0
    filtered: int = 0
    strays: tuple[Stray, ...] = ()


@dataclass(frozen=True)
class Counts:
    progress: Progress = field(default_factory=Progress)
    # The counts of each period that is open, or can still be corrected; and the totals of all other periods.
    cells: dict[int, ByUnit] = field(default_factory=dict)
    settled: ByUnit = field(default_factory=ByUnit)
    # For each unit that has had a row, the first period that it had one in, or `ALWAYS`.
    since: ByUnit = field(default_factory=ByUnit)
