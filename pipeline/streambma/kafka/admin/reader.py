"""Read an output topic, as any downstream consumer would."""

import time
from collections.abc import Iterator
from typing import Any, Self

from confluent_kafka import Consumer, KafkaError, TopicPartition

from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka import messages
from streambma.kafka.clients import connect, require_answer, watermarks

_REMEMBERED_IDS = 100_000
_PROBE_AFTER = 5.0


class OutputReader:
    """Reads a topic that exists, from its start or end. Joins no group, and drops repeats by id."""

    def __init__(self, config: Config, output: str, *, from_start: bool = True) -> None:
        self._kafka = config.kafka
        self._heard_at = time.monotonic()
        self._output = output
        self._topic = config.output_topic(output)
        # The timestamp of the last record read, in milliseconds since 1970.
        self.timestamp = 0
        self._seen: dict[str, None] = {}
        self._settings = {
            "group.id": f"{config.name}.reader",
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 100,
        }
        self._consumer, low, self._end = self._connect()
        self._position = low if from_start else self._end
        self._consumer.assign([TopicPartition(self._topic, 0, self._position)])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._consumer.close()

    @property
    def position(self) -> int:
        """The offset after the last record read."""
        return self._position

    @property
    def caught_up(self) -> bool:
        """Whether all that the topic held at the start has been read."""
        return self._position >= self._end

    def poll(self, timeout: float = 0.2) -> Iterator[dict[str, Any]]:
        """The records that have arrived, waiting at most `timeout` for the first."""
        while (message := self._consumer.poll(timeout)) is not None:
            if (error := message.error()) is not None:
                if error.code() == KafkaError._PARTITION_EOF:
                    # The last offsets may be a transaction's marker, or have been removed by compaction.
                    self._position = max(self._position, message.offset() or 0)
                elif error.fatal() or error.code() in (
                    KafkaError.UNKNOWN_TOPIC_OR_PART,
                    KafkaError.TOPIC_AUTHORIZATION_FAILED,
                ):
                    raise BrokerError(f"cannot read {self._topic}: {error.str()}")
                continue
            self._heard_at = time.monotonic()
            self._position, timeout = (message.offset() or 0) + 1, 0
            self.timestamp = message.timestamp()[1]
            record = messages.decode(self._output, message.value() or b"", f"{self._topic}, offset {message.offset()},")
            if record["id"] not in self._seen:
                self._seen[record["id"]] = None
                if len(self._seen) > _REMEMBERED_IDS:
                    del self._seen[next(iter(self._seen))]
                yield record
        if time.monotonic() - self._heard_at > _PROBE_AFTER:
            self._look_again()

    def _connect(self) -> tuple[Consumer, int, int]:
        """A new consumer, and the topic's bounds as it sees them."""
        consumer = connect(Consumer, self._kafka, self._settings)
        try:
            # The pipeline writes to partition 0 alone, which keeps its messages in order.
            return consumer, *watermarks(self._kafka, consumer, self._topic, 0)
        except BrokerError:
            consumer.close()
            raise

    def _look_again(self) -> None:
        """Connect anew. One consumer cannot tell a quiet topic from a stopped cluster or a replaced leader."""
        require_answer(self._kafka, self._consumer, self._topic)
        other, _, end = self._connect()
        if end > self._position:
            self._consumer, other = other, self._consumer
            self._consumer.assign([TopicPartition(self._topic, 0, self._position)])
        other.close()
        self._heard_at = time.monotonic()
