"""Follow a pipeline's alerts and post them in order, each at least once.

The position is a consumer group's offset, which is stored only after the receiver has answered. The topic is always
read from its start, to know which alerts are open and which ids are repeats.
"""

import logging
import time
from contextlib import closing
from functools import partial
from typing import Any

from confluent_kafka import Consumer, TopicPartition

from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka.admin.reader import OutputReader
from streambma.kafka.clients import ask, connect, watermarks
from streambma.kafka.topics import Topics
from streambma.monitor.alerts.standing import OpenAlert, follow
from streambma.notify.payloads import PAYLOADS, Notice
from streambma.notify.webhook import Webhook

log = logging.getLogger(__name__)

_RANKS = {"info": 0, "warning": 1, "critical": 2}
# A broker forgets the offset of a group without members, by default a week after it was last stored.
_RENEW_SECONDS = 60.0


class _Bookmark:
    """The offset of the first alert that has not been dealt with."""

    def __init__(self, config: Config, consumer: Consumer, *, skip_old: bool) -> None:
        self._topic, self._consumer = config.output_topic("alerts"), consumer
        self._ask = partial(ask, config.kafka, consumer, self._topic)
        first, end = watermarks(config.kafka, consumer, self._topic, 0)
        (stored,) = self._ask(lambda wait: consumer.committed([TopicPartition(self._topic, 0)], wait))
        self.offset = stored.offset
        if self.offset < 0:
            self.offset = end if skip_old else first
        elif not first <= self.offset <= end:
            log.error("%s no longer holds offset %d, so alerts may have been deleted unsent", self._topic, self.offset)
            self.offset = first
        self.store(self.offset)

    def store(self, offset: int) -> None:
        self.offset, self.stored_at = max(offset, self.offset), time.monotonic()
        place = TopicPartition(self._topic, 0, self.offset)
        self._ask(lambda _wait: self._consumer.commit(offsets=[place], asynchronous=False))


class Selection:
    """The alerts of a severity or above, and those that end one of them."""

    def __init__(self, severity: str) -> None:
        self._least = _RANKS[severity]
        self._open: dict[str | None, tuple[OpenAlert, ...]] = {}

    def notice(self, alert: dict[str, Any]) -> Notice | None:
        """Takes every alert, in order."""
        before = self._open.get(alert["key"], ())
        self._open[alert["key"]], ended = follow(before, alert["kind"], alert["severity"], alert["terms"])
        ends = [own for own in ended if self._chosen(own.severity)]
        own = OpenAlert(alert["kind"], alert["severity"], tuple(alert["terms"]))
        return Notice(alert, own in self._open[alert["key"]], ends) if ends or self._chosen(own.severity) else None

    def _chosen(self, severity: str) -> bool:
        """One that a later release has added is not held back."""
        return _RANKS.get(severity, self._least) >= self._least


def relay(config: Config, webhook: Webhook, form: str, severity: str, receiver: str, *, skip_old: bool) -> None:
    """Runs until it is interrupted. `receiver` names the position, which each receiver must have of its own."""
    topics, topic, group = Topics(config), config.output_topic("alerts"), f"{config.name}.notify.{receiver}"
    if topic not in topics.partition_counts():
        log.info("waiting for a worker to create %s", topic)
        while topic not in topics.partition_counts():
            time.sleep(0.5)
        skip_old = False
    consumer = connect(Consumer, config.kafka, {"group.id": group, "enable.auto.commit": False})
    with closing(consumer), OutputReader(config, "alerts") as reader:
        bookmark, selection = _Bookmark(config, consumer, skip_old=skip_old), Selection(severity)
        log.info("posting from offset %d of %s, as the group %s", bookmark.offset, topic, group)
        while True:
            try:
                alert = next(reader.poll(), None)
            except InputError as error:
                log.warning("%s; skipped", error)
                continue
            if alert and (notice := selection.notice(alert)) and reader.position > bookmark.offset:
                webhook.deliver(alert["id"], partial(PAYLOADS[form], notice))
                bookmark.store(reader.position)
                log.info("posted alert %s (%s)", alert["id"], alert["kind"])
            elif time.monotonic() - bookmark.stored_at > _RENEW_SECONDS:
                bookmark.store(reader.position)
