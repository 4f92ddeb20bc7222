"""What a pipeline has published, in bounded memory."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from streambma.config.stream import MOST_KEYS
from streambma.monitor.alerts.standing import EVENTS, ended_by
from streambma.report import tables
from streambma.report.estimates import if_included
from streambma.report.tables import Record
from streambma.results import order_of

MAX_POINTS = 400
MAX_ALERTS = 200
MAX_CHARTED_KEYS = 1000
_MOST_EFFECTS = 24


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
    # By name, the mean and the bounds of the leading slopes, if they are included.
    effects: dict[str, tuple[float, float, float]]

    @classmethod
    def of(cls, update: Record) -> "Point":
        inclusion = {term: round(pip, 3) for term, pip in tables.inclusion(update).items() if pip > 0.002}
        observed, expected, upper, time = map(update.get, ("observed", "expected", "expected_upper", "time"))
        changed = {change["name"] for change in update.get("changes", ())}
        rows = sorted(tables.slopes(update), key=lambda row: (row["name"] not in changed, -round(row["pip"], 1)))
        effects = {
            row["name"]: (own.mean, own.lower, own.upper)
            for row in rows[:_MOST_EFFECTS]
            if (own := if_included(update, row))
        }
        score = update["scores"].get("log_score")
        return cls(update["n"], inclusion, update["stability"], score, observed, expected, upper, time, effects)


@dataclass
class Track:
    """One model's updates. A long run keeps every second, then every fourth, and so on, and always the latest.

    Its times are in milliseconds since 1970. An update may be published again with no new row, as after a change of
    prior, and that moves `updated` but not `advanced`.
    """

    latest: Record | None = None
    alerts: deque[tuple[int, Record]] = field(default_factory=lambda: deque(maxlen=MAX_ALERTS))
    started: int | None = None
    updated: int | None = None
    advanced: int | None = None
    advances: int = 0
    _points: list[Point] = field(default_factory=list)
    _seen: int = 0
    _stride: int = 1

    def add(self, update: Record, published: int | None = None) -> None:
        # A restart may publish a pause's update that later ones have overtaken.
        if self.latest and order_of(update) < order_of(self.latest):
            return
        if self.latest and order_of(update)[0] > order_of(self.latest)[0]:
            self.drop_points()
        if not self.latest or order_of(update) > order_of(self.latest):
            self.started, self.advanced, self.advances = self.started or published, published, self.advances + 1
        self.latest, self.updated = update, published
        if update["provisional"] or not update["n"]:
            return
        if self._seen % self._stride == 0:
            self._points.append(Point.of(update))
        self._seen += 1
        if len(self._points) > MAX_POINTS:
            self._points, self._stride = self._points[::2], 2 * self._stride

    def drop_points(self) -> None:
        self._points, self._seen, self._stride = [], 0, 1

    @property
    def points(self) -> list[Point]:
        if not self.latest or not self.latest["n"]:
            return []
        last = Point.of(self.latest)
        return [*(point for point in self._points if point.rows < last.rows), last]


class History:
    """A track for each key. Beyond `MAX_CHARTED_KEYS`, the key heard of longest ago keeps only its latest update."""

    def __init__(self) -> None:
        self._tracks: dict[str | None, Track] = {}
        self._charted: dict[str | None, Track] = {}
        self.revision = 0

    def add(self, output: str, record: Record, published: int | None = None) -> None:
        """`output` is "posteriors" or "alerts", and `published` the message's timestamp."""
        key = record["key"]
        # No pipeline has more keys than this, but a topic may hold those of several.
        if key not in self._tracks and len(self._tracks) > MOST_KEYS:
            return
        track = self._tracks[key] = self._tracks.get(key) or Track()
        self.revision += 1
        if output == "alerts":
            track.alerts.append((self.revision, record))
            return
        track.add(record, published)
        self._charted[key] = self._charted.pop(key, track)
        if len(self._charted) > MAX_CHARTED_KEYS + 1:
            self._charted.pop(next(iter(self._charted))).drop_points()

    @property
    def keys(self) -> list[str]:
        return sorted(key for key, track in self._tracks.items() if key is not None and track.latest)

    def track(self, key: str | None) -> Track:
        return self._tracks.get(key) or Track()

    def alerts(self, key: str | None, *, only_own: bool = False) -> list[Record]:
        """The key's own and the whole pipeline's, newest first. `cleared` marks those that have since ended."""
        keys = {key} if only_own else {key, None}
        found = sorted((entry for name in keys for entry in self.track(name).alerts), key=lambda pair: -pair[0])
        ended: dict[tuple[str | None, str], set[str]] = {}
        marked: list[Record] = []
        for _, alert in found:
            kind, terms = alert["kind"], ended.get((alert["key"], alert["kind"]))
            marked.append({**alert, "cleared": terms is not None and terms.issuperset(alert["terms"])})
            if warning := ended_by(kind):
                ended.setdefault((alert["key"], warning), set()).update(alert["terms"])
        return marked


def open_alerts(alerts: Iterable[Record]) -> list[Record]:
    """Of those that `History.alerts` gives, the newest of each warning that has begun and not ended."""
    found: dict[tuple[str, ...], Record] = {}
    for alert in alerts:
        lasting = alert["kind"] not in EVENTS and not alert["kind"].startswith("term_")
        if lasting and alert["severity"] != "info" and not alert["cleared"]:
            found.setdefault((alert["kind"], *alert["terms"]), alert)
    return list(found.values())
