"""Keep the excess test's periods and baseline up to date as windows arrive."""

from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise, starmap
from operator import add

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.combiner import Arrival
from streambma.analysis.condensed import part_starts
from streambma.arrays import Ints
from streambma.data.rows import Change, Rows
from streambma.inference.excess import Expectation
from streambma.monitor.alerts.baseline import Baseline, Predicted
from streambma.monitor.alerts.periods import Periods, Revisions

# The baseline does not learn from this many of the latest periods or, in a young feed, from the latest quarter of all.
GUARD = 28
# How many usual periods are kept, to estimate the dispersion from. Older ones are absorbed a batch at a time.
_KEPT, _BATCH = 180, 20
# A period takes in the next window too while its total has less variance than this, as a count with this mean has.
_LEAST_NOISE = 0.5
# However fast the model forgets, the baseline's past keeps this share of its weight at each window.
_LEAST_DECAY = 0.98


@dataclass(frozen=True)
class EventHistory:
    """The first `usual` of the `periods` have been passed as usual, and the `baseline` is fitted to them.

    `begun` counts all periods so far, kept or not. `changed` numbers the oldest one that the last window changed.
    """

    baseline: Baseline
    periods: Periods
    usual: int = 0
    begun: int = 0
    changed: float = 0.0
    revisions: Revisions = field(default_factory=Revisions)

    @classmethod
    def of(cls, model: Analysis) -> "EventHistory":
        baseline = Baseline.of(model)
        return cls(baseline, Periods.blank(0, len(baseline.centre)))

    @property
    def pending(self) -> Periods:
        """The periods that are being tested."""
        return self.periods[self.usual :]

    def under(self, model: Analysis) -> "EventHistory":
        """With the model's present columns, and the baseline fitted again."""
        if not (widened := self.baseline.widened(model, self.periods)):
            return replace(EventHistory.of(model), begun=self.begun)
        baseline, periods = widened
        return replace(self, baseline=baseline.fitted(model, periods[: self.usual]), periods=periods)

    def expectation(self, model: Analysis, threshold: float, more: Periods | None = None) -> Expectation:
        """Of the pending periods, and then of any `more`."""
        periods = self.periods + more if more else self.periods
        return self.baseline.expectation(model.engine.coding.family, periods, self.usual, threshold)

    def with_window(self, arrival: Arrival) -> tuple["EventHistory", Periods | None]:
        """Add a window's rows and corrections. Also returns its new rows as periods of their own, if it has any."""
        model, history, alone = arrival.before, replace(self, changed=self.begun), list[Periods]()
        parts = [(before, _known(model, rows)) for before, rows in _parts(arrival)]
        decay = _decay(arrival, sum(float(new.cases @ new.trials) for new in (rows.first_reports for _, rows in parts)))
        for before, rows in parts:
            if len(new := rows.first_reports):
                history, own = history._with_new(arrival, new, before, 1.0 if alone else decay)
                alone.append(own)
            if rows.change is None or rows.record is None:
                continue
            if len(new):
                oldest = history.periods.number[min(history.usual, max(len(history.periods) - GUARD, 0))]
                records = rows.record[rows.change == Change.NEW]
                history = replace(history, revisions=history.revisions.tracing(records, own.number[0], oldest))
            history = history._corrected(model, rows[np.flatnonzero(rows.change != Change.NEW)], len(self.periods))
        return history, reduce(add, alone) if alone else None

    def passing(self, model: Analysis, count: int) -> "EventHistory":
        """With up to `count` of the pending periods passed as usual, so far as the guard allows."""
        guard = max(min(GUARD, len(self.periods) // 4), min(self.revisions.incomplete, GUARD), 1)
        usual = max(min(self.usual + count, len(self.periods) - guard), self.usual)
        if usual < _KEPT + _BATCH:
            return replace(self, usual=usual)
        baseline = self.baseline.absorbing(model.engine.coding.family, self.periods[: usual - _KEPT])
        return replace(self, baseline=baseline, periods=self.periods[usual - _KEPT :], usual=_KEPT)

    def dropping(self, start: int, stop: int) -> "EventHistory":
        """Without these of the pending periods, which the baseline then never learns from."""
        return replace(self, periods=self.periods.without(self.usual + start, self.usual + stop))

    def at_new_level(self, model: Analysis, start: int) -> "EventHistory":
        """Take the level of the pending periods from `start` on as the usual one."""
        earlier, later = self.periods[: self.usual + start], self.periods[self.usual + start :]
        baseline = self.baseline.absorbing(model.engine.coding.family, earlier).with_level_forgotten()
        return replace(self, baseline=baseline, periods=later, usual=len(later))

    def _with_new(self, arrival: Arrival, rows: Rows, before: int, decay: float) -> tuple["EventHistory", Periods]:
        """Add new rows, which have so many of the window's `before` them."""
        model, periods, span = arrival.before, self.periods, np.nan if arrival.start is None else arrival.start
        family, window = model.engine.coding.family, model.engine.window(rows, model.summary.levels)
        predicted, first = Predicted.of(self.baseline, model, window), np.nan if rows.time is None else rows.time.min()
        blank = Periods.blank(
            1,
            len(self.baseline.centre),
            number=self.begun,
            span=span,
            time=first,
            rows_before=model.summary.count + before,
        )
        alone = self.baseline.with_rows(family, blank, predicted)
        if model.engine.spec.sampling_weights:
            # A sampling weight multiplies one row's noise, where a case weight adds up that of many rows.
            alone = replace(alone, noise=alone.noise * (window.weight @ window.cases / window.weight.sum()))
        history = replace(self, baseline=self.baseline.after_window(model, window, decay))
        if len(same := np.flatnonzero(periods.span[self.usual :] == span)):
            place = self.usual + int(same[-1])
        elif len(periods) > self.usual and 0 < periods.noise[-1] < _LEAST_NOISE:
            place = len(periods) - 1
        else:
            revisions = self.revisions.with_period(alone.events[0])
            return replace(history, periods=periods + alone, begun=self.begun + 1, revisions=revisions), alone
        joined = self.baseline.with_rows(family, period := periods[place : place + 1], predicted)
        history = history._holding(place, replace(joined, noise=period.noise + alone.noise))
        return history, replace(alone, number=period.number)

    def _corrected(self, model: Analysis, rows: Rows, earlier: int) -> "EventHistory":
        """There were `earlier` periods before this window. A record that is no longer traced is left out."""
        if not len(rows) or rows.record is None or rows.change is None:
            return self
        history, numbers = self, self.revisions.periods_of(rows.record)
        for place in np.flatnonzero(np.isin(self.periods.number, numbers)).tolist():
            own: Ints = np.flatnonzero(numbers == self.periods.number[place])
            period, window = self.periods[place : place + 1], model.engine.window(rows[own], model.summary.levels)
            predicted, signs = Predicted.of(self.baseline, model, window), 1.0 * np.sign(rows.change[own])
            changed = self.baseline.with_rows(model.engine.coding.family, period, predicted, signs)
            # What matters is how far the events have moved beyond what the rows' exposure explains.
            gain = (changed.events - period.events - (changed.fitted - period.fitted))[0]
            revisions = history.revisions.counting(gain, earlier - 1 - place)
            history = replace(history._holding(place, changed), revisions=revisions)
        return history

    def _holding(self, place: int, period: Periods) -> "EventHistory":
        periods = self.periods[:place] + period + self.periods[place + 1 :]
        return replace(self, periods=periods, changed=min(self.changed, period.number[0]))


def _parts(arrival: Arrival) -> list[tuple[int, Rows]]:
    """The window's rows, with its corrections, in a part for each period. Each has the number of rows before it."""
    if arrival.condensed and (totals := arrival.condensed.totals) and totals.window is not None:
        starts, places = np.unique(totals.window, return_index=True)
        rows = totals
    else:
        rows = arrival.changes or arrival.rows
        starts = places = part_starts(len(rows)) if arrival.growing else np.zeros(1, np.int64)
    if len(starts) == 1:
        return [(0, rows)]
    return [(int(at), rows[own]) for at, own in zip(starts, starmap(slice, pairwise([*places, None])), strict=True)]


def _known(model: Analysis, rows: Rows) -> Rows:
    """Without the rows that have a level which the model has not seen, and so cannot be predicted."""
    rows = rows.recoded(model.summary.levels)
    return rows[np.flatnonzero((rows.codes >= 0).all(axis=1))] if rows.codes.min(initial=0) < 0 else rows


def _decay(arrival: Arrival, added: float) -> float:
    """By what factor the model's older rows have lost weight with this window."""
    if not arrival.before.engine.spec.forgets:
        return 1.0
    kept = (arrival.after.summary.moments.weight - added) / arrival.before.summary.moments.weight
    return min(max(kept, _LEAST_DECAY), 1.0)
