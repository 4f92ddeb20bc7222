"""Raise an alert for each change that the timeline shows, once."""

from dataclasses import dataclass, field, replace

from scipy import special

from streambma.analysis.analysis import Analysis
from streambma.analysis.over_time import Found
from streambma.config.alerts import AlertSpec
from streambma.monitor.over_time import change_text, listed
from streambma.results import Alert, Change
from streambma.summaries.recording import is_too_wide
from streambma.timeline.recorder import MAX_COLUMNS

# The search for changes is about this strict. A higher `drift_p_value` needs a more lenient one, among so many tests.
_USUAL_P_VALUE, _TESTS = AlertSpec().drift_p_value, 500


@dataclass(frozen=True)
class Announced:
    """The change that a term's last alert was about: the rows before it, and the rows and the time at the alert."""

    change_rows: int
    rows: int
    time: float | None


@dataclass(frozen=True)
class DriftWatch:
    """`moved` holds the terms of the alerts that are open, if any are. `announced` is by term."""

    moved: tuple[str, ...] | None = None
    calm_windows: int = 0
    too_wide: bool = False
    announced: dict[str, Announced] = field(default_factory=dict)
    # Earlier releases stored these for a test of their own.
    retired = ("reference", "inflation", "compared")


def watch_drift(watch: DriftWatch, analysis: Analysis, spec: AlertSpec) -> tuple[DriftWatch, list[Alert]]:
    """After a window has closed."""
    summary = analysis.summary
    if not spec.drift_p_value:
        return watch, []
    if is_too_wide(summary):
        return replace(watch, too_wide=True), [] if watch.too_wide else [_unwatched(analysis)]
    leniency = float(special.chdtri(1, _USUAL_P_VALUE / _TESTS) - special.chdtri(1, spec.drift_p_value / _TESTS))
    found = analysis.over_time.found_with(leniency) if leniency > 0 else analysis.over_time.found
    new = sorted((own for own in found if _is_new(own.change, watch, found)), key=lambda own: own.p_value)
    if new and new[0].p_value < spec.drift_p_value:
        alert = _drifted(summary.count, new, spec)
        announced = {own.change.term: Announced(own.change.rows, summary.count, summary.time) for own in new}
        moved = tuple(dict.fromkeys([*(watch.moved or ()), *alert.terms]))
        return DriftWatch(moved, announced=watch.announced | announced), [alert]
    if watch.moved is None:
        return watch, []
    if watch.calm_windows + 1 < spec.clear_windows:
        return replace(watch, calm_windows=watch.calm_windows + 1), []
    message = "The drift has stopped: the latest windows show no further change."
    evidence = {"p_value": new[0].p_value if new else 1.0, "threshold": spec.drift_p_value}
    cleared = Alert.of(summary.count, "drift_cleared", "info", list(watch.moved), message, **evidence)
    return replace(watch, moved=None, calm_windows=0), [cleared]


def _is_new(change: Change, watch: DriftWatch, found: list[Found]) -> bool:
    """Whether it came after its term's last alert, and is not that alert's change with a slightly later date."""
    if not (last := watch.announced.get(change.term)):
        return True
    # While a backlog is read, other partitions may still add rows before the change, but its time stays.
    if change.rows < last.rows or (change.time is not None and last.time is not None and change.time < last.time):
        return False
    delay = last.rows - last.change_rows
    earlier = (own.change.rows for own in found if own.change.term == change.term)
    return change.rows > last.rows + delay or any(last.change_rows - delay <= rows < change.rows for rows in earlier)


def _drifted(count: int, new: list[Found], spec: AlertSpec) -> Alert:
    """The figures are those of the clearest change, which comes first."""
    clearest, text = new[0].change, listed([change_text(own.change) for own in new])
    evidence = {"p_value": new[0].p_value, "threshold": spec.drift_p_value, "probability": clearest.probability}
    evidence |= {"recent_rows": count - clearest.rows, "earlier_rows": clearest.rows}
    evidence |= {"before": clearest.before, "after": clearest.after}
    message = f"The last {count - clearest.rows:,} rows no longer fit the {clearest.rows:,} before them: {text}."
    return Alert.of(count, "drift", "warning", list(dict.fromkeys(own.change.term for own in new)), message, **evidence)


def _unwatched(analysis: Analysis) -> Alert:
    width = len(analysis.layout.columns)
    message = f"Drift is not being watched: the model has {width:,} columns, and the limit is {MAX_COLUMNS}."
    return Alert.of(
        analysis.summary.count, "drift_unwatched", "warning", [], message, columns=width, threshold=MAX_COLUMNS
    )
