"""What the dashboard knows, shared between the thread that reads Kafka and those that answer browsers."""

import threading
import time
import uuid
from typing import Any

from streambma.report import html, over_time, tables
from streambma.report.export import coefficients_csv
from streambma.report.history import LINE_COLOURS, History, inclusion_lines
from streambma.report.tables import Record


class Board:
    def __init__(self, name: str) -> None:
        self.name = name
        self._history = History()
        self._lock = threading.Lock()
        self._heard_at: float | None = None
        # Tells this run's revisions from those that an open page got before a restart.
        self._run = uuid.uuid4().hex

    def add(self, output: str, record: Record) -> None:
        with self._lock:
            self._history.add(output, record)
            if output == "posteriors":
                self._heard_at = time.monotonic()

    @property
    def age(self) -> float | None:
        """Seconds since an update was last read."""
        return None if self._heard_at is None else time.monotonic() - self._heard_at

    def view(self, key: str | None, known_revision: str) -> dict[str, Any] | None:
        """All that the page shows for a key, the first by default; None if the page has it already."""
        with self._lock:
            revision, keys = f"{self._run}-{self._history.revision}", self._history.keys
            if revision == known_revision:
                return None
            key = keys[0] if key is None and keys else key
            track, alerts = self._history.track(key), self._history.alerts(key)
            update, points = track.latest, track.points
        lines = inclusion_lines(points, update) if update and tables.selects(update) else {}
        return {
            "revision": revision,
            "key": key,
            "keys": keys,
            "pieces": {name: str(piece).strip() for name, piece in html.pieces(update, alerts).items()},
            "rows": [point.rows for point in points],
            "inclusion": [
                {"term": term, "values": values, "colour": colour}
                for (term, values), colour in zip(lines.items(), LINE_COLOURS, strict=False)
            ],
            "omitted": len(tables.inclusion(update)) - len(lines) if update else 0,
            "stability": [point.stability for point in points],
            "score": [point.log_score for point in points],
            "observed": [point.observed for point in points],
            "expected": [point.expected for point in points],
            "upper": [point.expected_upper for point in points],
            "effects": [line._asdict() for line in over_time.of_updates(points, update)] if update else [],
            "smooths": update["smooths"] if update else [],
        }

    def csv(self, key: str | None) -> bytes | None:
        with self._lock:
            update = self._history.track(key).latest
        return coefficients_csv(update) if update else None
