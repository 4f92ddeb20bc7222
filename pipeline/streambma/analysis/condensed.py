"""What the posterior stage gets of a large window in place of its rows, so that its work does not grow with them.

The window is in the summary already. Its rows would only serve to score the predictions and to count the events.
"""

from dataclasses import dataclass, replace

import numpy as np

from streambma.arrays import Ints
from streambma.data.rows import Rows
from streambma.families.base import COUNTS
from streambma.inference.method import Thinning
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary

# The excess test takes a growing window in parts of at least this many rows, so that a short outbreak still shows.
_PART_ROWS = 2500
# At least this many of a window's rows are scored.
_SCORED_ROWS = 4000
# Rows are added up in bands of this width in the linear predictor. Their expected events are then off by 0.04% at most.
_BAND, _BANDS_A_SIDE = 0.1, 1000


@dataclass(frozen=True)
class Condensed:
    """One row in `stride` is sent to be scored. If the response counts events, `totals` has the sums of all the rows.

    Each of the totals is the first row of a band in a part, with the band's whole weight and its mean response. Its
    offset gives it the band's mean predictor, and its `window` is the number of the window's rows before its part.
    """

    stride: int
    totals: Rows | None = None


def part_starts(count: int) -> Ints:
    parts = max(count // _PART_ROWS, 1)
    return np.arange(parts) * count // parts


def condense(engine: Engine, summary: Summary, rows: Rows) -> tuple[Rows, Condensed | None]:
    """The rows to send of a window that `summary` has just learned from. They are all its rows, if those are needed.

    They are needed to trace corrections, and to learn the window anew if its levels turn out to pass a limit.
    """
    stride, family = len(rows) // _SCORED_ROWS, engine.coding.family
    if stride < 2 or rows.change is not None or summary.levels != engine.coding.declared_levels:
        return rows, None
    counts_events = not family.joint and (family.binary or family.support is COUNTS)
    totals = _totals(engine, summary, rows) if counts_events else None
    if counts_events and not totals:
        return rows, None
    scored = np.arange(0, len(rows) - stride + 1, stride)
    scored += np.random.default_rng((engine.spec.seed, summary.count, 3)).integers(stride, size=len(scored))
    return rows[scored], Condensed(stride, totals)


def _totals(engine: Engine, summary: Summary, rows: Rows) -> Rows | None:
    """None without an estimate to band the rows by; and under sampling weights, whose squares would be lost."""
    estimate = engine.method.last_estimate(summary.method) if isinstance(engine.method, Thinning) else None
    if estimate is None or engine.spec.sampling_weights:
        return None
    window, starts = engine.window(rows, summary.levels), part_starts(len(rows))
    predictor, weight = engine.context(summary).wiring.predictors(window, estimate)[0] + window.offset, window.weight
    part = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
    band = 2 * _BANDS_A_SIDE * part + (predictor / _BAND + _BANDS_A_SIDE).clip(0, 2 * _BANDS_A_SIDE - 1).astype(
        np.int64
    )
    cases, events, predicted = (np.bincount(band, weight * values) for values in (1.0, rows.response, predictor))
    first = np.full(len(cases), len(rows))
    np.minimum.at(first, band, np.arange(len(rows)))
    used = np.flatnonzero(cases)
    first, total = first[used], cases[used].astype(np.float64)
    offset = rows.offset[first] + predicted[used] / total - predictor[first]
    sums = replace(rows[first], response=events[used] / total, offset=offset, cases=total, trials=np.ones(len(used)))
    return replace(sums, window=starts[part[first]])
