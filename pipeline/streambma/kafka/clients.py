"""confluent-kafka clients for a pipeline's broker, with every delivery checked."""

import logging
from contextlib import suppress
from typing import Any, Protocol

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streambma.errors import BrokerError
from streambma.kafka.config import KafkaSpec
from streambma.kafka.security import librdkafka_settings

# Seconds to wait for an answer.
REQUEST_TIMEOUT = 10.0

# librdkafka logs each failed connection attempt; callers report the outcome once instead.
_client_log = logging.getLogger("streambma.librdkafka")
_client_log.setLevel(logging.CRITICAL + 1)


def client_settings(spec: KafkaSpec) -> dict[str, Any]:
    basics = {"bootstrap.servers": spec.brokers, "client.id": "streambma", "logger": _client_log}
    # The default of 10 seconds between attempts would take half of kafka.broker_timeout.
    return basics | {"reconnect.backoff.max.ms": 1000} | librdkafka_settings(spec)


def unreachable(spec: KafkaSpec, error: KafkaException) -> BrokerError:
    return BrokerError(
        f"no answer from Kafka at {spec.brokers} ({error.args[0].str()}); check kafka.brokers and security_protocol"
    )


def silent(spec: KafkaSpec) -> BrokerError:
    return BrokerError(
        f"no answer from Kafka at {spec.brokers} for {spec.broker_timeout:g} seconds; check that it is running"
    )


class Outlet(Protocol):
    def publish(self, topic: str, value: bytes | None, *, key: bytes | None = None, partition: int = 0) -> None: ...


class Publisher:
    """Keeps the order of messages within a partition. Once `flush` returns, all are stored."""

    def __init__(self, spec: KafkaSpec) -> None:
        self._spec = spec
        self._failure: str | None = None
        self._producer = Producer(
            client_settings(spec)
            | {
                "enable.idempotence": True,
                # Fail at a lost message, instead of storing later ones after the gap.
                "enable.gapless.guarantee": True,
                "compression.type": "lz4",
                "delivery.timeout.ms": int(spec.broker_timeout * 1000),
                # The broker applies its own limit after compression.
                "message.max.bytes": 16 << 20,
                "batch.size": 900_000,
                "delivery.report.only.error": True,
                "queue.buffering.max.kbytes": 65536,
                "on_delivery": self._on_delivery,
            }
        )

    def publish(self, topic: str, value: bytes | None, *, key: bytes | None = None, partition: int = 0) -> None:
        while True:
            try:
                self._producer.produce(topic, value, key, partition)
            except BufferError:
                # A fatal error also reaches the delivery reports, which name the topic.
                with suppress(KafkaException):
                    self._producer.poll(0.05)
                self._check()
            except KafkaException as error:
                self.flush()
                raise BrokerError(f"cannot publish to {topic}: {error.args[0].str()}") from error
            else:
                return

    def flush(self) -> None:
        try:
            if self._producer.flush(self._spec.broker_timeout + REQUEST_TIMEOUT / 2):
                raise silent(self._spec)
        except KafkaException as error:
            raise BrokerError(self._failure or f"cannot publish: {error.args[0].str()}") from error
        self._check()

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        if error and not self._failure:
            cause = silent(self._spec) if error.code() == KafkaError._MSG_TIMED_OUT else error.str()
            self._failure = f"cannot publish to {message.topic()}: {cause}"

    def _check(self) -> None:
        if self._failure:
            raise BrokerError(self._failure)
