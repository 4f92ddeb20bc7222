"""Set up, inspect and trim a pipeline's topics."""

import logging
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Producer, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]

from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka.clients import Refused, ask, connect, is_transient, require_answer
from streambma.kafka.creation import IN_SYNC, REPLICAS, Creator
from streambma.kafka.credentials import PASSWORD, USERNAME

log = logging.getLogger(__name__)

# Recovery reads the whole of a changelog, and the segment being written is never compacted or trimmed.
# This is the smallest that Confluent Cloud takes.
_SEGMENT = {"segment.bytes": str(50 << 20)}
_COMPACTED = {"cleanup.policy": "compact"}
_CHANGELOG = _SEGMENT | {"min.cleanable.dirty.ratio": "0.2"}
# Summaries should never expire unread; the posterior agent deletes those that it has stored.
_SUMMARIES = _SEGMENT | {"retention.ms": "-1"}
# A topic that no broker has listed for this many seconds does not exist.
_NEWS_SECONDS = 2.0


class Replication(NamedTuple):
    """The least over a topic's partitions, and those of them that have no leader."""

    replicas: int
    in_sync: int
    leaderless: list[int]


def require_same(known: Mapping[str, str], found: Mapping[str, str]) -> None:
    """Raises unless each topic still has its `known` id. A stored offset means nothing in a new topic."""
    for topic, topic_id in known.items():
        if found.get(topic) != topic_id:
            fate = "has been deleted and made anew" if topic in found else "has been deleted"
            raise BrokerError(
                f"{topic} {fate} since the pipeline began to use it, so the stored state cannot go on; build a new "
                "one with `streambma deploy`. To keep the model, `streambma export` it first and give that as --state"
            )


def _note_refusal(refusals: dict[int, str], error: KafkaError) -> None:
    refusals[error.code()] = error.str()


