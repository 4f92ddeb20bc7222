"""What the deployment in force has read and published."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka import checkpoints, messages
from streambma.kafka.ownership import Ownership
from streambma.kafka.scan import Scanner
from streambma.kafka.topics import Topics
from streambma.stream.stages.base import Source


def positions_reached(config: Config, places: list[Source], scanner: Scanner, topics: Topics) -> dict[Source, int]:
    """How far its outputs cover each of these partitions, if that is known. `scanner` must have the pipeline's group.

    Its state may be damaged, which is one reason to deploy. The group's offset then stands in for the checkpoint's.
    """
    counts, positions = topics.partition_counts(), {}
    remade = Ownership(config, topics, scanner).remade(sorted({place.topic for place in places}))
    for place in places:
        if place.topic in remade:
            continue
        position = _stored_position(config, place, scanner, counts)
        if position is None and place.topic in config.read_topics:
            position = scanner.committed(*place) or None
        if position is not None and position <= scanner.bounds(*place)[1]:
            positions[place] = position
    return positions


def _stored_position(config: Config, place: Source, scanner: Scanner, counts: Mapping[str, int]) -> int | None:
    changelog = config.changelog_topic(place.topic)
    if place.partition >= counts.get(changelog, 0):
        return None
    table = scanner.table(changelog, place.partition)
    with suppress(BrokerError):
        if stored := checkpoints.load(table, place.partition, changelog):
            return stored[0]
    return None


def published(
    config: Config, output: str, scanner: Scanner, start: int = 0, end: int | None = None
) -> Iterator[dict[str, Any]]:
    """The pipeline's own messages among these offsets of an output topic, without repeats."""
    topic, seen = config.output_topic(output), set[str]()
    first, last = scanner.bounds(topic, 0)
    for record in scanner.read(topic, 0, max(first, start), last if end is None else end):
        with suppress(InputError):
            message = messages.decode(output, record.value or b"", topic)
            if message["id"] not in seen:
                seen.add(message["id"])
                yield message
