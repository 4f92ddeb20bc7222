"""Prometheus Alertmanager, through /api/v2/alerts.

Alertmanager keeps alerts in memory only, and expects a client to send each firing alert again and again, with an end
a few minutes ahead. It resolves an alert early only if it is sent an end that is in the past by its own clock: given
two ends in the future, it keeps the later one.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from streambma.notify.receivers import Receiver, moment, period
from streambma.notify.selection import AlertRecord, Notice
from streambma.notify.webhook import Webhook

RESEND_SECONDS = 15.0
# How far ahead the end of an open alert is put. A restart of `notify` within this time resolves nothing.
_OPEN_SECONDS = 300.0
# How long an alert fires if no later alert ends it.
_EVENT_SECONDS = 3600.0
# How long an alert fires if it ended before it could be posted. It must outlast Alertmanager's group_interval,
# by default five minutes, or nobody would be told.
_MISSED_SECONDS = 600.0
# At a first start, what happened longer ago than this is not news.
_NEWS_SECONDS = 86_400.0
# An alert is resolved with an end this far in the past, in case our idea of Alertmanager's clock is a little ahead.
_CLOCK_TOLERANCE_SECONDS = 5.0
_ALERTS_PER_POST = 64

Labels = tuple[tuple[str, str], ...]


class _Entry(NamedTuple):
    """An alert as Alertmanager should see it. It fires `until` a time on the monotonic clock, which may be infinite."""

    labels: Labels
    annotations: dict[str, str]
    start_milliseconds: int
    until: float


class Alertmanager(Receiver):
    def __init__(self, webhook: Webhook, clock: Callable[[], float] = time.time) -> None:
        super().__init__(webhook)
        self._clock, self._clock_correction = clock, 0.0
        self._firing: dict[Labels, _Entry] = {}
        self._resent_at = -math.inf

    def post(self, alert_id: str, notice: Callable[[], Notice]) -> None:
        entries = self._entries(notice())

        def current() -> list[_Entry]:
            entries[:] = self._entries(notice())
            return entries

        if entries:
            self._send(alert_id, current)
            self._firing |= {entry.labels: entry for entry in entries}

    def resume(self, open_alerts: Sequence[AlertRecord]) -> None:
        entries = (_entry(Notice(alert), math.inf) for alert in open_alerts)
        self._firing = {entry.labels: entry for entry in entries}

    def tick(self) -> None:
        if (now := time.monotonic()) - self._resent_at < RESEND_SECONDS:
            return
        self._firing = {labels: entry for labels, entry in self._firing.items() if entry.until > now}
        entries = list(self._firing.values())
        for start in range(0, len(entries), _ALERTS_PER_POST):
            self._send(None, entries[start : start + _ALERTS_PER_POST].copy)
        self._resent_at = time.monotonic()

    def _entries(self, notice: Notice) -> list[_Entry]:
        """What the notice changes in Alertmanager."""
        now = time.monotonic()
        if notice.ends:
            # The text is that of the end, which is what a notification of the resolution shows.
            annotations = _entry(notice, now).annotations
            return [_entry(Notice(begun), -math.inf)._replace(annotations=annotations) for begun in notice.ends]
        if notice.lasting and not notice.ended_by:
            return [_entry(notice, math.inf)]
        if notice.from_history and not self._is_news(notice):
            return []
        if notice.ended_by:
            # With a label of its own, so that the end which follows does not resolve it.
            return [_entry(notice, now + _MISSED_SECONDS, ended="true")]
        return [_entry(notice, now + _EVENT_SECONDS)]

    def _is_news(self, notice: Notice) -> bool:
        """Whether an alert that is over, and was found in the topic at a first start, should still wake someone."""
        if notice.ended_by and notice.alert["severity"] != "critical":
            return False
        return bool(self._clock() - (notice.ended_by or notice.alert)["time"] / 1000 < _NEWS_SECONDS)

    def _send(self, alert_id: str | None, entries: Callable[[], list[_Entry]]) -> None:
        """Post with times on Alertmanager's clock. If its answer shows that we misjudged that, post once more."""
        for _ in range(2):
            their_time = self.webhook.deliver(alert_id, lambda: list(map(self._postable, entries())))
            used = self._clock_correction
            self._clock_correction = their_time - self._clock() if their_time else used
            if abs(self._clock_correction - used) < _CLOCK_TOLERANCE_SECONDS:
                return

    def _postable(self, entry: _Entry) -> dict[str, Any]:
        now = self._clock() + self._clock_correction
        past, left = now - _CLOCK_TOLERANCE_SECONDS, entry.until - time.monotonic()
        end = past if left <= 0 else now + (_OPEN_SECONDS if left == math.inf else left)
        start = min(max(entry.start_milliseconds / 1000, 0), past)
        return {
            "labels": dict(entry.labels),
            "annotations": entry.annotations,
            "startsAt": moment(1000 * start).isoformat(timespec="milliseconds"),
            "endsAt": moment(1000 * end).isoformat(timespec="milliseconds"),
        }


def _entry(notice: Notice, until: float, **more_labels: str) -> _Entry:
    alert = notice.alert
    labels = {"alertname": alert["kind"], "severity": alert["severity"], "pipeline": alert["pipeline"]}
    labels |= {"key": alert["key"], "terms": ", ".join(alert["terms"]), **more_labels}
    annotations = {"summary": alert["message"], "id": alert["id"], "time": period(notice)}
    return _Entry(tuple((name, value) for name, value in labels.items() if value), annotations, alert["time"], until)
