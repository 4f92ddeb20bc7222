"""Why a row was rejected, and the count of such rows by column and cause."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from streambma.values.spikes import Spike, followed_by

# Each cause's code, and the words that follow its column's name.
CAUSES = {
    "missing": "missing",
    "invalid": "not of the right type",
    "out_of_range": "out of range",
    "outlier": "an extreme value",
    "undefined": "undefined",
    "unknown_level": "not a listed level",
    "too_many_levels": "beyond the limit on levels",
    "response": "not a possible response",
    "late": "late",
    "unknown_record": "not that of a known record",
    "unknown_unit": "not that of a known unit",
    "unreadable": "unreadable",
    "query": "one that makes the query fail",
}
MOST_EXAMPLES = 6


class Cause(NamedTuple):
    """One reason for rejecting a row: the column at fault, and a key of `CAUSES`.

    `column` may be an expression, such as log(x). It is empty if the whole message or line is at fault.
    """

    column: str
    kind: str


class Fault(str):
    """The message that says why a row was rejected. It is a str, with the row's `causes` attached for counting.

    Where a reason is a plain str instead, the message or line could not be read at all. `outcome` and `weight` are the
    row's response and weight, if those were valid. `example` is its response, if the family cannot take that value.
    """

    causes: tuple[Cause, ...]
    outcome: float = math.nan
    weight: float = 1.0
    example: str | None = None

    def __new__(cls, reason: str, *causes: Cause) -> Self:
        fault = super().__new__(cls, reason)
        fault.causes = causes
        return fault


@dataclass(frozen=True)
class Total:
    """The total weight of some rows, and the weighted sum of their responses."""

    weight: float = 0.0
    sum: float = 0.0

    def __add__(self, other: "Total") -> "Total":
        return Total(self.weight + other.weight, self.sum + other.sum)

    @property
    def mean(self) -> float:
        return self.sum / self.weight


@dataclass(frozen=True)
class Tally:
    """Counts of rejected rows, as `counts[cause][column]`. Its size depends on the formula, not on the data.

    `outcomes` adds up the rejected rows' valid responses, to compare with the used rows'. `examples` are a few of the
    response values that the family could not take.
    """

    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    outcomes: Total = field(default_factory=Total)
    examples: tuple[str, ...] = ()
    # Some of the extreme values that have come, whether or not their rows were rejected.
    spikes: tuple[Spike, ...] = ()
    # How many rejected rows have left the counts, because `redrive` sent them again.
    redriven: int = 0

    def noting(self, spikes: Collection[Spike]) -> "Tally":
        return replace(self, spikes=followed_by(self.spikes, spikes)) if spikes else self

    def counting(self, faults: Collection[str]) -> "Tally":
        """A tally that also counts these rows. They are added one at a time, so batching cannot change the rounding."""
        if not faults:
            return self
        counts = {kind: dict(columns) for kind, columns in self.counts.items()}
        weight, total, examples = self.outcomes.weight, self.outcomes.sum, set(self.examples)
        for reason in faults:
            fault = as_fault(reason)
            for column, kind in fault.causes:
                own = counts.setdefault(kind, {})
                own[column] = own.get(column, 0) + 1
            if not math.isnan(fault.outcome):
                weight, total = weight + fault.weight, total + fault.weight * fault.outcome
            if fault.example:
                examples.add(fault.example)
        return Tally(counts, Total(weight, total), _first(examples), self.spikes, self.redriven)

    def without(self, fault: Fault) -> "Tally":
        """A tally that takes this row out. A count goes below 0 if the row is in a tally yet to be added."""
        counts: dict[str, dict[str, int]] = {}
        for column, kind in fault.causes:
            counts.setdefault(kind, {})[column] = counts.get(kind, {}).get(column, 0) - 1
        outcomes = Total() if math.isnan(fault.outcome) else Total(-fault.weight, -fault.weight * fault.outcome)
        return self + Tally(counts, outcomes, redriven=1)

    def __add__(self, other: "Tally") -> "Tally":
        if not (other.counts or other.redriven):
            return self.noting(other.spikes)
        counts = {kind: dict(columns) for kind, columns in self.counts.items()}
        for (column, kind), rows in other.ranked():
            own = counts.setdefault(kind, {})
            own[column] = own.get(column, 0) + rows
        outcomes = self.outcomes + other.outcomes
        if other.redriven:
            counts = {kind: left for kind, own in counts.items() if (left := {k: v for k, v in own.items() if v})}
            outcomes = outcomes if abs(outcomes.weight) > 1e-9 * abs(self.outcomes.weight) else Total()
        examples, redriven = _first({*self.examples, *other.examples}), self.redriven + other.redriven
        return Tally(counts, outcomes, examples, self.spikes, redriven).noting(other.spikes)

    def ranked(self) -> list[tuple[Cause, int]]:
        """Each cause with its number of rows, the commonest first."""
        found = [(Cause(column, kind), rows) for kind, own in self.counts.items() for column, rows in own.items()]
        return sorted(found, key=lambda pair: (-pair[1], pair[0]))


def as_fault(reason: str) -> Fault:
    return reason if isinstance(reason, Fault) else _UNREADABLE


def _first(examples: set[str]) -> tuple[str, ...]:
    return tuple(sorted(examples)[:MOST_EXAMPLES])


def cause_text(column: str, kind: str) -> str:
    """A cause in words, such as "age is missing". A cause from a later release is shown by its code."""
    return f"{column or 'the record'} is {CAUSES.get(kind, kind)}"


_UNREADABLE = Fault("", Cause("", "unreadable"))
