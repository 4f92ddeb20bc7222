"""Compare the latest windows with those before them, and say when they no longer agree."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Annotated

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.arrays import Floats, Ints
from streambma.config.alerts import AlertSpec
from streambma.data.coding import Levels
from streambma.data.rows import Rows
from streambma.design.layout import NO_TERM
from streambma.families.kernel import FAR
from streambma.inference import drift
from streambma.inference.drift import Contrast, Segment
from streambma.inference.window import Window
from streambma.inference.wiring import with_offset
from streambma.results import Alert

# The state grows with the square of the columns: 16 MB at this many.
MAX_COLUMNS = 500
# Smaller windows are pooled until they have this many rows.
_LEAST_ROWS = 100
# How many windows the estimate of `inflation` remembers.
_INFLATION_MEMORY = 30
# Gives a family's own coefficients a prior as weak as the intercept's.
_OWN_UNIT = 0.25


@dataclass(frozen=True)
class Reference:
    """The rows since the last drift: all the older ones as one segment, then the latest, one a window.

    Columns are those stored under `levels`, less `centre`.
    """

    levels: Levels
    centre: Floats
    segments: Annotated[tuple[Segment, ...], "stretches"]


@dataclass(frozen=True)
class DriftWatch:
    """`moved` holds the terms of the alert in force, if one is.

    `inflation` is how much more than independent rows would one window usually differs from the past, as
    when rows arrive in clusters; `compared` counts the windows behind that figure.
    """

    reference: Reference | None = None
    moved: tuple[str, ...] | None = None
    calm_windows: int = 0
    inflation: float = 1.0
    compared: int = 0
    too_wide: bool = False


def watch_drift(watch: DriftWatch, analysis: Analysis, rows: Rows, spec: AlertSpec) -> tuple[DriftWatch, list[Alert]]:
    """`analysis` counts `rows`, the window that has just closed."""
    if not spec.drift_p_value or not len(rows):
        return watch, []
    if len(analysis.layout.columns) > MAX_COLUMNS:
        return DriftWatch(too_wide=True), [] if watch.too_wide else [_unwatched(analysis)]
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return _compare(watch, analysis, rows, spec)
    except (FloatingPointError, np.linalg.LinAlgError):
        # Values at the ends of the allowed range can overflow a sum of squares. That must not stop the worker.
        return replace(watch, reference=None), []


def _compare(watch: DriftWatch, analysis: Analysis, rows: Rows, spec: AlertSpec) -> tuple[DriftWatch, list[Alert]]:
    wiring = analysis.context.wiring
    units = np.where(
        np.arange(len(wiring.sources)) < wiring.count - 1, _OWN_UNIT, analysis.context.moments.units[wiring.sources]
    )
    prior = drift.prior_precision(analysis.family, units) * rows.cases.mean()
    intercepts = np.arange(1, wiring.count) if wiring.family.slopes_by_outcome else np.zeros(1, dtype=np.int64)
    reference = _extended(watch.reference, analysis, rows, prior, spec)
    watch, segments = replace(watch, reference=reference), reference.segments
    if len(segments) < 2 or segments[-1].rows < _LEAST_ROWS or not analysis.context.response_varies:
        return watch, []
    splits = [(reduce(add, segments[:at]), reduce(add, segments[at:])) for at in range(len(segments) - 1, 0, -1)]
    plain = [drift.contrast(earlier, later, prior, intercepts) for earlier, later in splits]
    found = [part._replace(residual=part.residual / math.sqrt(max(watch.inflation, 1))) for part in plain]
    terms = _term_columns(analysis)
    tails = [drift.p_value(part, list(terms.values()), intercepts) for part in found]
    best = int(np.argmin(tails))
    p_value = min(tails[best] * len(tails), 1.0)
    evidence = {"p_value": p_value, "threshold": spec.drift_p_value}
    watch = _learn_inflation(watch, plain[0])
    if p_value < spec.drift_p_value:
        # Where in these windows the change fell is unknown, so the next reference starts after them.
        watch = replace(watch, reference=None, calm_windows=0)
        if watch.moved is not None:
            return watch, []
        alert = _drifted(
            analysis, drift.moves(found[best], list(terms.values()), intercepts), terms, *splits[best], evidence
        )
        return replace(watch, moved=tuple(alert.terms)), [alert]
    if watch.moved is None:
        return watch, []
    if watch.calm_windows + 1 < spec.clear_windows:
        return replace(watch, calm_windows=watch.calm_windows + 1), []
    message = (
        f"The drift has stopped: the {sum(part.rows for part in segments):,} latest rows agree with one another. "
        "The estimates still count rows from before it, until those are forgotten or a replay leaves them out."
    )
    cleared = Alert.of(analysis.summary.count, "drift_cleared", "info", list(watch.moved), message, **evidence)
    return replace(watch, moved=None, calm_windows=0), [cleared]


def _extended(reference: Reference | None, analysis: Analysis, rows: Rows, prior: Floats, spec: AlertSpec) -> Reference:
    levels, size, count = analysis.summary.levels, len(prior), len(rows)
    if count > spec.drift_rows:
        rows = rows[analysis.context.random().choice(count, spec.drift_rows, replace=False)]
    window, context = analysis.engine.window(rows, levels), analysis.context
    if context.fill:
        window = replace(window, design=context.fill.design(window.design))
    if reference is None or not _stored_alike(reference, analysis):
        reference = Reference(levels, context.wiring.centre(np.median(window.design, axis=0)), ())
    elif reference.levels != levels:
        reference = _widened(reference, analysis)
    segments = reference.segments
    new = drift.summarise(
        *_batch(analysis, window, reference.centre),
        reduce(add, segments, Segment.empty(size)),
        prior,
        analysis.response_scale**2,
    )
    new = replace(new, rows=count)
    if segments and segments[-1].rows < _LEAST_ROWS:
        segments, new = segments[:-1], segments[-1] + new
    older = max(len(segments) + 1 - spec.drift_windows, 1)
    segments = (*segments, new)
    return replace(reference, segments=(reduce(add, segments[:older]), *segments[older:]))


def _batch(analysis: Analysis, window: Window, centre: Floats) -> tuple[drift.ScoreInputs, Floats]:
    """With the point at which its fit starts."""
    context, family, wiring, basis = analysis.context, analysis.family, analysis.context.wiring, analysis.context.basis
    design, feeds, start, weight = wiring.design(window, centre), wiring.feeds, np.zeros(len(centre) + 1), window.weight
    tested = np.array([True, *(term != NO_TERM for term, _ in context.cells)])
    own = np.append(0.0, family.own)
    if family.joint:
        null = np.zeros(len(basis.places))
        means = context.moments.mean
        null[: basis.leading] = family.starting_point(means[wiring.in_use], means[-1], context.size, window.offset)
        tested[: wiring.count] = np.abs(own) != FAR
        start = basis.stored(basis.raw(null), len(centre)) * tested
        own *= ~tested[: wiring.count]
    else:
        feeds = 0 * feeds
        start[0] = family.starting_intercept(weight @ window.response / weight.sum(), weight.sum(), window.offset)
    numbers = analysis.layout.group_numbers
    tested[numbers + 1] = False
    design[~tested] = 0.0
    fixed = with_offset(np.repeat(own[:, None], len(window), axis=1), window)
    # A panel's groups have no columns here, so their rows depend on one another as a cluster's do.
    shared = window.design[:, numbers[0]] if len(numbers) else window.cluster
    clusters = np.unique(shared, return_inverse=True)[1] if len(shared) else None
    return drift.ScoreInputs(family, window, wiring.observed(family, window), design, feeds, fixed, clusters), start


def _stored_alike(reference: Reference, analysis: Analysis) -> bool:
    """Not so once a grouping has outgrown a column a group, when the comparison starts anew."""
    layout = analysis.engine.layout(reference.levels)
    return layout.numbered == analysis.layout.numbered and len(layout.columns) == len(reference.centre)


def _widened(reference: Reference, analysis: Analysis) -> Reference:
    levels, width = analysis.summary.levels, len(analysis.layout.columns)
    if not all(set(old) <= set(new) for old, new in zip(reference.levels, levels, strict=True)):
        # A level that was only declared has been withdrawn.
        return Reference(levels, analysis.context.wiring.centre(analysis.context.moments.mean[:-1]), ())
    positions = analysis.layout.positions(analysis.engine.layout(reference.levels).columns)
    centre = np.zeros(width)
    centre[positions] = reference.centre
    places = np.append(0, positions + 1)
    return Reference(levels, centre, tuple(part.widen(places, width + 1) for part in reference.segments))


def _term_columns(analysis: Analysis) -> dict[str, Ints]:
    """Each term's places among the intercept and the stored columns."""
    term_of = np.array([column.term for column in analysis.layout.columns], dtype=np.int64)
    return {
        analysis.layout.term_names[term]: np.flatnonzero(term_of == term) + 1
        for term in np.unique(term_of[term_of >= 0])
    }


