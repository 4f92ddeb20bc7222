"""Follow a pipeline's alerts and post them in order, each at least once.

The position is stored only after the receiver has answered. The topic is always read from its start, to know which
alerts are open and which ids are repeats.
"""

import logging
import time
from collections import deque
from contextlib import closing
from dataclasses import replace

from confluent_kafka import Consumer

from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka.admin.reader import OutputReader
from streambma.kafka.clients import connect
from streambma.kafka.topics import Topics
from streambma.notify.alertmanager import Alertmanager
from streambma.notify.bookmark import Bookmark
from streambma.notify.receivers import Receiver, Slack
from streambma.notify.selection import AlertRecord, Notice, Selection, find_end

log = logging.getLogger(__name__)

# By the value of --format.
RECEIVERS: dict[str, type[Receiver]] = {"json": Receiver, "slack": Slack, "alertmanager": Alertmanager}
# A broker forgets the offset of a group without members, by default a week after it was last stored.
_RENEW_SECONDS = 60.0


def relay(config: Config, receiver: Receiver, severity: str, name: str, *, skip_old: bool) -> None:
    """Runs until it is interrupted. The position is stored under `name`, so each receiver needs its own."""
    topics, topic, group = Topics(config), config.output_topic("alerts"), f"{config.name}.notify.{name}"
    if topic not in topics.partition_counts():
        log.info("waiting for a worker to create %s", topic)
        while topic not in topics.partition_counts():
            time.sleep(0.5)
        skip_old = False
    consumer = connect(Consumer, config.kafka, {"group.id": group, "enable.auto.commit": False})
    with closing(consumer):
        bookmark = Bookmark(config, consumer, skip_old=skip_old)
        with OutputReader(config, "alerts") as reader:
            log.info("posting from offset %d of %s, as the group %s", bookmark.offset, topic, group)
            _Relay(reader, bookmark, receiver, severity).run()


class _Relay:
    def __init__(self, reader: OutputReader, bookmark: Bookmark, receiver: Receiver, severity: str) -> None:
        self._reader, self._bookmark, self._receiver = reader, bookmark, receiver
        remembered = bookmark.remembered
        self._selection = Selection(severity, remembered.open_alerts, incomplete=remembered.incomplete)
        # The alerts that have been read and not yet dealt with, each with its offset.
        self._waiting: deque[tuple[int, AlertRecord]] = deque()
        # Offsets below this were published while `notify` or the receiver was down.
        self._backlog_end = 0
        self._failures_seen = 0

    def run(self) -> None:
        while not self._reader.caught_up:
            self._read()
        self._backlog_end = self._reader.position
        while self._waiting and self._waiting[0][0] < self._bookmark.offset:
            self._selection.notice(self._waiting.popleft()[1])
        self._receiver.resume(self._selection.open_alerts())
        while True:
            if self._waiting:
                self._post_next()
            else:
                if time.monotonic() - self._bookmark.stored_at > _RENEW_SECONDS:
                    self._bookmark.store(self._reader.position, self._selection.open_alerts())
                self._read()
            self._receiver.tick()
            self._catch_up_after_failure()

    def _catch_up_after_failure(self) -> None:
        """If a post has failed since the last call, whatever has been published meanwhile is a backlog."""
        if (failures := self._receiver.webhook.failures) > self._failures_seen:
            self._read()
            self._backlog_end, self._failures_seen = self._reader.position, failures

    def _read(self) -> None:
        """Queue the alerts that have arrived. One that has no time of its own is given the message's timestamp."""
        try:
            for alert in self._reader.poll():
                if (offset := self._reader.position - 1) >= self._bookmark.remembered.first_posted:
                    dated = alert if alert.get("time") is not None else alert | {"time": self._reader.timestamp}
                    self._waiting.append((offset, dated))
        except InputError as error:
            log.warning("%s; skipped", error)

    def _post_next(self) -> None:
        offset, alert = self._waiting.popleft()
        if (notice := self._selection.notice(alert)) is None:
            return
        notice = replace(notice, from_history=offset < self._bookmark.remembered.history_end)

        def up_to_date() -> Notice:
            self._catch_up_after_failure()
            if not notice.lasting or offset >= self._backlog_end:
                return notice
            backlog = (later for at, later in self._waiting if at < self._backlog_end)
            return replace(notice, ended_by=find_end(alert, backlog))

        self._receiver.post(alert["id"], up_to_date)
        self._bookmark.store(offset + 1, self._selection.open_alerts())
        log.info("posted alert %s (%s)", alert["id"], alert["kind"])
