"""The posterior of a period of time, from the spans that a state's timeline has for it."""

from functools import cached_property

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.analysis.over_time import OverTime
from streambma.errors import InputError
from streambma.inference.fit import Fit
from streambma.summaries.engine import Engine
from streambma.summaries.recording import is_too_wide
from streambma.summaries.summary import Summary
from streambma.timeline import conversions
from streambma.timeline.recorder import MAX_COLUMNS
from streambma.timeline.spans import Timeline
from streambma.values.dates import time_text
from streambma.values.faults import Total


class Period(Analysis):
    """Of the spans whose middle lies from `start` up to `end`, in milliseconds. Their rows have their full weight.

    `first` and `last` are the times of the first and last of those rows. `first` is None if it is unknown.
    """

    def __init__(self, whole: Analysis, start: float | None, end: float | None) -> None:
        spec, timeline = whole.engine.spec, _spans(whole.summary, start, end)
        self._whole, self._exact = whole, whole.engine.entry.exact and not whole.engine.coding.clustered
        if not whole.engine.entry.follows_time:
            raise InputError(f"a period needs method adaptive or nig, and this state's is {spec.chosen_method}")
        if not self._exact and spec.prior not in ("bic", "flat"):
            raise InputError(f"a period of this model takes prior bic or flat, not {spec.prior}; add --prior bic")
        moments = (
            conversions.to_moments(timeline)
            if whole.engine.entry.exact
            else conversions.restricted(whole.summary.moments, timeline, whole.context)
        )
        self.first = int(timeline.times[0, 0]) if np.isfinite(timeline.times[0, 0]) else None
        self.last = int(timeline.times[-1, 1])
        count, own = round(timeline.rows.sum()), whole.summary
        outcomes = Total(moments.weight, moments.weight * moments.mean[-1])
        summary = Summary(
            count, 0, 0, own.levels, moments, own.method, outcomes=outcomes, timeline=timeline, time=self.last
        )
        super().__init__(Engine(spec.changed(forgetting=1.0, rolling_windows=None, half_life=None)), summary)

    @cached_property
    def over_time(self) -> OverTime:
        """What clusters or overdispersion do to a variance is known only for the whole stream."""
        allowance = np.ones(len(self.layout.columns) + 1)
        allowance[self._whole.context.basis.places] = self._whole.over_time.allowance
        return OverTime(self.engine, self.summary, allowance[self.context.basis.places])

    def sample(self) -> None:
        """The method's rows are those of the whole stream."""

    @cached_property
    def fit(self) -> Fit:
        if self._exact:
            return super().fit
        if not (fit := self.over_time.of_spans()):
            raise InputError(
                f"the period's {self.summary.count:,} rows are too few to fit the model; choose a longer one"
            )
        return fit


def _spans(summary: Summary, start: float | None, end: float | None) -> Timeline:
    if is_too_wide(summary):
        raise InputError(f"a model with more than {MAX_COLUMNS} columns keeps no timeline, and so has no periods")
    if not (timeline := summary.timeline) or not np.isfinite(timeline.times).any():
        raise InputError("the state's rows have no times; fit them with --time-column, or export a pipeline's state")
    if start is not None and end is not None and start >= end:
        raise InputError("--from must be earlier than --to")
    middles, known = timeline.times.mean(axis=1), timeline.times[np.isfinite(timeline.times)]
    chosen = (middles >= (-np.inf if start is None else start)) & (middles < (np.inf if end is None else end))
    if not (chosen & np.isfinite(middles)).any():
        nearest = timeline.times[
            np.abs(middles - np.mean([edge for edge in (start, end) if edge is not None])).argmin()
        ]
        raise InputError(
            f"no span of the timeline lies mostly in that period. The rows run from {time_text(known.min())} to "
            f"{time_text(known.max())}, and the nearest span from {time_text(nearest[0])} to {time_text(nearest[1])}"
        )
    return timeline.holding(timeline.times[chosen], timeline.table[chosen])
