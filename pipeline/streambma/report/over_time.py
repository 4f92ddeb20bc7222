"""The sections that follow a model through time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streambma.report import tables
from streambma.report.charts import GREY, INK, LINE_COLOURS, ORANGE, RED, Chart, Series
from streambma.report.estimates import Estimate, described, effect_name, effect_scale, estimate, groups
from streambma.report.history import Point
from streambma.report.names import Names
from streambma.report.subject import Section, Subject
from streambma.report.tables import Record

_MOST_EFFECTS = 12
# The share of the points, at the start, whose wide intervals do not set the axis.
_EARLY = 0.15


class _Path(NamedTuple):
    """A slope's mean and bounds at each of some places, which are times in milliseconds if `timed`, and else rows."""

    timed: bool
    places: list[float]
    figures: list[list[float]]


def effects(subject: Subject) -> Section:
    """From the published updates if there are any, and else from a state's timeline."""
    update, names, published = subject.update, Names(subject.update), len(subject.points) > 1
    paths = _paths(subject)
    changed = {change["name"] for change in update["changes"]}
    slopes = [
        own
        for group in groups(update, names)
        for own in group.estimates
        if own.row["name"] in paths and not own.parts.basis and (group.matters or own.row["name"] in changed)
    ]
    slopes.sort(key=lambda own: own.row["name"] not in changed)
    source = "as it was published" if published else "from each stretch of the rows by itself"
    hint = f"The estimate {source}, with its {tables.level(update)} interval."
    if changed:
        hint += " A dashed line shows the effect on either side of each change, in the model with every term."
    charts = [_effect(update, names, own, paths[own.row["name"]]) for own in slopes[:_MOST_EFFECTS]]
    return Section("effects", "Each effect through time", hint, charts)


def newest_change(subject: Subject) -> Chart | None:
    """The effect that changed last, through time."""
    update, names = subject.update, Names(subject.update)
    name = update["changes"][-1]["name"] if update["changes"] else None
    row = next((row for row in tables.slopes(update) if row["name"] == name), None)
    if not row or (own := estimate(update, names, row)).parts.basis or not (path := _paths(subject).get(row["name"])):
        return None
    return _effect(update, names, own, path)


def events(subject: Subject) -> Section:
    points = [point for point in subject.points if point.observed is not None]
    timed, places = _places(points)
    series = [
        Series("observed", places, [point.observed for point in points], INK, "points"),
        Series("expected", places, [point.expected for point in points]),
        Series("most without an alert", places, [point.expected_upper for point in points], RED, "dashed"),
    ]
    hint = (
        "Each window's events, and what the model expected before it saw them. One window above the dashed line "
        "raises an excess alert, and so can a run of high ones below it."
    )
    chart = Chart("", _x_title(timed), "events in a window", series, timed, legend=True)
    return Section("events", "Observed against expected", hint, [chart] if points[1:] else [])


def inclusion(subject: Subject) -> Section:
    """Of many terms, only those that are or once were probable are drawn."""
    update, points, names = subject.update, subject.points, Names(subject.update)
    lines = {term: [point.inclusion.get(term, 0.0) for point in points] for term in tables.inclusion(update)}
    if not (points[1:] and lines and tables.selects(update)):
        return Section("inclusion", "")
    leading = set(sorted(lines, key=lambda term: -2 * lines[term][-1] - max(lines[term]))[: len(LINE_COLOURS)])
    series = [
        Series(names.part(term), [point.rows for point in points], lines[term], colour)
        for term, colour in zip(filter(leading.__contains__, lines), LINE_COLOURS, strict=False)
    ]
    hint = "The probability that each term belongs in the model."
    if omitted := len(lines) - len(series):
        hint += f" The {omitted:,} least likely are not drawn."
    chart = Chart("", _x_title(timed=False), "P(included)", series, y_range=(0, 1), legend=True)
    return Section("inclusion", "Inclusion probability over time", hint, [chart])


def progress(subject: Subject) -> Section:
    points = subject.points
    lines = {
        "Stability (lower is steadier)": [point.stability for point in points],
        "Log score (higher is better)": [point.log_score for point in points],
    }
    rows = [point.rows for point in points]
    charts = [Chart(title, _x_title(timed=False), "", [Series(title, rows, own)]) for title, own in lines.items()]
    hint = "Stability is how far a window moved the predictions. The score is how well the window was predicted."
    return Section("progress", "Over time: stability and score", hint, charts if points[1:] else [])


def _places(points: Sequence[Point]) -> tuple[bool, list[float]]:
    times = [float(point.time) for point in points if point.time is not None]
    timed = len(times) == len(points) > 1 and times == sorted(times) and times[0] < times[-1]
    return timed, times if timed else [point.rows for point in points]


def _x_title(timed: bool) -> str:
    return "time (UTC)" if timed else "rows used"


def _paths(subject: Subject) -> dict[str, _Path]:
    return _published(subject.points) if subject.points[1:] else _of_stretches(subject)


def _published(points: Sequence[Point]) -> dict[str, _Path]:
    (timed, places), paths = _places(points), dict[str, _Path]()
    for place, point in zip(places, points, strict=True):
        for name, figures in point.effects.items():
            path = paths.setdefault(name, _Path(timed, [], []))
            path.places.append(place)
            path.figures.append(list(figures))
    return {name: path for name, path in paths.items() if path.places[1:]}


def _of_stretches(subject: Subject) -> dict[str, _Path]:
    """What the rows of each stretch of a state's timeline say by themselves, if they have times or show a change."""
    update = subject.update
    if not (subject.analysis and (stretches := subject.analysis.over_time.stretches(update["credible_level"]))):
        return {}
    timed = bool(np.isfinite(stretches.times).all() and stretches.times[0] < stretches.times[-1])
    places = stretches.times if timed else stretches.rows
    return {
        name: _Path(timed, places[known].tolist(), figures.T[known].tolist())
        for name, figures in stretches.figures.items()
        if (timed or update["changes"]) and (known := np.isfinite(figures).all(axis=0)).sum() > 1
    }


def _effect(update: Record, names: Names, own: Estimate, path: _Path) -> Chart:
    """On the same scale, and over the same step, as in the table of effects."""

    def scaled(values: Sequence[float]) -> list[float]:
        return [effect_scale(update, own.step * value) for value in values]

    mean, lower, upper = map(scaled, zip(*path.figures, strict=True))
    series = [Series(effect_name(update), path.places, mean, lower=lower, upper=upper)]
    place, name = "time" if path.timed else "rows", own.row["name"]
    found = [change for change in update["changes"] if change["name"] == name and change[place] is not None]
    steps = [change[side] for change in found for side in ("before", "after")]
    if found:
        corners = [change[place] for change in found for _ in range(2)]
        corners = [min(path.places[0], corners[0]), *corners, max(path.places[-1], corners[-1])]
        series.append(Series("changes", corners, scaled([steps[0], *steps, steps[-1]]), ORANGE, "dashed"))
    series.append(Series("no effect", [path.places[0], path.places[-1]], scaled([0, 0]), GREY, "dashed"))
    later = [0.0, *steps, *(value for figures in path.figures[math.floor(_EARLY * len(mean)) :] for value in figures)]
    margin = 0.05 * (max(later) - min(later)) or 1.0
    low, high = scaled([min(later) - margin, max(later) + margin])
    title = described(names, own)
    y_title = effect_name(update) + " if included" * own.conditional
    return Chart(title, _x_title(path.timed), y_title, series, path.timed, bool(tables.ratio_name(update)), (low, high))
