"""confluent-kafka clients for a pipeline's cluster, with every delivery checked.

They all wait by one rule. A request is repeated through a failover, for up to `stall_timeout`, as long as any
broker answers; after `broker_timeout` with no answer at all, it fails.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from streambma.config.pipeline import KafkaSpec
from streambma.errors import BrokerError, InputError
from streambma.kafka.security import librdkafka_settings

Result = TypeVar("Result")

_PROBE_SECONDS = 2.0
_RETRY_SECONDS = 0.1
# What a client sees while a leader, a coordinator or the controller moves.
_TRANSIENT = {
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError._DESTROY_BROKER,
    KafkaError._RESOLVE,
    KafkaError._TIMED_OUT,
    KafkaError._TIMED_OUT_QUEUE,
    KafkaError._TRANSPORT,
    KafkaError._WAIT_COORD,
    KafkaError.BROKER_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.KAFKA_STORAGE_ERROR,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NETWORK_EXCEPTION,
    KafkaError.NOT_CONTROLLER,
    KafkaError.NOT_COORDINATOR,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.REPLICA_NOT_AVAILABLE,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.UNKNOWN_LEADER_EPOCH,
}

# The settings that all of the pipeline's producers share.
PUBLISHING: dict[str, Any] = {
    "enable.idempotence": True,
    # When a leader fails, there is then another broker at hand to ask for its successor.
    "enable.sparse.connections": False,
    # The broker applies its own limit after compression.
    "message.max.bytes": 16 << 20,
    "batch.size": 900_000,
    "delivery.report.only.error": True,
}

# librdkafka logs each failed connection attempt; callers report the outcome once instead.
_client_log = logging.getLogger("streambma.librdkafka")
_client_log.setLevel(logging.CRITICAL + 1)


class _Spared:
    """Keeps a client alive if Python collects it on the thread where librdkafka fetches OAuth tokens.

    Destroying a client on that thread would abort the process.
    """

    _kept: ClassVar[list["_Spared"]] = []

    def __del__(self) -> None:
        # Python's name for a thread that it did not start.
        if threading.current_thread().name.startswith("Dummy"):
            self._kept.append(self)


def connect(kind: type[Result], spec: KafkaSpec, settings: Mapping[str, Any]) -> Result:
    """A producer, consumer or admin client."""
    wait = round(1000 * spec.request_timeout)
    basics = {
        "bootstrap.servers": spec.brokers,
        "client.id": "streambma",
        "logger": _client_log,
        # Log lines wait in a queue until the client is polled, which not all are.
        "log_level": 0,
        # The default of 10 seconds between attempts would take half of kafka.broker_timeout.
        "reconnect.backoff.max.ms": 1000,
        # A frozen broker keeps its connections open. By default it is given a minute, and its successor five.
        "socket.timeout.ms": wait,
        "socket.connection.setup.timeout.ms": wait,
        "topic.metadata.refresh.interval.ms": 3000,
        "metadata.max.age.ms": 900_000,
    }
    make: Callable[..., Result] = type(kind.__name__, (kind, _Spared), {}) if spec.oauth_token_url else kind
    try:
        return make(basics | dict(settings) | spec.client | librdkafka_settings(spec))
    except KafkaException as error:
        raise InputError(
            f"the Kafka client refuses its settings ({error.args[0].str()}); check kafka.client"
        ) from error


def is_transient(error: KafkaError) -> bool:
    return error.retriable() or error.code() in _TRANSIENT


def require_answer(spec: KafkaSpec, client: Any, topic: str | None, check: Callable[[], None] = lambda: None) -> Any:
    """The metadata of one topic or all, from any broker. `check` may raise the cause of a failed attempt."""
    waited = 0.0
    while waited < spec.broker_timeout:
        started = time.monotonic()
        timeout = min(max(waited, _PROBE_SECONDS), spec.request_timeout, spec.broker_timeout - waited + _RETRY_SECONDS)
        with suppress(KafkaException):
            return client.list_topics(topic, timeout=timeout)
        check()
        time.sleep(_RETRY_SECONDS)
        # Time that this process spent frozen is not blamed on Kafka.
        waited += min(time.monotonic() - started, timeout + _RETRY_SECONDS)
    raise BrokerError(
        f"no answer from Kafka at {spec.brokers} for {spec.broker_timeout:g} seconds; "
        "check that it is running, and kafka.brokers and security_protocol"
    )


class Wait:
    """One wait for a topic's leader, or for whoever else must serve a request about it."""

    def __init__(self, spec: KafkaSpec, client: Any, topic: str) -> None:
        self._spec, self._client, self._topic = spec, client, topic
        self._started = time.monotonic()

    def go_on(self, cause: str = "it has no leader that answers") -> None:
        """Call this after a failed attempt. It refreshes the topic's leaders, or raises if it is time to give up."""
        require_answer(self._spec, self._client, self._topic)
        if time.monotonic() - self._started > self._spec.stall_timeout:
            raise BrokerError(f"Kafka has not served {self._topic} for {self._spec.stall_timeout:g} seconds: {cause}")
        time.sleep(_RETRY_SECONDS)


