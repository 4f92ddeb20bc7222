"""Find out how a topic's producers deal keyed messages to its partitions, so that `send` can do the same.

Kafka's clients differ in their default: Java's hashes a key with murmur2, librdkafka's with CRC-32, and Sarama's with
FNV-1a. A record that is sent to another partition than its earlier version counts twice.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

from streambma.kafka.scan import Scanner
from streambma.values.ids import java_partition

# How many of each partition's last records are looked at.
_SAMPLE = 200
# A partitioner must explain this share of them. A few may have come from another producer.
_MOSTLY = 0.75


def _fnv1a_partition(key: bytes, partitions: int) -> int:
    digest = 0x811C9DC5
    for byte in key:
        digest = (digest ^ byte) * 0x01000193 & 0xFFFFFFFF
    return abs(int.from_bytes(digest.to_bytes(4), signed=True)) % partitions


# By librdkafka's names for them. The first is used unless the topic shows another.
_HASHES: dict[str, Callable[[bytes, int], int]] = {
    "murmur2": java_partition,
    "consistent": lambda key, partitions: zlib.crc32(key) % partitions,
    "fnv1a": _fnv1a_partition,
}


class Partitioner(NamedTuple):
    """It deals keys to a topic's first `partitions`, which are fewer than all if the others were added later."""

    partitions: int
    name: str = "murmur2"

    def of(self, key: bytes) -> int:
        return _HASHES[self.name](key, self.partitions) if self.partitions > 1 else 0


def shown_by(scanner: Scanner, topic: str, partitions: int) -> Partitioner | None:
    """The partitioner that best explains where the topic's latest keyed messages are. None if no known one does."""
    placed = set()
    for partition in range(partitions):
        first, end = scanner.bounds(topic, partition)
        records = scanner.read(topic, partition, max(first, end - _SAMPLE), end)
        placed |= {(record.key, partition) for record in records if record.key}
    in_use = max((partition + 1 for _, partition in placed), default=partitions)
    explained = {
        candidate: sum(candidate.of(key) == partition for key, partition in placed)
        for count in (partitions, in_use)
        for candidate in (Partitioner(count, name) for name in _HASHES)
    }
    best = max(explained, key=explained.__getitem__)
    return best if explained[best] >= _MOSTLY * len(placed) else None
