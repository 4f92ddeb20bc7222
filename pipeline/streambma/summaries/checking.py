"""Keep a summary's sums for the checks in step with its rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, Protocol, runtime_checkable

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.checks import fitting, residuals
from streambma.checks.expansion import ExpandedRows, Place
from streambma.checks.sums import CheckSums
from streambma.checks.variables import MAX_COLUMNS, variables
from streambma.data.rows import Rows
from streambma.design import matrices
from streambma.design.layout import DesignLayout
from streambma.families.base import COUNTS
from streambma.inference.window import Window
from streambma.summaries.ageing import Ageing
from streambma.summaries.designs import Designs
from streambma.summaries.summary import Summary

# The first so many rows are all checked, or enough for so many events. After n rows, the share is that number over n.
_CHECKED_ROWS, _CHECKED_EVENTS, _MOST_ROWS = 20_000, 400, 500_000
# A window gives all its rows, or at least this many, or none. No more than this many are expanded at once.
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 1500, 2500
# The sums start again once this share of their rows is out of date.
_OUT_OF_DATE = 0.2


@runtime_checkable
class KeepsRows(Protocol):
    def kept_rows(self, state: Any) -> tuple[Window, Floats]:
        """A method's sample of its rows, and how many each stands for."""


def recorded(designs: Designs, ageing: Ageing, summary: Summary, rows: Rows) -> Summary:
    """The summary has learned from these rows, but for its checks. Corrections are not checked."""
    summary = replace(summary, checks=_less_withdrawn(designs, summary, rows)) if rows.change is not None else summary
    rows, sums = rows.first_reports, summary.checks
    if not (len(rows) and summary.timeline and summary.informative and _is_checked(designs, summary)):
        return summary
    # The rows that have come since the last were checked, for which these will stand.
    waiting = max(summary.count - sums.position, len(rows)) if sums else len(rows)
    due = waiting * min(_budget(designs, summary) / (waiting + (sums.count if sums else 0.0)), 1.0)
    if due < min(len(rows), _FEWEST_AT_ONCE) - 0.5:
        return summary
    rows = _spread(rows, round(due), summary.count)
    for part in ageing.split_by_age(rows):
        factor, age = ageing.of_rows(part, summary)
        if age is not None:
            window, scale = designs.window(part, summary.levels), waiting / len(rows) * factor * _rolled(ageing, age)
            at: Place = "recent" if designs.spec.forgets else "all"
            sums = _with_rows(designs, summary, sums, window, np.full(len(part), scale), at)
    return replace(summary, checks=sums and replace(sums, position=summary.count))


