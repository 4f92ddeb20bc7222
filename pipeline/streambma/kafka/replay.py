"""Rebuild a pipeline from a range of its input, under a new name, in this process.

It runs the worker's two stages, in an order that the records alone decide, and leaves the same
outputs and checkpoints as workers would have. A worker under the new name can go on from them.
"""

import asyncio
import heapq
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from typing import Any

from streambma.engine.spec import DEFAULT_WINDOW_ROWS
from streambma.errors import InputError
from streambma.kafka import messages
from streambma.kafka.checkpoints import Writer
from streambma.kafka.clients import Publisher
from streambma.kafka.config import OUTPUTS, Config
from streambma.kafka.scan import Scanner, Stored
from streambma.kafka.stages import PosteriorStage, WindowStage
from streambma.kafka.state import dump_section
from streambma.kafka.topics import Topics

log = logging.getLogger(__name__)

Place = tuple[str, int]


def replay(
    config: Config, start: str | None, end: str | None, advance: Callable[[float], None]
) -> list[dict[str, Any]]:
    """`config` has the new name. Returns each key's last update; `advance` gets the share done."""
    topics = Topics(config)
    counts = topics.partition_counts()
    if missing := [topic for topic in config.kafka.topics if topic not in counts]:
        raise InputError(f"{missing[0]} does not exist, so there is nothing to replay")
    places = [(topic, partition) for topic in config.kafka.topics for partition in range(counts[topic])]
    with Scanner(config) as scanner:
        own = [config.changelog_topic(config.summaries_topic), *map(config.output_topic, OUTPUTS)]
        if any(scanner.bounds(topic, 0)[1] for topic in own if topic in counts):
            raise InputError(f"the name {config.name} has been used; replay under a new one, or delete its topics")
        ranges = _ranges(scanner, places, start, end)
        run = _Run(config, places)
        topics.ensure_all()
        reached, total = {place: span.start for place, span in ranges.items()}, sum(map(len, ranges.values()))
        size = 1 if config.kafka.format == "arrow" else min(config.window.rows, DEFAULT_WINDOW_ROWS)
        # The partitions take turns by their records' timestamps, so that alerts tell the story in order.
        turns = [_blocks(place, scanner.read(*place, span.start, span.stop), size) for place, span in ranges.items()]
        done = 0
        for place, records in heapq.merge(*turns, key=lambda turn: turn[1][-1].timestamp or 0):
            run.advance(place, records)
            done += records[-1].offset + 1 - reached[place]
            reached[place] = records[-1].offset + 1
            advance(done / total)
    return run.finish({place: span.stop for place, span in ranges.items()})


def _blocks(place: Place, records: Iterator[Stored], size: int) -> Iterator[tuple[Place, list[Stored]]]:
    while block := list(islice(records, size)):
        yield place, block


def _ranges(scanner: Scanner, places: list[Place], start: str | None, end: str | None) -> dict[Place, range]:
    firsts, lasts = _offsets(scanner, places, "--from", start), _offsets(scanner, places, "--to", end)
    ranges = {}
    for place in places:
        low, high = scanner.bounds(*place)
        first, where = firsts.get(place, low), "{}, partition {},".format(*place)
        if first < low:
            raise InputError(f"{where} now starts at offset {low}, after --from; earlier records have been deleted")
        if low and first == low and not (start or "").isdecimal():
            log.warning("%s starts at offset %d: earlier records have been deleted, and are not replayed", where, low)
        stop = max(min(lasts.get(place, high), high), low)
        ranges[place] = range(min(first, stop), stop)
    if not any(ranges.values()):
        raise InputError("the range holds no record; check --from and --to")
    return ranges


def _offsets(scanner: Scanner, places: list[Place], flag: str, text: str | None) -> dict[Place, int]:
    """The offsets that a bound names: one for all partitions, a list, or those at a time."""
    if text is None:
        return {}
    if text.isdecimal():
        return dict.fromkeys(places, int(text))
    if re.fullmatch(r"(?:(?:[\w.-]+:)?\d+=\d+,?)+", text):
        named = {
            (topic or places[0][0], int(partition)): int(offset)
            for topic, partition, offset in re.findall(r"(?:([\w.-]+):)?(\d+)=(\d+)", text)
        }
        if unknown := named.keys() - set(places):
            raise InputError("{} names {}, partition {}, which is not an input".format(flag, *min(unknown)))
        return named
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{flag} takes an offset, a list such as 0=120,1=95, or a time such as 2024-01-31T12:00:00Z; got {text!r}"
        ) from None
    milliseconds = round(1000 * moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    found = {place: scanner.offset_at(*place, milliseconds) for place in places}
    return {place: scanner.bounds(*place)[1] if offset is None else offset for place, offset in found.items()}


class _Run:
    """Stands between the stages and Kafka: summaries go straight to the posterior stage."""

    def __init__(self, config: Config, places: list[Place]) -> None:
        self._config = config
        self._publisher = Publisher(config.kafka)
        self._windows, self._posteriors = WindowStage(config, self), PosteriorStage(config, self)
        self._states = {place: self._windows.start(*place) for place in places}
        self._combined = self._posteriors.start()
        self._last: dict[str, dict[str, Any]] = {}

    def advance(self, place: Place, records: list[Stored]) -> None:
        self._states[place] = self._windows.advance(self._states[place], *place, records)

    def publish(self, topic: str, value: bytes | None, *, key: bytes | None = None, partition: int = 0) -> None:
        if topic == self._config.summaries_topic:
            self._combined = self._posteriors.advance(self._combined, topic, 0, [Stored(0, None, key, value)])
            return
        self._publisher.publish(topic, value, key=key, partition=partition)
        if topic == self._config.output_topic("posteriors"):
            update = messages.decode("posteriors", value or b"", topic)
            self._last[update["key"] or ""] = update

    def finish(self, ends: Mapping[Place, int]) -> list[dict[str, Any]]:
        for place, state in self._states.items():
            self._windows.pause(state, *place, ends[place])
        self._publisher.flush()
        self._store((self._config.summaries_topic, 0), 0, self._combined.sections())
        for place, state in self._states.items():
            self._store(place, ends[place], state.sections())
        return [update for _, update in sorted(self._last.items())]

    def _store(self, place: Place, position: int, sections: Mapping[str, object]) -> None:
        async def write(records: Mapping[str, bytes | None]) -> None:
            for key, value in records.items():
                self._publisher.publish(
                    self._config.changelog_topic(place[0]), value, key=key.encode(), partition=place[1]
                )
            self._publisher.flush()

        writer = Writer({}, place[1], write, partial(dump_section, self._windows.setup))
        asyncio.run(writer.save(position, sections, confirmed=False))