def _learn_inflation(watch: DriftWatch, found: Contrast) -> DriftWatch:
    """A running mean of χ² over its degrees of freedom, capped so that one real change counts for little."""
    if not (freedom := len(found.residual)):
        return watch
    cap = max(watch.inflation, 1) * (1 + 3 * math.sqrt(2 / freedom))
    ratio = min(float(found.residual @ found.residual) / freedom, cap)
    compared = min(watch.compared + 1, _INFLATION_MEMORY)
    return replace(watch, inflation=watch.inflation + (ratio - watch.inflation) / (compared + 4), compared=compared)


def _drifted(
    analysis: Analysis,
    moves: list[drift.Move],
    terms: dict[str, Ints],
    earlier: Segment,
    later: Segment,
    evidence: dict[str, float],
) -> Alert:
    names = [*terms, "Intercept"]
    changes = [
        ("the overall level" if term < 0 else f"the effect of {names[term]}")
        + {1: " rose", -1: " fell", 0: " changed"}[direction]
        for term, direction in moves
    ]
    message = (
        f"The last {later.rows:,} rows no longer fit the {earlier.rows:,} before them: "
        f"{', '.join(changes) or 'several effects moved a little, and none stands out'}."
    )
    evidence = evidence | {"recent_rows": float(later.rows), "earlier_rows": float(earlier.rows)}
    return Alert.of(
        analysis.summary.count, "drift", "warning", [names[move.term] for move in moves], message, **evidence
    )


def _unwatched(analysis: Analysis) -> Alert:
    width = len(analysis.layout.columns)
    message = f"Drift is not being watched: the model has {width:,} columns, and the limit is {MAX_COLUMNS}."
    return Alert.of(
        analysis.summary.count, "drift_unwatched", "warning", [], message, columns=width, threshold=MAX_COLUMNS
    )
