"""confluent-kafka clients for a pipeline's broker, with every delivery checked."""

import logging
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streambma.errors import BrokerError
from streambma.kafka.config import KafkaSpec

# Seconds to wait for an answer, and for a message to be stored.
REQUEST_TIMEOUT = 10.0
DELIVERY_TIMEOUT = 60.0

# librdkafka logs each failed connection attempt; callers report the outcome once instead.
_client_log = logging.getLogger("streambma.librdkafka")
_client_log.setLevel(logging.CRITICAL + 1)


def client_settings(spec: KafkaSpec) -> dict[str, Any]:
    return {"bootstrap.servers": spec.brokers, "client.id": "streambma", "logger": _client_log}


def unreachable(spec: KafkaSpec, error: KafkaException) -> BrokerError:
    return BrokerError(f"no answer from Kafka at {spec.brokers} ({error.args[0].str()}); check kafka.brokers")


class Publisher:
    """Keeps the order of messages within a partition. Once `flush` returns, all are stored."""

    def __init__(self, spec: KafkaSpec) -> None:
        self._failure: str | None = None
        self._producer = Producer(
            client_settings(spec)
            | {
                "enable.idempotence": True,
                # Fail at a lost message, instead of storing later ones after the gap.
                "enable.gapless.guarantee": True,
                "compression.type": "zstd",
                "compression.level": 1,
                "delivery.timeout.ms": int(DELIVERY_TIMEOUT * 1000),
                "delivery.report.only.error": True,
                "queue.buffering.max.kbytes": 65536,
                "on_delivery": self._on_delivery,
            }
        )

    def publish(self, topic: str, value: bytes, *, key: bytes | None = None, partition: int = 0) -> None:
        while True:
            try:
                self._producer.produce(topic, value, key, partition)
            except BufferError:
                self._producer.poll(0.05)
                self._check()
            except KafkaException as error:
                raise BrokerError(f"cannot publish to {topic}: {error.args[0].str()}") from error
            else:
                return

    def flush(self) -> None:
        try:
            if self._producer.flush(DELIVERY_TIMEOUT + REQUEST_TIMEOUT):
                raise BrokerError("Kafka did not confirm the published messages in time")
        except KafkaException as error:
            raise BrokerError(self._failure or f"cannot publish: {error.args[0].str()}") from error
        self._check()

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        if error and not self._failure:
            self._failure = f"cannot publish to {message.topic()}: {error.str()}"

    def _check(self) -> None:
        if self._failure:
            raise BrokerError(self._failure)