class Topics:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._refusals: dict[int, str] = {}
        # The callback must not refer to this object: a cycle would leave the client to the garbage collector.
        settings = {"allow.auto.create.topics": False, "error_cb": partial(_note_refusal, self._refusals)}
        self._admin = connect(AdminClient, config.kafka, settings)
        self._creator = Creator(config.kafka, self._admin)
        self._embedded = str(self._metadata().cluster_id).startswith("mockCluster")

    @property
    def own(self) -> list[str]:
        """The topics that the pipeline writes to."""
        config = self._config
        changelogs = map(config.changelog_topic, (*config.read_topics, *config.internal_topics))
        return [
            *config.internal_topics,
            *changelogs,
            config.deployments_topic,
            *map(config.output_topic, config.outputs),
        ]

    def require_answer(self) -> None:
        """Returns once any broker answers."""
        self._admin.poll(0)
        require_answer(self._config.kafka, self._admin, self._config.summaries_topic)

    def partition_counts(self) -> dict[str, int]:
        return {name: len(topic.partitions) for name, topic in self._metadata().topics.items() if not topic.error}

    def ensure_inputs(self) -> dict[str, int]:
        """Create the input topics that are missing, and return each one's number of partitions."""
        kafka = self._config.kafka
        return {topic: self._ensure(topic, kafka.partitions, {}, {}) for topic in self._config.read_topics}

    def ensure_all(self) -> dict[str, int]:
        """Create all that a worker needs. Returns the partition counts of the topics that its agents read."""
        config = self._config
        self.require_usable(self.partition_counts())
        sources = self.ensure_inputs()
        for topic, partitions in config.internal_topics.items():
            sources[topic] = self._ensure(topic, partitions, {"cleanup.policy": "delete"}, _SUMMARIES)
        self.ensure_deployments()
        for output in config.outputs:
            needed, optional = (_COMPACTED, _CHANGELOG) if output == "models" else ({}, {})
            self._ensure(config.output_topic(output), 1, needed, optional)
        for source, partitions in sources.items():
            changelog = config.changelog_topic(source)
            if self._ensure(changelog, partitions, _COMPACTED, _CHANGELOG) < partitions:
                self._creator.extend(changelog, partitions)
                self._wait_for(changelog, partitions)
        return sources

    def ensure_deployments(self) -> None:
        self._ensure(self._config.deployments_topic, 1, _COMPACTED, _CHANGELOG)

    def delete(self, topics: Sequence[str]) -> None:
        """One that is gone already is no error."""

        def request(topic: str, timeout: float) -> None:
            self._admin.delete_topics([topic], operation_timeout=timeout, request_timeout=2 * timeout)[topic].result()

        for topic in topics:
            try:
                ask(self._config.kafka, self._admin, topic, partial(request, topic))
            except Refused as refusal:
                if refusal.code != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise BrokerError(f"cannot delete {topic}: {refusal.reason}") from refusal
        # Each broker hears of it in its own time.
        deadline = time.monotonic() + self._config.kafka.broker_timeout
        while self.partition_counts().keys() & set(topics) and time.monotonic() < deadline:
            time.sleep(0.05)

    def require_usable(self, counts: Mapping[str, int]) -> None:
        """Raises if one of the pipeline's topics exists in a form that a worker cannot use."""
        config = self._config
        summaries, owners = config.summaries_topic, config.kafka.summary_partitions
        if counts.get(summaries, owners) < owners:
            raise BrokerError(
                f"{summaries} has {counts[summaries]} of the {owners} partitions of kafka.summary_partitions, and a "
                "key cannot change its owner; restore that setting, or change it with `streambma deploy`"
            )
        for source in (*config.read_topics, *config.internal_topics):
            if not (found := counts.get(changelog := config.changelog_topic(source))):
                continue
            if (policy := self._setting(changelog, "cleanup.policy")) not in (None, "compact"):
                raise BrokerError(
                    f"{changelog} has cleanup.policy {policy}, which would delete the state; set it to compact"
                )
            expected = config.internal_topics.get(source, config.kafka.partitions)
            if found > (partitions := counts.get(source, expected)):
                raise BrokerError(
                    f"{source} has {partitions} partitions, but the state in {changelog} has {found}; "
                    "if the topic was made anew, build a new state with `streambma deploy`"
                )

    def ids(self, topics: Sequence[str]) -> dict[str, str]:
        """The id that Kafka gave each topic when it was created. One that does not exist is left out.

        Brokers before Kafka 2.8 give every topic the same id, and for the embedded one it is "".
        """
        if self._embedded or not topics:
            return dict.fromkeys(topics, "")

        def request(timeout: float) -> dict[str, str]:
            found, answers = {}, self._admin.describe_topics(TopicCollection(list(topics)), request_timeout=timeout)
            for name, answer in answers.items():
                try:
                    found[name] = str(answer.result().topic_id)
                except KafkaException as failure:
                    if failure.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                        raise
            return found

        # Each broker hears of a new topic in its own time.
        deadline = time.monotonic() + _NEWS_SECONDS
        while len(found := ask(self._config.kafka, self._admin, topics[0], request)) < len(topics):
            if time.monotonic() > deadline:
                break
            time.sleep(0.1)
        return found

    def replication(self) -> dict[str, Replication]:
        return {
            name: Replication(
                min(len(partition.replicas) for partition in topic.partitions.values()),
                min(len(partition.isrs) for partition in topic.partitions.values()),
                sorted(number for number, partition in topic.partitions.items() if partition.leader < 0),
            )
            for name, topic in self._metadata().topics.items()
            if topic.partitions
        }

    def replica_warnings(self) -> list[str]:
        """Where the loss of one broker could take the pipeline's state or outputs with it."""
        wanted = self._config.kafka.replicas or min(REPLICAS, len(self._metadata().brokers))
        found, warnings = self.replication(), []
        for topic in filter(found.__contains__, self.own):
            if (replicas := found[topic].replicas) < wanted:
                warnings.append(f"{topic} has {replicas} of {wanted} replicas; add more with kafka-reassign-partitions")
            elif wanted >= REPLICAS and self._setting(topic, "min.insync.replicas") == "1":
                warnings.append(
                    f"{topic} confirms a write that one replica has; set its min.insync.replicas to {IN_SYNC}"
                )
        return warnings

    def grown(self, counts: Mapping[str, int]) -> str | None:
        """A topic that has more partitions than these, if any has."""
        for topic, count in counts.items():
            # Not `_metadata`: a broker that dies during a login looks like one that refused it.
            found = require_answer(self._config.kafka, self._admin, topic).topics.get(topic)
            if found and len(found.partitions) > count:
                return topic
        return None

    def trim(self, topic: str, partition: int, offset: int) -> None:
        """Delete an internal topic's records before `offset`. A failure costs disk space only."""
        if self._embedded:
            return
        place = TopicPartition(topic, partition, offset)
        timeout = self._config.kafka.request_timeout
        try:
            for future in self._admin.delete_records([place], request_timeout=timeout).values():
                future.result()
        except KafkaException as failure:
            # The client's own codes are negative: a broker that is away, which the worker reports itself.
            error = failure.args[0]
            deposed = error.code() == KafkaError.OFFSET_OUT_OF_RANGE
            if error.code() > 0 and not deposed and not is_transient(error):
                log.warning("cannot trim %s, so it will grow: %s", place.topic, error.str())

    def _metadata(self) -> Any:
        self._admin.poll(0)
        self._refusals.clear()
        return require_answer(self._config.kafka, self._admin, None, self._raise_refusal)

    def _raise_refusal(self) -> None:
        """A refused login or certificate shows only as a timeout in a request, and as its cause in the callback."""
        self._admin.poll(0)
        if cause := self._refusals.get(KafkaError._AUTHENTICATION):
            oauth = self._config.kafka.oauth_token_url
            check = "kafka.oauth_scope and oauth_extensions" if oauth else f"{USERNAME}, {PASSWORD}"
            raise BrokerError(f"Kafka refused the login ({cause}); check {check} and kafka.sasl_mechanism")
        if cause := self._refusals.get(KafkaError._SSL):
            raise BrokerError(f"TLS with Kafka failed ({cause}); check kafka.ca_file and kafka.security_protocol")

    def _setting(self, topic: str, name: str) -> str | None:
        """None, with a warning, if Kafka will not tell."""
        if self._embedded:
            return None
        resource, describe = ConfigResource(ConfigResource.Type.TOPIC, topic), self._admin.describe_configs

        def request(timeout: float) -> Any:
            return describe([resource], request_timeout=timeout)[resource].result()

        deadline = time.monotonic() + self._config.kafka.request_timeout
        while True:
            try:
                entry = ask(self._config.kafka, self._admin, topic, request).get(name)
            except Refused as refusal:
                # Each broker hears of a new topic in its own time.
                if refusal.code == KafkaError.UNKNOWN_TOPIC_OR_PART and time.monotonic() < deadline:
                    time.sleep(0.05)
                    continue
                log.warning("cannot check the %s of %s: %s", name, topic, refusal.reason)
                return None
            return str(entry.value) if entry else None

    def _ensure(self, topic: str, partitions: int, needed: Mapping[str, str], optional: Mapping[str, str]) -> int:
        if found := self.partition_counts().get(topic):
            return found
        if self._embedded:
            # The embedded broker has no admin API: a topic appears when a producer asks about it.
            require_answer(self._config.kafka, connect(Producer, self._config.kafka, {}), topic)
        else:
            self._creator.create(topic, partitions, needed, optional)
        return self._wait_for(topic, 1)

    def _wait_for(self, topic: str, partitions: int) -> int:
        deadline = time.monotonic() + self._config.kafka.broker_timeout
        while (found := self.partition_counts().get(topic, 0)) < partitions:
            if time.monotonic() > deadline:
                raise BrokerError(f"{topic} was created, but the broker does not list it")
            time.sleep(0.05)
        return found
