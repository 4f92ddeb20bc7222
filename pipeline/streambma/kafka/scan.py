"""Read ranges of partitions without joining a group, so that no running pipeline notices."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from confluent_kafka import Consumer, KafkaError, TopicPartition

from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka.clients import Wait, ask, connect, is_transient, watermarks

_BLOCK_RECORDS, _BLOCK_BYTES = 10_000, 8 << 20


class Stored(NamedTuple):
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Any = ()


class Deleted(BrokerError):
    """The records that were asked for are gone."""


class Scanner:
    """Sees committed records only, by default. Several `read`s may be followed in turns."""

    def __init__(self, config: Config, group: str | None = None, *, committed: bool = True) -> None:
        """Kafka wants the name of a `group` that the user may read, though nothing joins it or commits to it."""
        self._kafka = config.kafka
        self._consumer = connect(
            Consumer,
            config.kafka,
            {
                "group.id": group or f"{config.name}.reader",
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "auto.offset.reset": "error",
                "isolation.level": "read_committed" if committed else "read_uncommitted",
                "fetch.wait.max.ms": 10,
                "fetch.queue.backoff.ms": 10,
                "queued.max.messages.kbytes": _BLOCK_BYTES >> 10,
            },
        )
        self._next: tuple[str, int, int] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._consumer.close()

    def rest(self) -> None:
        """For one that is kept open. It would go on fetching many times a second, and pile up the client's events."""
        if self._consumer.assignment():
            self._consumer.unassign()
        self._next = None
        self._consumer.poll(0)

    def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset that the broker still has, and the end of the committed records."""
        return watermarks(self._kafka, self._consumer, topic, partition)

    def committed(self, topic: str, partition: int) -> int:
        """The group's offset, or 0 if it has none."""
        place = TopicPartition(topic, partition)
        (found,) = ask(self._kafka, self._consumer, topic, lambda wait: self._consumer.committed([place], wait))
        return max(found.offset, 0)

    def table(self, changelog: str, partition: int, prefix: str = "") -> dict[str, bytes]:
        """The last value of each key that begins with `prefix`.

        This reads to the live end, since compaction may already have removed what later records replace.
        """
        table, (first, end) = dict[str, bytes](), self.bounds(changelog, partition)
        for record in self.read(changelog, partition, first) if end else ():
            key = (record.key or b"").decode(errors="replace")
            if record.value and key.startswith(prefix):
                table[key] = record.value
            else:
                table.pop(key, None)
        return table

    def offset_at(self, topic: str, partition: int, milliseconds: int) -> int | None:
        """The first record stamped at or after this time, if there is one."""
        place = TopicPartition(topic, partition, max(milliseconds, 0))
        (found,) = ask(self._kafka, self._consumer, topic, lambda wait: self._consumer.offsets_for_times([place], wait))
        if found.error:
            raise BrokerError(f"cannot search {topic}, partition {partition}, by time: {found.error}")
        return found.offset if found.offset >= 0 else None

    def read(self, topic: str, partition: int, start: int, end: int | None = None) -> Iterator[Stored]:
        """The records from `start` up to `end` or, given None, until none is left."""
        finished = end is not None and start >= end
        while not finished:
            block, finished = self._block(topic, partition, start, end)
            yield from block
            start = block[-1].offset + 1 if block else start

    def _block(self, topic: str, partition: int, start: int, end: int | None) -> tuple[list[Stored], bool]:
        if self._next != (topic, partition, start):
            self._consumer.assign([TopicPartition(topic, partition, start)])
        self._next = None
        block: list[Stored] = []
        size, wait = 0, Wait(self._kafka, self._consumer, topic)
        while len(block) < _BLOCK_RECORDS and size < _BLOCK_BYTES:
            if (message := self._consumer.poll(2)) is None:
                wait.go_on()
                continue
            if (error := message.error()) is not None:
                if error.code() == KafkaError._PARTITION_EOF:
                    if end is None or (message.offset() or 0) >= end:
                        return block, True
                elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                    raise Deleted(f"{topic}, partition {partition}: records were deleted before they were read")
                elif not is_transient(error):
                    raise BrokerError(f"cannot read {topic}, partition {partition}: {error.str()}")
                continue
            offset, value = message.offset() or 0, message.value()
            if end is not None and offset >= end:
                return block, True
            block.append(Stored(offset, message.timestamp()[1], message.key(), value, message.headers() or ()))
            size += len(value or b"")
            if offset + 1 == end:
                return block, True
        self._next = topic, partition, block[-1].offset + 1
        return block, False
