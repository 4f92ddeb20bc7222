"""What `notify` remembers across a restart: its position in the alerts topic, and the alerts that are open there.

The position is a consumer group's offset. The open alerts go in the metadata of the same commit, so the two always
agree. They are needed because an alert can stay open for longer than the topic keeps its beginning.
"""

import base64
import json
import logging
import time
import zlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaError, TopicPartition

from streambma.config.pipeline import Config
from streambma.kafka.clients import Refused, ask, watermarks
from streambma.notify.selection import AlertRecord

log = logging.getLogger(__name__)

# The default of a broker's offset.metadata.max.bytes, and more alerts than could ever fit in it.
_METADATA_BYTES, _MOST_ALERTS = 4096, 2000
_FIELDS = ("key", "kind", "severity", "terms", "cleared", "time", "id", "message")
_MESSAGE_NOT_KEPT = "This alert is still open. Its message is no longer in the topic."


class Remembered(NamedTuple):
    """The metadata of a commit."""

    # Offsets below this were skipped by --new, and never posted.
    first_posted: int = 0
    # Offsets below this were in the topic at the first start.
    history_end: int = 0
    open_alerts: Sequence[AlertRecord] = ()
    # Whether there may be more open alerts than these.
    incomplete: bool = False


def to_metadata(remembered: Remembered) -> str:
    """Compressed JSON. To fit Kafka's limit it leaves out the alerts' ids and messages, and then the newest alerts."""
    alerts, fields = remembered.open_alerts[:_MOST_ALERTS], len(_FIELDS)
    while True:
        rows = [[alert[name] for name in _FIELDS[:fields]] for alert in alerts]
        incomplete = remembered.incomplete or len(alerts) < len(remembered.open_alerts)
        text = json.dumps([remembered.first_posted, remembered.history_end, rows, incomplete])
        if len(packed := base64.b85encode(zlib.compress(text.encode()))) <= _METADATA_BYTES:
            return packed.decode()
        if fields < len(_FIELDS):
            alerts = alerts[: len(alerts) * 3 // 4]
        fields = _FIELDS.index("id")


def from_metadata(metadata: str | None, pipeline: str) -> Remembered:
    """An earlier release stored no metadata, and a tool that resets offsets may have put its own there."""
    try:
        first_posted, history_end, rows, incomplete = json.loads(zlib.decompress(base64.b85decode(metadata or "")))
    except (ValueError, TypeError, zlib.error):
        return Remembered(incomplete=True)
    defaults = {"pipeline": pipeline, "id": "", "message": _MESSAGE_NOT_KEPT}
    alerts = [defaults | dict(zip(_FIELDS, row, strict=False)) for row in rows]
    return Remembered(first_posted, history_end, alerts, incomplete)


class Bookmark:
    """`offset` is that of the first alert which has not been dealt with. `remembered` is what was stored with it."""

    def __init__(self, config: Config, consumer: Consumer, *, skip_old: bool) -> None:
        self._topic, self._consumer = config.output_topic("alerts"), consumer
        self._ask = partial(ask, config.kafka, consumer, self._topic)
        self._metadata_accepted = True
        first, end = watermarks(config.kafka, consumer, self._topic, 0)
        (stored,) = self._ask(lambda wait: consumer.committed([TopicPartition(self._topic, 0)], wait))
        self.offset, self.remembered = stored.offset, from_metadata(stored.metadata, config.name)
        if stored.offset < 0:
            self.offset = end if skip_old else first
            self.remembered = Remembered(first_posted=self.offset, history_end=end)
        elif not first <= stored.offset <= end:
            log.error("%s no longer holds offset %d, so alerts may have been deleted unsent", self._topic, self.offset)
            self.offset = first
            if stored.offset > end:  # The topic has been made anew.
                self.remembered = Remembered()
        if first == 0:  # Every open alert can still be found in the topic.
            self.remembered = self.remembered._replace(incomplete=False)
        self.store(self.offset, self.remembered.open_alerts)

    def store(self, offset: int, open_alerts: Sequence[AlertRecord]) -> None:
        metadata = to_metadata(self.remembered._replace(open_alerts=open_alerts)) if self._metadata_accepted else ""
        place = TopicPartition(self._topic, 0, offset, metadata)
        try:
            self._ask(lambda _wait: self._consumer.commit(offsets=[place], asynchronous=False))
        except Refused as refusal:
            if refusal.code != KafkaError.OFFSET_METADATA_TOO_LARGE or not metadata:
                raise
            log.warning("open alerts are not stored, because the brokers' offset.metadata.max.bytes is too low")
            self._metadata_accepted = False
            self.store(offset, open_alerts)
        self.offset, self.stored_at = offset, time.monotonic()