class Refused(BrokerError):
    """Kafka has answered with an error that will not go away on a retry."""

    def __init__(self, topic: str, error: KafkaError) -> None:
        super().__init__(f"Kafka refused a request about {topic}: {error.str()}")
        self.code, self.reason = error.code(), error.str()


def ask(spec: KafkaSpec, client: Any, topic: str, request: Callable[[float], Result]) -> Result:
    """Make a request about a topic, and retry it while the error is transient. `request` is given its timeout."""
    wait = Wait(spec, client, topic)
    while True:
        try:
            return request(spec.request_timeout)
        except KafkaException as failure:
            if not is_transient(error := failure.args[0]):
                raise Refused(topic, error) from failure
            wait.go_on(error.str())


def watermarks(spec: KafkaSpec, consumer: Consumer, topic: str, partition: int) -> tuple[int, int]:
    """The first offset that the broker still has, and the end of the committed records."""
    place = TopicPartition(topic, partition)
    return ask(spec, consumer, topic, lambda timeout: consumer.get_watermark_offsets(place, timeout))


class Outgoing(NamedTuple):
    """A message that a stage has made, to be published."""

    topic: str
    value: bytes | None
    key: bytes | None
    partition: int = 0


class Publisher:
    """Keeps the order of messages within a partition. Once `flush` returns, all are stored."""

    def __init__(self, spec: KafkaSpec) -> None:
        self._spec = spec
        self._failure: str | None = None
        self._topic: str | None = None
        self._patience = max(spec.stall_timeout, 2 * spec.broker_timeout)
        settings = {
            # Fail at a lost message, instead of storing later ones after the gap.
            "enable.gapless.guarantee": True,
            "compression.type": spec.compression,
            "delivery.timeout.ms": min(int(self._patience * 1000), 2**31 - 1),
            "queue.buffering.max.kbytes": 65536,
            "on_delivery": self._on_delivery,
        }
        self._producer = connect(Producer, spec, PUBLISHING | settings)

    def publish(
        self, topic: str, value: bytes | None, *, key: bytes | None = None, partition: int = 0, headers: Any = None
    ) -> None:
        self._topic = topic
        try:
            self._producer.produce(topic, value, key, partition, headers=headers)
        except BufferError:
            self._drain(len(self._producer) // 2)
            self.publish(topic, value, key=key, partition=partition, headers=headers)
        except KafkaException as error:
            self.flush()
            raise BrokerError(f"cannot publish to {topic}: {error.args[0].str()}") from error

    def send(self, message: Outgoing) -> None:
        self.publish(message.topic, message.value, key=message.key, partition=message.partition)

    def store(self, topic: str, partition: int, records: Mapping[str, bytes | None]) -> None:
        """Write to a changelog, None as a tombstone, and return once the broker has them all."""
        for key, value in records.items():
            self.publish(topic, value, key=key.encode(), partition=partition)
        self.flush()

    def flush(self) -> None:
        self._drain(0)

    def _drain(self, left: int) -> None:
        """Wait until no more than `left` messages are on their way."""
        probed_at = time.monotonic()
        try:
            while self._producer.flush(0.05 if left else _PROBE_SECONDS) > left and not self._failure:
                if time.monotonic() - probed_at >= _PROBE_SECONDS:
                    require_answer(self._spec, self._producer, self._topic)
                    probed_at = time.monotonic()
        except KafkaException as error:
            # A fatal error also reaches the delivery reports, which name the topic.
            raise BrokerError(self._failure or f"cannot publish: {error.args[0].str()}") from error
        if self._failure:
            raise BrokerError(self._failure)

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        if error and not self._failure:
            late = f"it had no leader with enough replicas in sync for {self._patience:g} seconds"
            cause = late if error.code() == KafkaError._MSG_TIMED_OUT else error.str()
            self._failure = f"cannot publish to {message.topic()}: {cause}"
