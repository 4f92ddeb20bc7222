"""Create, inspect and trim a pipeline's topics."""

import logging
import time
from collections.abc import Mapping
from concurrent.futures import Future
from functools import cached_property, partial
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewPartitions, NewTopic

from streambma.errors import BrokerError
from streambma.kafka.clients import REQUEST_TIMEOUT, client_settings, unreachable
from streambma.kafka.config import OUTPUTS, Config
from streambma.kafka.security import PASSWORD, USERNAME

log = logging.getLogger(__name__)

# Recovery reads the whole of a changelog, and the segment being written is never compacted.
_CHANGELOG = {"cleanup.policy": "compact", "segment.bytes": str(32 << 20), "min.cleanable.dirty.ratio": "0.2"}
# Summaries must never expire unread; the posterior agent deletes those that it has stored.
_SUMMARIES = {"cleanup.policy": "delete", "retention.ms": "-1", "segment.bytes": str(32 << 20)}


def _note_refusal(refusals: dict[int, str], error: KafkaError) -> None:
    refusals[error.code()] = error.str()


class Topics:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._refusals: dict[int, str] = {}
        # The callback must not refer to this object: a cycle would leave the client to the garbage collector.
        settings: dict[str, Any] = {
            "allow.auto.create.topics": False,
            "error_cb": partial(_note_refusal, self._refusals),
        }
        self._admin = AdminClient(client_settings(config.kafka) | settings)
        self._embedded = str(self._metadata().cluster_id).startswith("mockCluster")

    def partition_counts(self) -> dict[str, int]:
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
            self._require_compacted(changelog)
            if found < partitions:
                self._await(self._admin.create_partitions([NewPartitions(changelog, partitions)]), changelog)
                self._wait_for(changelog, partitions)
            elif found > partitions:
                raise BrokerError(
                    f"{source} has {partitions} partitions, but the state in {changelog} has {found}; "
                    "if the topic was made anew, run under a new name"
                )
        return sources

    def grown(self, counts: Mapping[str, int]) -> str | None:
        """A topic that has more partitions than these, if any has."""
        for topic, count in counts.items():
            if (found := self._metadata(topic).topics.get(topic)) and len(found.partitions) > count:
                return topic
        return None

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
            # The client's own codes are negative: a broker that is away, which the worker reports itself.
            if error.args[0].code() > 0:
                log.warning("cannot trim %s, so it will grow: %s", place.topic, error.args[0].str())

    def _metadata(self, topic: str | None = None) -> Any:
        """A refused login or certificate shows only as a timeout here, and as its cause in the callback."""
        kafka = self._config.kafka
        self._admin.poll(0)
        self._refusals.clear()
        for timeout in (REQUEST_TIMEOUT / 5, REQUEST_TIMEOUT):
            try:
                return self._admin.list_topics(topic, timeout=timeout)
            except KafkaException as error:
                failure = error
            self._admin.poll(0)
            if cause := self._refusals.get(KafkaError._AUTHENTICATION):
                raise BrokerError(
                    f"Kafka refused the login ({cause}); check {USERNAME}, {PASSWORD} and kafka.sasl_mechanism"
                )
            if cause := self._refusals.get(KafkaError._SSL):
                raise BrokerError(f"TLS with Kafka failed ({cause}); check kafka.ca_file and kafka.security_protocol")
        raise unreachable(kafka, failure) from failure

    def _require_compacted(self, changelog: str) -> None:
        """A topic made by hand, or by the broker, would let the state expire."""
        if self._embedded:
            return
        try:
            resource = ConfigResource(ConfigResource.Type.TOPIC, changelog)
            settings = self._admin.describe_configs([resource], request_timeout=REQUEST_TIMEOUT)[resource].result()
        except KafkaException as error:
            log.warning("cannot check that %s is compacted: %s", changelog, error.args[0].str())
            return
        if (policy := settings["cleanup.policy"].value) != "compact":
            raise BrokerError(
                f"{changelog} has cleanup.policy {policy}, which would delete the state; set it to compact"
            )

    def _ensure(self, topic: str, partitions: int, settings: dict[str, str]) -> int:
        if found := self.partition_counts().get(topic):
            return found
        if self._embedded:
            # The embedded broker has no admin API: a topic appears when a producer asks about it.
            Producer(client_settings(self._config.kafka)).list_topics(topic, timeout=REQUEST_TIMEOUT)
        else:
            self._await(
                self._admin.create_topics(
                    [NewTopic(topic, partitions, config=settings)], request_timeout=2 * REQUEST_TIMEOUT
                ),
                topic,
            )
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
