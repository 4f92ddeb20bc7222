"""What a pipeline has published, in bounded memory."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from streambma.monitor.alerts.standing import ended_by
from streambma.report import tables
from streambma.report.tables import Record
from streambma.results import order_of

MAX_POINTS = 400
MAX_ALERTS = 200
MAX_KEYS = 1000
_MOST_EFFECTS = 24
LINE_COLOURS = (
    *("#1f6fb5", "#d1600f", "#2a9d6f", "#c2366b", "#7b5cc4", "#b8930b"),
    *("#19a3b8", "#8a5a3c", "#e58ac0", "#5b6673", "#8fb339", "#12306b"),
)


class Point(NamedTuple):
    """One update as the charts over time need it. `inclusion` leaves out the terms that would be drawn at 0."""

    rows: int
    inclusion: dict[str, float]
    stability: float | None
    log_score: float | None
    observed: float | None
    expected: float | None
    expected_upper: float | None
    time: int | None
    # By name, the mean and the bounds of the leading coefficients.
    effects: dict[str, tuple[float, float, float]]

    @classmethod
    def of(cls, update: Record) -> "Point":
        inclusion = {term: round(pip, 3) for term, pip in tables.inclusion(update).items() if pip > 0.002}
        observed, expected, upper, time = map(update.get, ("observed", "expected", "expected_upper", "time"))
        effects = {row["name"]: (row["mean"], row["lower"], row["upper"]) for row in followed(update)[:_MOST_EFFECTS]}
        score = update["scores"].get("log_score")
        return cls(update["n"], inclusion, update["stability"], score, observed, expected, upper, time, effects)


def followed(update: Record) -> list[Record]:
    """The estimated coefficients, in the order in which they earn a chart: those that changed, then the likeliest."""
    changed = {change["name"] for change in update.get("changes", ())}
    rows = filter(tables.is_estimated, update["coefficients"])
    return sorted(rows, key=lambda row: (row["name"] not in changed, -round(row["pip"], 1)))


@dataclass
class Track:
    """One model's updates. A long run keeps every second, then every fourth, and so on, and always the latest."""

    latest: Record | None = None
    alerts: deque[tuple[int, Record]] = field(default_factory=lambda: deque(maxlen=MAX_ALERTS))
    _points: list[Point] = field(default_factory=list)
    _seen: int = 0
    _stride: int = 1

    def add(self, update: Record) -> None:
        # A restart may publish a pause's update that later ones have overtaken.
        if self.latest and order_of(update) < order_of(self.latest):
            return
        if self.latest and order_of(update)[0] > order_of(self.latest)[0]:
            self._points, self._seen, self._stride = [], 0, 1
        self.latest = update
        if update["provisional"] or not update["n"]:
            return
        if self._seen % self._stride == 0:
            self._points.append(Point.of(update))
        self._seen += 1
        if len(self._points) > MAX_POINTS:
            self._points, self._stride = self._points[::2], 2 * self._stride

    @property
    def points(self) -> list[Point]:
        if not self.latest or not self.latest["n"]:
            return []
        last = Point.of(self.latest)
        return [*(point for point in self._points if point.rows < last.rows), last]


class History:
    """A track for each key. Beyond `MAX_KEYS`, the key heard of longest ago is dropped."""

    def __init__(self) -> None:
        self._tracks: dict[str | None, Track] = {}
        self.revision = 0

    def add(self, output: str, record: Record) -> None:
        """`output` is "posteriors" or "alerts"."""
        track = self._touch(record["key"])
        if output == "alerts":
            track.alerts.append((self.revision, record))
        else:
            track.add(record)

    @property
    def keys(self) -> list[str]:
        return sorted(key for key, track in self._tracks.items() if key is not None and track.latest)

    def track(self, key: str | None) -> Track:
        return self._tracks.get(key) or Track()

    def alerts(self, key: str | None) -> list[Record]:
        """The key's own and the whole pipeline's, newest first. `cleared` marks those that have since ended."""
        found = sorted((entry for name in {key, None} for entry in self.track(name).alerts), key=lambda pair: -pair[0])
        ended: dict[tuple[str | None, str], set[str]] = {}
        marked: list[Record] = []
        for _, alert in found:
            kind, terms = alert["kind"], ended.get((alert["key"], alert["kind"]))
            marked.append({**alert, "cleared": terms is not None and terms.issuperset(alert["terms"])})
            if warning := ended_by(kind):
                ended.setdefault((alert["key"], warning), set()).update(alert["terms"])
        return marked

    def _touch(self, key: str | None) -> Track:
        self.revision += 1
        track = self._tracks[key] = self._tracks.pop(key) if key in self._tracks else Track()
        if len(self._tracks) > MAX_KEYS + 1:
            del self._tracks[next(iter(self._tracks))]
        return track


def inclusion_lines(points: list[Point], latest: Record) -> dict[str, list[float]]:
    """Each term's inclusion probability over time. Of many terms, only those that are or once were probable."""
    lines = {term: [point.inclusion.get(term, 0.0) for point in points] for term in tables.inclusion(latest)}
    leading = set(sorted(lines, key=lambda term: -2 * lines[term][-1] - max(lines[term]))[: len(LINE_COLOURS)])
    return {term: line for term, line in lines.items() if term in leading}
