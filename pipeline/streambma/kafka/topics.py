"""Create, inspect and trim a pipeline's topics."""

import logging
import time
from collections.abc import Mapping
from concurrent.futures import Future
from functools import cached_property
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewPartitions, NewTopic

from streambma.errors import BrokerError
from streambma.kafka.clients import REQUEST_TIMEOUT, client_settings, unreachable
from streambma.kafka.config import OUTPUTS, Config

log = logging.getLogger(__name__)

# Recovery reads the whole of a changelog, and the segment being written is never compacted.
_CHANGELOG = {"cleanup.policy": "compact", "segment.bytes": str(32 << 20), "min.cleanable.dirty.ratio": "0.2"}
# Summaries must never expire unread; the posterior agent deletes those that it has stored.
_SUMMARIES = {"cleanup.policy": "delete", "retention.ms": "-1", "segment.bytes": str(32 << 20)}


class Topics:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._admin = AdminClient(client_settings(config.kafka))
        self._embedded = str(self._metadata().cluster_id).startswith("mockCluster")

    def partition_counts(self) -> dict[str, int]:
        # Asking for all topics: asking for one by name would create it, with the broker's defaults.
        return {name: len(topic.partitions) for name, topic in self._metadata().topics.items() if not topic.error}

    def ensure_inputs(self) -> dict[str, int]:
        """Create the input topics that are missing, and return each one's number of partitions."""
        kafka = self._config.kafka
        return {topic: self._ensure(topic, kafka.partitions, {}) for topic in kafka.topics}

    def ensure_all(self) -> dict[str, int]:
        """Create all that a worker needs. Returns the partition counts of the topics that its agents read."""
        config = self._config
        sources = self.ensure_inputs() | {config.summaries_topic: self._ensure(config.summaries_topic, 1, _SUMMARIES)}
        for output in OUTPUTS:
            self._ensure(config.output_topic(output), 1, {})
        for source, partitions in sources.items():
            changelog = config.changelog_topic(source)
            found = self._ensure(changelog, partitions, _CHANGELOG)
            if found < partitions:
                self._await(self._admin.create_partitions([NewPartitions(changelog, partitions)]), changelog)
                self._wait_for(changelog, partitions)
            elif found > partitions:
                raise BrokerError(
                    f"{source} has {partitions} partitions, but the state in {changelog} has {found}; "
                    "if the topic was made anew, run under a new name"
                )
        return sources

    def summaries_waiting(self) -> int:
        """How many records of the summaries topic the posterior agent has yet to store."""
        place = TopicPartition(self._config.summaries_topic, 0)
        try:
            (stored,) = self._observer.committed([place], REQUEST_TIMEOUT)
            first, end = self._observer.get_watermark_offsets(place, REQUEST_TIMEOUT)
        except KafkaException as error:
            raise unreachable(self._config.kafka, error) from error
        return end - max(first, stored.offset)

    @cached_property
    def _observer(self) -> Consumer:
        """Reads the group's offsets without joining it."""
        return Consumer(
            client_settings(self._config.kafka) | {"group.id": self._config.name, "enable.auto.commit": False}
        )

    def trim_summaries(self, offset: int) -> None:
        """Delete the summaries before `offset`. A failure costs disk space only."""
        if self._embedded:
            return
        place = TopicPartition(self._config.summaries_topic, 0, offset)
        try:
            for future in self._admin.delete_records([place], request_timeout=REQUEST_TIMEOUT).values():
                future.result()
        except KafkaException as error:
            log.warning("cannot trim %s, so it will grow: %s", place.topic, error.args[0].str())

    def _metadata(self) -> Any:
        try:
            return self._admin.list_topics(timeout=REQUEST_TIMEOUT)
        except KafkaException as error:
            raise unreachable(self._config.kafka, error) from error

    def _ensure(self, topic: str, partitions: int, settings: dict[str, str]) -> int:
        if found := self.partition_counts().get(topic):
            return found
        if self._embedded:
            # The embedded broker has no admin API: a topic appears when a producer asks about it.
            Producer(client_settings(self._config.kafka)).list_topics(topic, timeout=REQUEST_TIMEOUT)
        else:
            self._await(self._admin.create_topics([NewTopic(topic, partitions, config=settings)]), topic)
        return self._wait_for(topic, 1)

    def _await(self, futures: Mapping[str, Future[None]], topic: str) -> None:
        try:
            futures[topic].result()
        except KafkaException as error:
            # Another worker got there first.
            if error.args[0].code() not in (KafkaError.TOPIC_ALREADY_EXISTS, KafkaError.INVALID_PARTITIONS):
                raise BrokerError(f"cannot create {topic}: {error.args[0].str()}") from error

    def _wait_for(self, topic: str, partitions: int) -> int:
        deadline = time.monotonic() + REQUEST_TIMEOUT
        while (found := self.partition_counts().get(topic, 0)) < partitions:
            if time.monotonic() > deadline:
                raise BrokerError(f"{topic} was created, but the broker does not list it")
            time.sleep(0.05)
        return found
