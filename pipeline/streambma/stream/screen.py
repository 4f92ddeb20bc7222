"""Screen one key's rows for extreme values as they arrive, before any window holds them.

Each row is judged by the earlier ones alone, so the verdicts do not depend on how the rows were batched. That also
means that the first few rows of a real change look like spikes. Once they make a run, the rest are let through.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from operator import itemgetter

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.data import watched
from streambma.data.coding import Coding
from streambma.data.rows import Rows
from streambma.families.base import COUNTS
from streambma.numerics import extremes
from streambma.numerics.extremes import BOTTOM, BOTTOM_AT, DUE, HIGH, LOW, SEEN, TOP, TOP_AT
from streambma.stream.arrivals import Arrivals
from streambma.stream.batch import Batch
from streambma.values.faults import Cause, Fault
from streambma.values.spikes import Fate, Spike

# Extreme values belong to one run if at most `_GAP` rows lie between them. A run is a change from `_CHANGE` values on.
# If it stops before it has `_LASTING`, it was a burst of bad values after all.
_GAP, _CHANGE, _LASTING = 10, 4, 50
# A date, and a count of events, must be this many times further out: feeds pause, and an outbreak has its own alert.
_LENIENT = 10.0

# Entries for a tally, each with the number of the row in the batch at which it is made.
News = list[tuple[int, Spike]]


@dataclass(frozen=True)
class Run:
    """A variable's latest extreme values."""

    spikes: tuple[Spike, ...] = ()
    is_change: bool = False

    def with_spike(self, spike: Spike) -> "Run":
        if self.is_change:
            return Run((*self.spikes, spike), is_change=True)
        spikes = (*self.spikes, spike)[-_CHANGE:]
        # One value that keeps coming back between ordinary ones is a code, such as 999, and no change.
        unbroken = spike.rows_before - spikes[0].rows_before < len(spikes)
        return Run(spikes, len(spikes) == _CHANGE and (unbroken or len({own.value for own in spikes}) > 2))


@dataclass(frozen=True)
class Screen:
    """`state` has a row for each of `watched.variables`, as `numerics.extremes` keeps it; `runs` are by that number."""

    state: Floats
    runs: dict[int, Run] = field(default_factory=dict)


