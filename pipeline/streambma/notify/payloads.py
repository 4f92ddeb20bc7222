"""An alert as each kind of receiver takes it. Keys, terms and messages come from the feed, and stay plain text."""

import html
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from streambma.monitor.alerts.standing import OpenAlert
from streambma.report.text import printable

# The most that Slack takes in a block.
_SLACK_CHARACTERS = 3000
# Alertmanager resolves an alert that is not sent again, unless it has an end. An open one is ended by a later post.
_WHILE_OPEN, _AN_EVENT = timedelta(days=3650), timedelta(hours=1)


class Notice(NamedTuple):
    """An alert's record, whether it stays open, and the open alerts that it ends."""

    alert: dict[str, Any]
    lasting: bool
    ends: Sequence[OpenAlert]


def _slack(notice: Notice) -> dict[str, Any]:
    alert = notice.alert
    place = alert["pipeline"] + ("" if alert["key"] is None else f" [{alert['key']}]")
    # Slack reads mentions and links from angle brackets, even where it reads no other markup.
    text = html.escape(printable(f"{alert['severity']}: {place}: {alert['message']}"), quote=False)
    if len(text) > _SLACK_CHARACTERS:
        text = text[: _SLACK_CHARACTERS - 1] + "…"
    block = {"type": "section", "text": {"type": "plain_text", "text": text, "emoji": False}}
    return {"text": text, "mrkdwn": False, "unfurl_links": False, "unfurl_media": False, "blocks": [block]}


def _alertmanager(notice: Notice) -> list[dict[str, Any]]:
    """An end has the labels of what it ends. Its own start is left to Alertmanager, which knows it."""
    alert, now = notice.alert, datetime.now(UTC)

    def entry(about: OpenAlert, left: timedelta) -> dict[str, Any]:
        labels = {"alertname": about.kind, "severity": about.severity, "pipeline": alert["pipeline"]}
        labels |= {"key": alert["key"], "terms": ", ".join(about.terms)}
        return {
            "labels": {name: value for name, value in labels.items() if value},
            "annotations": {"summary": alert["message"], "id": alert["id"]},
            "endsAt": (now + left).isoformat(timespec="milliseconds"),
        } | ({"startsAt": now.isoformat(timespec="milliseconds")} if left else {})

    if notice.ends:
        return [entry(ended, timedelta()) for ended in notice.ends]
    own = OpenAlert(alert["kind"], alert["severity"], tuple(alert["terms"]))
    return [entry(own, _WHILE_OPEN if notice.lasting else _AN_EVENT)]


PAYLOADS: dict[str, Callable[[Notice], object]] = {
    "json": lambda notice: notice.alert,
    "slack": _slack,
    "alertmanager": _alertmanager,
}
