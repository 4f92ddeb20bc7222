"""Keep a summary's timeline in step with its rows."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.data.rows import Change, Rows
from streambma.design.layout import DesignLayout
from streambma.inference.method import Expandable, Method
from streambma.summaries.designs import Designs
from streambma.summaries.summary import Summary
from streambma.timeline import conversions
from streambma.timeline.recorder import MAX_COLUMNS, Recorder


def recorder(designs: Designs, summary: Summary) -> Recorder:
    layout = designs.layout(summary.levels)
    return Recorder(designs.context(summary), layout.group_numbers, _penalised(layout))


@lru_cache(maxsize=32)
def _penalised(layout: DesignLayout) -> Ints:
    terms = layout.coding.formula.terms
    penalised = np.flatnonzero([column.term >= 0 and terms[column.term].penalised for column in layout.columns])
    return np.setdiff1d(penalised, layout.candidates)


def is_too_wide(summary: Summary) -> bool:
    return len(summary.moments.mean) - 1 > MAX_COLUMNS


def recorded(designs: Designs, summary: Summary, rows: Rows) -> Summary:
    """The summary has learned from these rows, but for its timeline and its time."""
    new, timeline = rows.first_reports, summary.timeline
    if (times := _times(new)) is not None:
        summary = replace(summary, time=float(times[-1]))
    if not summary.count or is_too_wide(summary):
        return replace(summary, timeline=None)
    if not summary.informative:
        return summary
    own = recorder(designs, summary)
    if len(new):
        window = designs.window(new, summary.levels)
        timeline = own.add(timeline or own.start(window), window, times)
    if timeline and rows.change is not None and len(new) < len(rows):
        # Corrections may be picked by their outcome. In a span of their own they would look like a change.
        revised = rows[np.flatnonzero(rows.change != Change.NEW)]
        signs = np.where(rows.change[rows.change != Change.NEW] < 0, -1.0, 1.0)
        timeline = own.revise(timeline, designs.window(revised, summary.levels), revised.time, signs)
    return replace(summary, timeline=timeline)


def _times(rows: Rows) -> Floats | None:
    """A row whose message had no timestamp gets the time of the row before it."""
    if rows.time is None or not len(rows):
        return None
    if (known := ~np.isnan(rows.time)).all():
        return rows.time
    return rows.time[known][np.maximum(known.cumsum() - 1, 0)] if known.any() else None


def with_first_span(designs: Designs, method: Method[object], summary: Summary) -> Summary:
    """Rows that were learned without a timeline, as by an earlier release, become its first span."""
    if summary.timeline or not summary.informative or is_too_wide(summary):
        return summary
    if designs.spec.entry.exact:
        return replace(summary, timeline=conversions.of_moments(summary.moments, summary.count))
    context = designs.context(summary)
    folded = method.expansion(summary.method, context) if isinstance(method, Expandable) else None
    return replace(summary, timeline=conversions.of_folded(folded, context, summary.count))
