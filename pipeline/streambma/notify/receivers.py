"""What every kind of receiver offers, and the two that take one post for each alert: plain JSON and Slack."""

import html
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import ClassVar

from streambma.notify.selection import AlertRecord, Notice
from streambma.notify.webhook import Webhook
from streambma.report.text import printable

# The most that Slack takes in a block.
_SLACK_CHARACTERS = 3000


class Receiver:
    """Posts each alert's record as JSON. Other kinds of receiver override what they need."""

    seconds_between_posts: ClassVar[float] = 0.0

    def __init__(self, webhook: Webhook) -> None:
        self.webhook = webhook

    def post(self, alert_id: str, notice: Callable[[], Notice]) -> None:
        """Returns once the alert is delivered. `notice` is called for each attempt, as the alert may end meanwhile."""
        self.webhook.deliver(alert_id, lambda: self.body(notice()), self.seconds_between_posts)

    def body(self, notice: Notice) -> object:
        return notice.alert

    def resume(self, open_alerts: Sequence[AlertRecord]) -> None:
        """Called once, before any post, with the alerts that were posted before a restart and have not ended."""

    def tick(self) -> None:
        """Called several times a second, for a receiver that must be reminded of open alerts."""


class Slack(Receiver):
    """An incoming webhook. Keys, terms and messages come from the feed, so they are kept from acting as markup."""

    # Slack documents this rate, and may drop or refuse what exceeds it.
    seconds_between_posts = 1.0

    def body(self, notice: Notice) -> object:
        alert = notice.alert
        place = alert["pipeline"] + ("" if alert["key"] is None else f" [{alert['key']}]")
        severity = alert["severity"] + (", already ended" if notice.ended_by else "")
        # Slack reads mentions and links from angle brackets, even where it reads no other markup.
        text = html.escape(printable(f"{severity}: {place}: {alert['message']}"), quote=False)
        room = _SLACK_CHARACTERS - len(when := f" ({period(notice)})")
        text = (text if len(text) <= room else text[: room - 1] + "…") + when
        block = {"type": "section", "text": {"type": "plain_text", "text": text, "emoji": False}}
        return {"text": text, "mrkdwn": False, "unfurl_links": False, "unfurl_media": False, "blocks": [block]}


def moment(milliseconds: float) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=milliseconds)


def period(notice: Notice) -> str:
    """When the alert was raised and, if it has already ended, until when: "2024-01-31 12:00 UTC to ..."."""
    alerts = filter(None, (notice.alert, notice.ended_by))
    return " to ".join(f"{moment(alert['time']):%Y-%m-%d %H:%M} UTC" for alert in alerts)
