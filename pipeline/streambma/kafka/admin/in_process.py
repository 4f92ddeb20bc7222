"""Run a pipeline's declared stages within this process, from Kafka's inputs, and publish nothing.

What one stage sends to another stays in memory. The states can be loaded from a pipeline's checkpoints, and stored
as those of another, from which workers then go on.
"""

import asyncio
import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from itertools import count, islice
from typing import Any

from streambma.codecs import codec_class
from streambma.config.pipeline import Config
from streambma.kafka import checkpoints
from streambma.kafka.clients import Outgoing, Publisher
from streambma.kafka.scan import Scanner, Stored
from streambma.kafka.stages.topology import topology
from streambma.stream.stages.base import Source
from streambma.stream.stages.state import dump_section, load_sections
from streambma.stream.steps import Step, run

_ROWS_A_TURN, _SUMMARIES_A_TURN = 2000, 100


class InProcess:
    """`positions` has the next offset of each of the users' partitions. `skipped` are offsets to pass over.

    `on_output` gets what workers would publish, and the messages for any partition that has no state here.
    """

    def __init__(self, config: Config, scanner: Scanner, skipped: Mapping[Source, Sequence[range]]) -> None:
        self.config, self.skipped = config, skipped
        self.nodes = {topic: node for node in topology(config) for topic in node.topics}
        self.states: dict[Source, Any] = {}
        self.positions: dict[Source, int] = {}
        self.on_output: Callable[[Outgoing], object] = lambda _: None
        self._scanner = scanner
        self._writers: dict[Source, checkpoints.Writer] = {}
        self._offsets = count()

    def start(self, seed: Config, counts: Mapping[str, int]) -> None:
        """Begin from nothing, or from the `initial_state` of `seed`. `counts` are the topics' partitions."""
        for node in topology(seed):
            for place in places_of(node.topics, counts):
                self.states[place] = node.stage.start(place, counts[place.topic])
        self.resume()

    def load(self, counts: Mapping[str, int]) -> None:
        """Begin from all the checkpoints that workers have left, and the messages that were still between them."""
        stored = self.restore(places_of(self.nodes, counts), counts)
        self.positions = {place: offset for place, offset in stored.items() if not self.nodes[place.topic].internal}
        # The last stage first, since what an earlier one now sends must follow all that it has sent before.
        for place in reversed(places_of(self.config.internal_topics, counts)):
            for records in _blocks(self._scanner.read(*place, stored.get(place, 0)), _SUMMARIES_A_TURN):
                self._advance(place, records)
        self.resume()

    def restore(self, places: Iterable[Source], counts: Mapping[str, int]) -> dict[Source, int]:
        """Take these partitions' states from their checkpoints. Returns the position of each that has one."""
        positions = {}
        for place in places:
            node, changelog = self.nodes[place.topic], self.config.changelog_topic(place.topic)
            where, stored = f"the state in {changelog}, partition {place.partition},", None
            if place.partition < counts.get(changelog, 0):
                stored = checkpoints.load(self._scanner.table(changelog, place.partition), place.partition, where)
            if stored:
                positions[place], sections = stored
                self.states[place] = node.stage.restore(load_sections(node.setup, sections, where))
            else:
                self.states[place] = node.stage.start(place, counts[place.topic])
        return positions

    def resume(self) -> None:
        for place in self.states:
            self.run(place, self.nodes[place.topic].resume(self.states[place], place))

    def adopt(self, other: "InProcess") -> None:
        """Go on from the states of another deployment that has the same settings."""
        renamed = dict(zip(other.nodes, self.nodes, strict=True))
        self.states = {Source(renamed[topic], number): state for (topic, number), state in other.states.items()}
        self.positions = dict(other.positions)

    def branch(self) -> "InProcess":
        """One that goes on from here by itself."""
        other = copy(self)
        other.states, other.positions = dict(self.states), dict(self.positions)
        return other

    def advance_to(self, ends: Mapping[Source, int], on_progress: Callable[[int], None] = lambda _: None) -> None:
        """The partitions take turns by their records' timestamps. `on_progress` gets the offsets of each turn."""
        ends = {place: end for place, end in ends.items() if end > self.positions[place]}
        turns = [self._turns(place, end) for place, end in ends.items()]
        for place, records in heapq.merge(*turns, key=lambda turn: turn[1][-1].timestamp or 0):
            self._advance(place, records)
            on_progress(records[-1].offset + 1 - self.positions[place])
            self.positions[place] = records[-1].offset + 1
        self.positions |= ends

    def pause(self) -> None:
        """Have the rows of the open windows counted, as a worker does when its input pauses."""
        for place in self.states:
            position = self.positions.get(place, 0)
            # Under [count], a pause says that the partition has no more events, and may close periods.
            unread = self.config.count and place in self.positions and position < self._scanner.bounds(*place)[1]
            # The posterior stage would take it for a feed that has gone quiet.
            if not unread and place.topic != self.config.summaries_topic:
                self.run(place, self.nodes[place.topic].pause(self.states[place], place, position))

    def run(self, place: Source, step: Step[Outgoing, Any]) -> None:
        """Run a step of this partition's stage, and then every step that its messages set off."""
        messages: list[Outgoing] = []
        self.states[place] = run(step, messages.append)
        self.route(messages)

    def route(self, messages: Iterable[Outgoing]) -> None:
        internal = defaultdict[Source, list[Stored]](list)
        for message in messages:
            if (place := Source(message.topic, message.partition)) in self.states:
                internal[place].append(Stored(next(self._offsets), None, message.key, message.value))
            else:
                self.on_output(message)
        for place, records in internal.items():
            self._advance(place, records)

    def store(self, publisher: Publisher) -> None:
        """Write the checkpoints, to topics that are new. A later call writes only what has changed."""
        for place, state in self.states.items():
            node = self.nodes[place.topic]
            if place not in self._writers:
                write = checkpoints.publishing(publisher, self.config.changelog_topic(place.topic), place.partition)
                self._writers[place] = checkpoints.Writer({}, place.partition, write, partial(dump_section, node.setup))
            position = 0 if node.internal else self.positions[place]
            asyncio.run(self._writers[place].save(position, state.sections(), confirmed=False))

    def _advance(self, place: Source, records: Sequence[Stored]) -> None:
        self.run(place, self.nodes[place.topic].advance(self.states[place], place, records))

    def _turns(self, place: Source, end: int) -> Iterator[tuple[Source, list[Stored]]]:
        records, skipped = self._scanner.read(*place, self.positions[place], end), self.skipped.get(place)
        if skipped:
            records = (record for record in records if not any(record.offset in span for span in skipped))
        for block in _blocks(records, max(_ROWS_A_TURN // codec_class(self.config.kafka).message_rows, 1)):
            yield place, block


def places_of(topics: Iterable[str], counts: Mapping[str, int]) -> list[Source]:
    return [Source(topic, partition) for topic in topics for partition in range(counts.get(topic, 0))]


def _blocks(records: Iterator[Stored], size: int) -> Iterator[list[Stored]]:
    while block := list(islice(records, size)):
        yield block
