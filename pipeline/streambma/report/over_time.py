"""Each effect over time with its changes, as the report and the dashboard draw it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streambma.analysis.analysis import Analysis
from streambma.report.history import Point, followed
from streambma.report.tables import Record

_MOST_LINES = 12


class EffectLine(NamedTuple):
    """A coefficient and its interval at each of some places, which are times in milliseconds if `timed`, else rows."""

    name: str
    timed: bool
    places: list[float]
    mean: list[float]
    lower: list[float]
    upper: list[float]
    # The corners of a line that shows the changes. It breaks where the value is None.
    changes: list[tuple[float, float | None]]


def of_updates(points: Sequence[Point], update: Record) -> list[EffectLine]:
    """What was published at each point. `update` is the latest."""
    times = [point.time for point in points if point.time is not None]
    timed = len(times) == len(points) > 1 and times == sorted(times) and times[0] < times[-1]
    lines = []
    for name in _drawn(update):
        known = [point for point in points if name in point.effects]
        if len(known) > 1:
            places = [float(point.time if timed and point.time is not None else point.rows) for point in known]
            mean, lower, upper = np.array([point.effects[name] for point in known]).T.tolist()
            lines.append(EffectLine(name, timed, places, mean, lower, upper, _corners(update, name, timed, places)))
    return lines


def of_spans(analysis: Analysis, update: Record) -> list[EffectLine]:
    """What the rows of each stretch of a state's timeline say by themselves, if they have times or show a change."""
    if not (stretches := analysis.over_time.stretches(update["credible_level"])):
        return []
    timed = bool(np.isfinite(stretches.times).all() and stretches.times[0] < stretches.times[-1])
    lines = []
    for name in _drawn(update) if timed or update["changes"] else ():
        if name in stretches.figures and (known := np.isfinite(stretches.figures[name]).all(axis=0)).sum() > 1:
            mean, lower, upper = stretches.figures[name][:, known].tolist()
            places = (stretches.times if timed else stretches.rows)[known].tolist()
            lines.append(EffectLine(name, timed, places, mean, lower, upper, _corners(update, name, timed, places)))
    return lines


def _drawn(update: Record) -> list[str]:
    """The leading coefficients, in the formula's order."""
    leading = {row["name"] for row in followed(update)[:_MOST_LINES]}
    return [row["name"] for row in update["coefficients"] if row["name"] in leading]


def _corners(update: Record, name: str, timed: bool, places: list[float]) -> list[tuple[float, float | None]]:
    """An intercept also moves whenever a slope does, so its steps are not joined."""
    place = "time" if timed else "rows"
    own = [change for change in update["changes"] if change["name"] == name and change[place] is not None]
    if not own or own[0]["term"] == "Intercept":
        return [(change[place], value) for change in own for value in (change["before"], change["after"], None)]
    steps = [(change[place], change[side]) for change in own for side in ("before", "after")]
    return [(min(places[0], steps[0][0]), steps[0][1]), *steps, (max(places[-1], steps[-1][0]), steps[-1][1])]
