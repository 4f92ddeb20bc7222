"""The record of an extreme value, and the short list of them that a tally keeps."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

# For each variable, a tally keeps so many of the latest spikes, and of the furthest out that were learned.
_LATEST, _FURTHEST = 5, 3


class Fate(IntEnum):
    LEARNED = 0
    REJECTED = 1
    # Cancels an earlier entry: its record has been corrected, or it has turned out to be the start of a change.
    GONE = 2


@dataclass(frozen=True)
class Spike:
    """A `value` of the variable `name`, which comes from `column`, whose other values lay from `low` to `high`.

    `position` is its offset in the partition `source` or, if that is empty, its number among the rows, from 0.
    """

    name: str
    column: str
    value: float
    low: float
    high: float
    source: str
    position: int
    # How many usable rows of its key and partition had come when it was found.
    rows_before: int
    # A `Fate`.
    fate: int = Fate.LEARNED

    @property
    def widths(self) -> float:
        """How far outside the other values it lies, in widths of their range."""
        return max(self.value - self.high, self.low - self.value) / (self.high - self.low)

    def text(self, *, placed: bool = False) -> str:
        place = f" at offset {self.position} of {self.source}" if self.source else f" in row {self.position} (from 0)"
        return (
            f"{self.name} is {self.value:.8g}{place if placed else ''}, far outside its other values "
            f"({self.low:.6g} to {self.high:.6g})"
        )


def followed_by(spikes: tuple[Spike, ...], later: Iterable[Spike]) -> tuple[Spike, ...]:
    """The list with these entries added. They are added one at a time, so batching cannot change what is kept."""
    kept = list(spikes)
    for new in later:
        own = [spike for spike in kept if spike.name == new.name]
        learned = [spike for spike in own if spike.fate == Fate.LEARNED]
        if new.fate == Fate.GONE and (same := [spike for spike in learned if spike.value == new.value]):
            kept.remove(same[-1])
            continue
        wanted = {*own[1 - _LATEST :], *sorted(learned, key=lambda spike: -spike.widths)[:_FURTHEST]}
        kept = [*(spike for spike in kept if spike.name != new.name or spike in wanted), new]
    return tuple(kept)
