"""The `excess` and `deficit` alerts: more or fewer events than the baseline expects, added up over periods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.combiner import Arrival
from streambma.arrays import Floats
from streambma.config.alerts import AlertSpec
from streambma.data.rows import Change
from streambma.families.base import COUNTS
from streambma.inference.excess import FALLS, RISES, Expectation, cusum, run_start, threshold_for
from streambma.monitor.alerts.events import EventHistory
from streambma.monitor.alerts.periods import Periods
from streambma.monitor.alerts.standing import OpenAlert
from streambma.results import Alert

EXCESS, DEFICIT = "excess", "deficit"
_WORDS = {
    EXCESS: ("More", "Look for an outbreak, or for reports that were sent twice."),
    DEFICIT: ("Fewer", "Check whether reports have been lost or delayed."),
}
_RATIOS = np.append(RISES, FALLS)
# Testing begins once so many periods are usual, and the model has so many rows, in all and for each coefficient.
# The baseline begins at half those rows.
_LEAST_PERIODS, _LEAST_ROWS, _ROWS_A_COEFFICIENT = 8, 52, 5
# A sum for a fall must go this much higher, so that false deficits are far rarer than false excesses.
_DEFICIT_MARGIN = 2.5
# The baseline waits for a sum that is past half its threshold, but for no more than this many periods.
_LONGEST_WAIT = 100
# An episode ends when no change fits much better than this share of its own change, so that a lull does not end it.
# That alternative is at least so many sds of one period, so that the end is seen within about 15 periods.
_LULL, _LEAST_SDS = 0.6, 0.85
# Unless `excess_windows` is set, an episode becomes usual after so many periods, or after fewer that take half a year.
_LONGEST, _LONGEST_IF_SLOW, _HALF_A_YEAR = 182, 26, 182 * 86_400_000


@dataclass(frozen=True)
class Episode:
    """An open alert. `first` numbers the period in which its change began, and `raised` the one that raised it."""

    kind: str
    first: float
    raised: float


@dataclass(frozen=True)
class ExcessWatch:
    history: EventHistory | None = None
    episode: Episode | None = None
    # What format version 2 stored here. The baseline starts again from the model.
    retired = ("spread", "baseline", "run", "alike")


class Comparison(NamedTuple):
    """A window's events. More than `upper` would raise an alert by themselves; it is None until testing begins."""

    observed: float | None = None
    expected: float | None = None
    upper: float | None = None


class Watched(NamedTuple):
    watch: ExcessWatch
    comparison: Comparison
    alerts: list[Alert]


def watch_excess(watch: ExcessWatch, arrival: Arrival, standing: Sequence[OpenAlert], spec: AlertSpec) -> Watched:
    """For a provisional window, only the comparison is of use."""
    model, family = arrival.before, arrival.before.engine.coding.family
    if family.joint or not (family.binary or family.support is COUNTS) or not model.summary.informative:
        return Watched(watch, Comparison(), [])
    if not watch.episode and any(own.kind == EXCESS for own in standing):
        # An earlier release raised this alert. It is ended, and raised again if the excess goes on.
        watch = replace(watch, episode=Episode(EXCESS, 0.0, 0.0))
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return _watched(watch, arrival, spec)
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        # Values at the ends of the allowed range can overflow. That must not stop the worker.
        return Watched(replace(watch, history=None), Comparison(), [])


def _watched(watch: ExcessWatch, arrival: Arrival, spec: AlertSpec) -> Watched:
    model, threshold = arrival.before, threshold_for(spec.excess_p_value or AlertSpec().excess_p_value)
    history, alone = (watch.history.under(model) if watch.history else EventHistory.of(model)).with_window(arrival)
    expected = history.expectation(model, threshold, alone)
    ready = spec.excess_p_value and history.usual >= _LEAST_PERIODS and model.summary.count >= _least_rows(model)
    comparison, count = Comparison(), len(history.periods) - history.usual
    if alone and alone.weight.any():
        own = expected.part(slice(-len(alone), None))
        upper = float(own.upper(threshold).sum()) if ready else None
        comparison = Comparison(float(alone.events.sum()), float(own.mean.sum()), upper)
    if not (watch.history or (2 * model.summary.count >= _least_rows(model) and model.context.response_varies)):
        return Watched(watch, comparison, [])
    changes = None if arrival.changes is None else arrival.changes.change
    if arrival.provisional or (changes is not None and len(changes) and changes[-1] == Change.REPLACED):
        # In the second case the window ends between the two halves of a correction.
        return Watched(replace(watch, history=history), comparison, [])
    if not (ready and count):
        alerts = [_not_watched(watch.episode.kind, arrival.after.summary.count)] if watch.episode else []
        return Watched(ExcessWatch(history.passing(model, count)), comparison, alerts)
    test = _Test(history, expected.part(slice(count)), threshold, arrival, spec)
    watch, alerts = test.followed(watch.episode) if watch.episode else test.looked_for()
    return Watched(watch, comparison, alerts)


