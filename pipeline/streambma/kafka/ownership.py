"""Which config a pipeline's name belongs to. A worker with another one is refused before it writes anything.

The first worker stores a `Claim` in partition 0 of the posterior changelog, under the key "claim/<random>". A later
claim has a higher generation. If two workers store the same generation at once, the one that is first in the log holds.
"""

import asyncio
import logging
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka import checkpoints
from streambma.kafka.clients import Publisher
from streambma.kafka.group import look_at
from streambma.kafka.scan import Scanner
from streambma.kafka.topics import Topics, require_same
from streambma.state import format as state_format
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.state import load_sections

log = logging.getLogger(__name__)

_PREFIX = "claim/"


@dataclass(frozen=True)
class Claim:
    """`topic_ids` has Kafka's id of every topic whose offsets the state has ever held, or "" if Kafka gives none."""

    setup: Setup
    inputs: tuple[str, ...]
    topic_ids: dict[str, str]
    generation: int = 0
    stored_as = "Claim"


class Ownership:
    def __init__(self, config: Config, topics: Topics, scanner: Scanner) -> None:
        self._config, self._topics, self._scanner = config, topics, scanner
        self._setup, self._changelog = Setup.of(config), config.changelog_topic(config.summaries_topic)

    def acquire(self, publisher: Publisher) -> dict[str, int]:
        """Create the pipeline's topics and claim its name. Returns the partition counts of the topics that it reads."""
        config, held = self._config, self.verify()
        if held and self.changes_inputs(held):
            if asyncio.run(look_at(config.kafka, config.name)).members:
                raise InputError(self._taken(held, "stop all its workers before you change kafka.topics"))
            log.info("the inputs were %s; the rows that were read from them still count", ", ".join(held.inputs))
        sources = self._topics.ensure_all()
        ids = (held.topic_ids if held else {}) | self._topics.ids(list(sources))
        if held and held.generation and not self.changes_inputs(held) and ids == held.topic_ids:
            return sources
        own = f"{_PREFIX}{uuid.uuid4().hex[:12]}"
        claim = Claim(self._setup, tuple(config.kafka.topics), ids, (held.generation if held else 0) + 1)
        publisher.store(self._changelog, 0, {own: state_format.dump(claim)})
        (_, winner), *others = self._claims()
        publisher.store(self._changelog, 0, {key: None for key, _ in others})
        self._setup.require(winner.setup, f"the pipeline {config.name}")
        if self.changes_inputs(winner):
            raise InputError(self._taken(winner, "give this config another name"))
        return sources

    def verify(self) -> Claim | None:
        """The claim on the name, if the name is in use. Raises if this config may not have it, and writes nothing."""
        config, counts = self._config, self._topics.partition_counts()
        if self._changelog not in counts:
            return None
        claims = self._claims()
        if not (held := claims[0][1] if claims else self._implied_claim(counts)):
            return None
        self._setup.require(held.setup, f"the pipeline {config.name}")
        if set(held.inputs).isdisjoint(config.kafka.topics) and self._has_read(held, counts):
            raise InputError(self._taken(held, "give this config another name, or use `streambma deploy`"))
        known = {
            name: own for name, own in held.topic_ids.items() if name in (*config.read_topics, *config.internal_topics)
        }
        if (found := self._topics.ids(list(known))) != known and self._has_read(held, counts):
            require_same(known, found)
        return held

    def remade(self, topics: Sequence[str]) -> set[str]:
        """Those of these topics that have been made anew since the pipeline began to read them."""
        claims = self._claims() if self._changelog in self._topics.partition_counts() else []
        known, found = claims[0][1].topic_ids if claims else {}, self._topics.ids(topics)
        return {topic for topic in topics if topic in known and known[topic] != found.get(topic)}

    def changes_inputs(self, held: Claim) -> bool:
        ours, theirs = set(self._config.kafka.topics), set(held.inputs)
        # An implied claim also lists the topics that the pipeline once read and has since dropped.
        return ours != theirs if held.generation else not ours <= theirs

    def loaded_positions(self, source: str, counts: Mapping[str, int]) -> dict[int, int]:
        """Where each of a topic's partitions would be read from. Raises if this config cannot load its state."""
        positions = {}
        for partition, place, (position, sections) in self._checkpoints(source, counts):
            load_sections(self._setup, sections, place)
            positions[partition] = position
        return positions

    def _claims(self) -> list[tuple[str, Claim]]:
        """Each with its key. The first is the one that holds."""
        claims = []
        for key, value in self._scanner.table(self._changelog, 0, _PREFIX).items():
            with suppress(state_format.Unreadable):
                claims.append((key, state_format.load(value, Claim, f"the pipeline {self._config.name}")))
        return sorted(claims, key=lambda pair: -pair[1].generation)

    def _implied_claim(self, counts: Mapping[str, int]) -> Claim | None:
        """For a pipeline from a release that stored no claim: its states show its settings, and its inputs."""
        config = self._config
        for source in (config.summaries_topic, *config.kafka.topics):
            self.loaded_positions(source, counts)
        before, after = config.changelog_topic("*").split("*")
        inputs = tuple(
            name.removeprefix(before).removesuffix(after)
            for name in sorted(counts)
            if name.startswith(before) and name.endswith(after) and self._has_records(name, counts)
        )
        return Claim(self._setup, inputs, {}) if inputs else None

    def _has_read(self, held: Claim, counts: Mapping[str, int]) -> bool:
        """Until the pipeline has read a record, a mistake in its inputs can be corrected under the same name."""
        return self._has_records(self._config.summaries_topic, counts) or any(
            position for topic in held.inputs for _, _, (position, _) in self._checkpoints(topic, counts)
        )

    def _has_records(self, topic: str, counts: Mapping[str, int]) -> bool:
        return any(self._scanner.bounds(topic, partition)[1] for partition in range(counts.get(topic, 0)))

    def _checkpoints(
        self, source: str, counts: Mapping[str, int]
    ) -> Iterator[tuple[int, str, tuple[int, dict[str, bytes]]]]:
        """Each partition that has a checkpoint: its number, the words for it in an error, and the checkpoint."""
        changelog = self._config.changelog_topic(source)
        for partition in range(counts.get(changelog, 0)):
            place = f"the state in {changelog}, partition {partition},"
            if stored := checkpoints.load(self._scanner.table(changelog, partition), partition, place):
                yield partition, place, stored

    def _taken(self, held: Claim, remedy: str) -> str:
        return (
            f"the name {self._config.name} belongs to a pipeline that reads {', '.join(held.inputs)}, "
            f"not {', '.join(self._config.kafka.topics)}; {remedy}"
        )
