"""What the dashboard knows, shared between the threads that read Kafka and those that answer browsers."""

import threading
import time
import uuid
from typing import Any

from streambma.dashboard.liveness import Liveness, Status
from streambma.report import html
from streambma.report.charts import Chart, ratio_ticks, round_ticks
from streambma.report.export import coefficients_csv
from streambma.report.history import History, Track
from streambma.report.keys import overview
from streambma.report.over_time import newest_change
from streambma.report.sections import sections
from streambma.report.subject import published_subject
from streambma.report.tables import Record, Table


class Board:
    def __init__(self, name: str, *, keyed: bool = False) -> None:
        self.name, self.liveness, self._keyed = name, Liveness(), keyed
        # A line above all else, with which the demo says what is real and what is simulated.
        self.notice = ""
        # Under [count], by key, the units with most excess.
        self.rankings: dict[str | None, Table] = {}
        self._lock = threading.Lock()
        self.start_from(History())

    def start_from(self, history: History) -> None:
        with self._lock:
            # The id tells this history's revisions from those that an open page got from another.
            self._history, self._id = history, uuid.uuid4().hex

    def add(self, output: str, record: Record, published: int | None = None) -> None:
        """`published` is the message's timestamp, or by default the present."""
        with self._lock:
            self._history.add(output, record, published or int(1000 * time.time()))

    @property
    def revision(self) -> str:
        return f"{self._id}-{self._history.revision}"

    def status(self, key: str | None) -> Status:
        """An overview is as fresh as its freshest key."""
        with self._lock:
            times = [track.advanced for track in self._tracks(key)]
        return self.liveness.status(max(filter(None, times), default=None))

    def view(self, key: str | None, known_revision: str) -> dict[str, Any] | None:
        """All that the page shows for a key, or else for the whole pipeline; None if the page has it already."""
        with self._lock:
            history, notice, ranking = self._history, self.notice, self.rankings.get(key)
            revision = f"{self.revision}-{hash((notice, repr(ranking)))}"
            if revision == known_revision:
                return None
            keys = history.keys
            missing = None if key is None or key in keys else key
            keyed = bool(keys or (self._keyed and history.track(None).latest))
            listing = overview(history) if keyed and key not in keys else None
            subject = None if listing else published_subject(history, key if keyed else None)
        shown = list(sections(subject)) if subject else []
        charts = {f"{own.name}-{at}": chart for own in shown for at, chart in enumerate(own.charts)}
        if change_chart := newest_change(subject) if subject else None:
            charts["newest-change"] = change_chart
        parts = {"notice": notice, "missing": missing, "overview": listing, "subject": subject, "sections": shown}
        return {
            "revision": revision,
            "keys": keys,
            "html": html.render("view.html", change_chart=change_chart, ranking=ranking, **parts),
            "charts": {name: _drawable(chart) for name, chart in charts.items()},
            "has_csv": missing is None and bool(subject or keys),
        }

    def csv(self, key: str | None) -> bytes | None:
        """One key's coefficients, or else those of every model."""
        with self._lock:
            updates = [track.latest for track in self._tracks(key) if track.latest]
        return coefficients_csv(updates) if updates else None

    def _tracks(self, key: str | None) -> list[Track]:
        keys = self._history.keys if key is None else []
        return list(map(self._history.track, keys)) or [self._history.track(key)]


def _drawable(chart: Chart) -> dict[str, Any]:
    """With round ticks, which Chart.js does not choose for an axis that ends with the data or is logarithmic."""
    drawable, places = dict(vars(chart)), [place for own in chart.series for place in own.x]
    if places and min(places) < max(places):
        drawable["x_ticks"] = round_ticks(min(places), max(places))
    values = [value for own in chart.series for part in (own.y, own.lower, own.upper) for value in part if value]
    low, high = chart.y_range or (min(values, default=1.0), max(values, default=1.0))
    if chart.log_y and low < high:
        drawable |= {"y_range": (low, high), "y_ticks": ratio_ticks(low, high)}
    return drawable