def _not_watched(kind: str, count: int) -> Alert:
    message = f"The {kind} is no longer followed, since its test has been turned off or has had to start again."
    return Alert.of(count, f"{kind}_cleared", "info", [], message)


class _Test:
    """The cumulative sums over the pending periods. They are worked out anew each time, so corrections count."""

    def __init__(
        self, history: EventHistory, expected: Expectation, threshold: float, arrival: Arrival, spec: AlertSpec
    ) -> None:
        self.history, self.periods, self.expected, self.threshold = history, history.pending, expected, threshold
        self.arrival, self.model, self.count, self.spec = arrival, arrival.before, arrival.after.summary.count, spec
        # Periods whose reports are still coming in can show an excess, but neither a deficit nor the end of an excess.
        self.complete = max(len(self.periods) - history.revisions.incomplete, 0)
        self.steps = expected.log_ratios(self.periods.events, _RATIOS, threshold)
        self.steps[len(RISES) :, self.complete :] = 0.0
        self.limits = np.where(_RATIOS > 1, threshold, threshold + _DEFICIT_MARGIN)[:, None]

    def looked_for(self) -> tuple[ExcessWatch, list[Alert]]:
        """While no alert is open: raise one, or else let the baseline learn from the periods that are not suspect."""
        shares = self._shares(0)
        # The sums of periods that have no news move a little with the baseline, which must not raise an alert.
        news = max(min(self.periods.place_of(self.history.changed), self.complete - 1), 0)
        if not len(reached := np.flatnonzero(shares[:, news:].max(axis=0) >= 1)):
            suspect = [run_start(row, len(row) - 1) for row in shares if row[-1] > 0.5]
            passed = max(min(suspect, default=len(self.periods)), len(self.periods) - _LONGEST_WAIT)
            return ExcessWatch(self.history.passing(self.model, passed)), []
        last = news + int(reached[0])
        best = int(shares[:, last].argmax())
        return self._raised(EXCESS if _RATIOS[best] > 1 else DEFICIT, run_start(shares[best], last), last)

    def followed(self, episode: Episode) -> tuple[ExcessWatch, list[Alert]]:
        """While an alert is open: end it, or raise it again if the events have jumped far higher still."""
        kind, first, raised = episode.kind, self.periods.place_of(episode.first), self.periods.place_of(episode.raised)
        own = (_RATIOS > 1) == (kind == EXCESS)
        if (shares := self._shares(first)[own].max(axis=0)).max(initial=0.0) < 0.25:
            message = f"The {kind} has gone, now that its records have been corrected."
            return self._ended(kind, self.looked_for(), message, {})
        stop = max(self.complete, raised + 1)
        # A spike may have given way to a smaller change in the same direction.
        if (end := self._end(kind, slice(first, first + shares.argmax() + 1), raised, stop)) and self._shares(end)[
            own
        ].max() < 1:
            figures = self._figures(first, end)
            message = f"The {kind} since {_start(self.periods, first)} is over: {_totals(figures)}."
            return self._ended(kind, self._after(first, end), message, figures)
        if self._outlasted(raised, stop):
            figures, watch = self._figures(first, stop), ExcessWatch(self.history.at_new_level(self.model, first))
            message = f"The {kind} has lasted so long that its level now counts as usual: {_totals(figures)}."
            return self._ended(kind, (watch, []), message, figures)
        if kind == EXCESS and raised < len(self.periods) - 1 and self._has_jumped(first):
            return self._raised(kind, first, len(self.periods) - 1)
        return ExcessWatch(self.history, episode), []

    def _raised(self, kind: str, first: int, last: int) -> tuple[ExcessWatch, list[Alert]]:
        figures, (words, advice) = self._figures(first, max(self.complete, last + 1)), _WORDS[kind]
        message = f"{words} events than expected since {_start(self.periods, first)}: {_totals(figures)}. {advice}"
        episode = Episode(kind, self.periods.number[first], self.periods.number[last])
        return ExcessWatch(self.history, episode), [Alert.of(self.count, kind, "warning", [], message, **figures)]

    def _end(self, kind: str, growth: slice, raised: int, stop: int) -> int | None:
        """The first period after the episode, once a cumulative sum of the evidence for its end reaches the threshold.

        `growth` are the periods from the episode's start to the peak of its own sums.
        """
        mean, variance = self.expected.mean[growth].mean(), self.expected.variance[growth].mean()
        size = abs(math.log(max(self.periods.events[growth].mean() / mean, FALLS[-1])))
        size = max(_LULL * size, min(_LEAST_SDS * math.sqrt(variance) / mean, 1.0))
        ratio = np.exp([size if kind == EXCESS else -size])
        over = cusum(-self.expected.log_ratios(self.periods.events, ratio, self.threshold)[0, raised + 1 : stop])
        return raised + 1 + run_start(over, len(over) - 1) if len(over) and over[-1] >= self.threshold else None

    def _has_jumped(self, first: int) -> bool:
        """Whether the last period would raise an alert even if the episode's highest rate so far were expected."""
        highest = (self.periods.events[first:-1] / self.expected.mean[first:-1]).max()
        last = self.expected.part(slice(-1, None))
        raised = last._replace(mean=last.mean * highest, variance=last.variance * highest**2)
        return bool(raised.log_ratios(self.periods.events[-1:], RISES[-1:], self.threshold) >= self.threshold)

    def _after(self, first: int, end: int) -> tuple[ExcessWatch, list[Alert]]:
        """Drop an episode's periods, and test those after it: an excess may follow straight on a deficit."""
        history = replace(self.history.dropping(first, end), usual=self.history.usual + first)
        return _Test(
            history, self.expected.part(slice(end, None)), self.threshold, self.arrival, self.spec
        ).looked_for()

    def _ended(
        self, kind: str, then: tuple[ExcessWatch, list[Alert]], message: str, figures: dict[str, float]
    ) -> tuple[ExcessWatch, list[Alert]]:
        return then[0], [Alert.of(self.count, f"{kind}_cleared", "info", [], message, **figures), *then[1]]

    def _shares(self, start: int) -> Floats:
        """Each sum from the period `start` on, as a share of its threshold."""
        return cusum(self.steps[:, start:]) / self.limits

    def _outlasted(self, raised: int, stop: int) -> bool:
        if self.spec.excess_windows:
            return stop - raised > self.spec.excess_windows
        is_slow = self.periods.time[stop - 1] - self.periods.time[raised] >= _HALF_A_YEAR
        return stop - raised > (_LONGEST_IF_SLOW if is_slow else _LONGEST)

    def _figures(self, start: int, stop: int) -> dict[str, float]:
        observed, expected = float(self.periods.events[start:stop].sum()), float(self.expected.mean[start:stop].sum())
        figures = {"observed": observed, "expected": expected, "excess": observed - expected, "windows": stop - start}
        figures["start_n"], time = self.periods.rows_before[start], self.periods.time[start]
        if not math.isnan(time):
            figures["start_time"] = time
        # The chance of so high a sum in one period, by the same approximation that gives the threshold.
        highest = float(cusum(self.steps[:, start:stop]).max())
        p_value = min(self.spec.excess_p_value * math.exp(self.threshold - highest), 1.0)
        return figures | {"p_value": p_value, "threshold": self.spec.excess_p_value}


def _least_rows(model: Analysis) -> int:
    return max(_LEAST_ROWS, _ROWS_A_COEFFICIENT * len(model.context.basis.places))


def _start(periods: Periods, place: int) -> str:
    if math.isnan(time := periods.time[place]):
        return f"row {periods.rows_before[place] + 1:,.0f}"
    moment = np.datetime64(int(time), "ms")
    return str(moment.astype("M8[D]")) if not time % 86_400_000 else f"{moment.astype('M8[m]')}Z"


def _totals(figures: dict[str, float]) -> str:
    excess, windows = figures["excess"], figures["windows"]
    return (
        f"{figures['observed']:,.0f} in {windows:,.0f} window{'' if windows == 1 else 's'}, which is "
        f"{abs(excess):,.0f} {'above' if excess > 0 else 'below'} the {figures['expected']:,.1f} expected"
    )