class Screening:
    """One batch's pass through a screen.

    It leaves the new `screen`, the reason for each `rejected` row, and the `news` for the tally, all by batch row.
    """

    def __init__(self, screen: Screen | None, coding: Coding, batch: Batch, *, rejects: bool) -> None:
        self._variables, self._coding, self._batch, self._rejects = watched.variables(coding), coding, batch, rejects
        screen = screen or Screen(extremes.start(len(self._variables)))
        self.screen = Screen(screen.state.copy(), dict(screen.runs))
        self.rejected: dict[int, str] = {}
        self.news: News = []

    def passed(self, rows: Rows, places: Ints) -> tuple[Rows, Ints]:
        """Of these rows and their numbers in the batch, those that are not rejected."""
        parts, state, variable, row = watched.values(rows), self.screen.state, 0, -1
        leniency, response = _leniency(self._coding), self._coding.number_count
        while True:
            found, variable, row = extremes.scan(parts, state, leniency, response, variable, row + 1)
            for at in zip(*np.nonzero(state[:, BOTTOM_AT:] < 0), strict=True):
                state[:, BOTTOM_AT:][at] = self._batch.offset_of(int(places[-1 - int(state[:, BOTTOM_AT:][at])]))
            if found == extremes.FINISHED:
                break
            place = int(places[row])
            if found == extremes.EXTREME:
                value = parts[0][variable, row] if variable < response else parts[1][variable - response, row]
                if reason := self._extreme(variable, float(value), place):
                    reason.outcome, reason.weight = float(rows.response[row]), float(rows.cases[row] * rows.trials[row])
                    self.rejected.setdefault(place, reason)
            elif found == extremes.IS_DUE:
                self._end_run(variable, place)
            else:
                self._earlier(variable, place, is_top=found == extremes.EARLIER_TOP)
        if not self.rejected:
            return rows, places
        kept = np.flatnonzero(~np.isin(places, list(self.rejected)))
        return rows[kept], places[kept]

    def _extreme(self, variable: int, value: float, place: int) -> Fault | None:
        own, earlier = self.screen.state[variable], self.screen.runs.get(variable, Run())
        spike = self._spike(variable, value, self._batch.offset_of(place))
        is_count = variable == self._coding.number_count and _counts_events(self._coding)
        if self._rejects and not is_count and not earlier.with_spike(spike).is_change:
            spike = replace(spike, fate=Fate.REJECTED)
        run = self.screen.runs[variable] = earlier.with_spike(spike)
        own[DUE] = own[SEEN] + _GAP + 1
        if not run.is_change:
            self.news.append((place, spike))
        elif not earlier.is_change:
            learned = [each for each in earlier.spikes[1 - _CHANGE :] if each.fate == Fate.LEARNED]
            self.news += [(place, replace(each, fate=Fate.GONE)) for each in learned]
        elif len(run.spikes) >= _LASTING:
            values = sorted(each.value for each in self.screen.runs.pop(variable).spikes)
            middle = values[len(values) // 2]
            own[[LOW, BOTTOM]], own[[HIGH, TOP]] = (
                np.minimum(own[[LOW, BOTTOM]], middle),
                np.maximum(own[[HIGH, TOP]], middle),
            )
            own[DUE] = -1
        if spike.fate != Fate.REJECTED:
            return None
        reason = f'{spike.text()}; if such values are real, set outliers = "warn"'
        return Fault(reason, Cause(spike.column, "outlier"))

    def _end_run(self, variable: int, place: int) -> None:
        run, self.screen.state[variable, DUE] = self.screen.runs.pop(variable), -1
        if run.is_change:
            self.news += [(place, spike) for spike in run.spikes if spike.fate == Fate.LEARNED]

    def _earlier(self, variable: int, place: int, *, is_top: bool) -> None:
        """An outermost value has turned out to be extreme. It came too early to be judged, and has been learned."""
        own, (outer, inner, at) = (
            self.screen.state[variable],
            (TOP, HIGH, TOP_AT) if is_top else (BOTTOM, LOW, BOTTOM_AT),
        )
        value, own[outer] = float(own[outer]), own[inner]
        self.news.append((place, self._spike(variable, value, int(own[at]))))

    def _spike(self, variable: int, value: float, position: int) -> Spike:
        own, about = self.screen.state[variable].tolist(), self._variables[variable]
        assert about
        source, before = self._batch.source, int(own[SEEN]) - 1
        return Spike(about.name, about.column, value, own[BOTTOM], own[TOP], source, position, before)


def for_the_tally(
    coding: Coding, found: News, earlier: Iterable[Spike], batch: Batch, arrivals: Arrivals, late: Collection[int]
) -> News:
    """What a screening `found`, but for rows that were then not used; and the spikes whose records are taken out."""
    rows = arrivals.rows
    news = [
        (row, spike)
        for row, spike in found
        if not (
            spike.fate == Fate.LEARNED
            and (row in late or row in arrivals.repeats)
            and spike.position == batch.offset_of(row)
        )
    ]
    known = [*earlier, *(spike for _, spike in news)]
    if rows.change is not None and (
        learned := {(own.name, own.value): own for own in known if own.fate == Fate.LEARNED}
    ):
        names, values = [own and own.name for own in watched.variables(coding)], np.vstack(watched.values(rows))
        news += [
            (place, replace(spike, fate=Fate.GONE))
            for (name, value), spike in learned.items()
            if name in names
            for place in arrivals.places[(values[names.index(name)] == value) & (rows.change < 0)].tolist()
        ]
    return sorted(news, key=itemgetter(0))


@lru_cache(maxsize=8)
def _leniency(coding: Coding) -> Floats:
    leniency = np.array([(_LENIENT if own.is_date else 1.0) if own else 0.0 for own in watched.variables(coding)])
    if coding.family.binary:
        leniency[coding.number_count] = 0.0
    elif _counts_events(coding):
        leniency[coding.number_count] *= _LENIENT
    return leniency


def _counts_events(coding: Coding) -> bool:
    return not coding.family.joint and coding.family.support is COUNTS