def of_kept_rows(designs: Designs, method: object, summary: Summary, stored: Floats) -> CheckSums | None:
    """The sums anew, at these stored coefficients, from the rows that the method keeps if it keeps any."""
    if not (isinstance(method, KeepsRows) and summary.timeline):
        return None
    window, weight = method.kept_rows(summary.method)
    chosen = np.arange(0, len(window), step := 1 + len(window) // _CHECKED_ROWS)
    return _with_rows(designs, summary, None, window.take(chosen), step * weight[chosen], stored)


def _with_rows(
    designs: Designs, summary: Summary, sums: CheckSums | None, window: Window, scale: Floats, at: Place
) -> CheckSums | None:
    """Add rows, each with its weight multiplied by `scale`."""
    timeline, layout, spec = summary.timeline, designs.layout(summary.levels), designs.spec
    assert timeline
    context, chosen = designs.context(summary), variables(layout)
    centre, crossed, binned = timeline.centre, chosen.crossed_columns, chosen.binned_columns
    for start in range(0, len(window), _MOST_AT_ONCE):
        part, own = window.take(place := slice(start, start + _MOST_AT_ONCE)), scale[place]
        repeats = np.ones(len(part)) if spec.sampling_weights else np.maximum(part.cases, 1e-300)
        with np.errstate(all="ignore"):
            rows = ExpandedRows(part.scaled(own), repeats, timeline, context, chosen, at)
            found = fitting.record(rows) | residuals.record(rows)
            for check in designs.checks:
                found |= check.record(rows)
            # Values at the ends of the allowed range can overflow.
            if not np.isfinite(sum(each.values.sum() for each in found.values())):
                continue
        count, predictors = float(own.sum()), context.wiring.count
        new = CheckSums(found, len(part), count, centre, timeline.level, crossed, centre[crossed], binned, predictors)
        sums = (sums.of(chosen) if sums else replace(new.scaled(0.0), rows=0)).plus(new, context.wiring.feeds)
    return sums


def aged(sums: CheckSums | None, ageing: Ageing, factor: float, steps: int) -> CheckSums | None:
    factor *= _rolled(ageing, steps)
    return sums.scaled(factor) if sums and sums.count * factor > 1e-6 else None


def widened(sums: CheckSums | None, layout: DesignLayout, positions: Ints, width: int) -> CheckSums | None:
    return sums.widen(positions, width, len(layout.fixed) + 1) if sums and width <= MAX_COLUMNS else None


def merged(layout: DesignLayout, parts: Sequence[CheckSums | None]) -> CheckSums | None:
    known = tuple(filter(None, parts))
    return _merged(layout, known) if len(known) > 1 else next(iter(known), None)


@lru_cache(maxsize=4)
def _merged(layout: DesignLayout, parts: tuple[CheckSums, ...]) -> CheckSums:
    """Cached, since most windows of a long feed leave every partition's sums as they were."""
    with np.errstate(all="ignore"):
        conformed = (part.of(variables(layout)) for part in parts)
        return reduce(lambda total, part: total.plus(part, layout.feeds[0]), conformed)


def _is_checked(designs: Designs, summary: Summary) -> bool:
    return bool(designs.checks) and len(summary.moments.mean) - 1 <= MAX_COLUMNS


def _budget(designs: Designs, summary: Summary) -> float:
    family, rate = designs.coding.family, float(summary.moments.mean[-1])
    if not (family.binary or family.timed or family.support is COUNTS):
        return _CHECKED_ROWS
    rarer = min(rate, 1 - rate) if family.binary else rate
    return min(max(_CHECKED_EVENTS / max(rarer, 1e-9), _CHECKED_ROWS), _MOST_ROWS)


def _spread(rows: Rows, count: int, position: int) -> Rows:
    """One row from each of so many equal stretches. A fixed stride could fall in step with a daily cycle."""
    if count >= len(rows):
        return rows
    places = np.arange(count) + np.random.default_rng(position).random(count)
    return rows[(places * (len(rows) / count)).astype(np.int64)]


def _rolled(ageing: Ageing, steps: int) -> float:
    """Sums cannot drop a window. Under `rolling_windows` they fade instead, at the rate that keeps as many rows."""
    if not ageing.keep:
        return 1.0
    return float((1 - 2 / (ageing.keep + 1)) ** steps) if steps < ageing.keep else 0.0


def _less_withdrawn(designs: Designs, summary: Summary, rows: Rows) -> CheckSums | None:
    """A row cannot be taken out of the sums. So they start again if many have been withdrawn, or one extreme row."""
    sums, (_, removed) = summary.checks, rows.by_sign()
    if not sums or removed is None:
        return sums
    gone, left = matrices.moments(designs.coding, designs.window(removed, summary.levels)), summary.moments
    squares = gone.scatter.diagonal() + gone.weight * (gone.mean - left.mean) ** 2
    extreme = (squares > _OUT_OF_DATE * left.scatter.diagonal()) & ~(left.indicators & gone.indicators)
    withdrawn = sums.withdrawn + len(removed)
    return None if extreme.any() or withdrawn > _OUT_OF_DATE * sums.count else replace(sums, withdrawn=withdrawn)
