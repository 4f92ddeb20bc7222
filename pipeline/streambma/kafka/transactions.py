"""Kafka transactions, with one transactional id for each partition that a stage reads.

Taking an id fences whoever had it: that producer's open transaction is aborted, and it can commit no other.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException, Producer

from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka.clients import PUBLISHING, Outgoing, connect, require_answer

# Kafka aborts a transaction that is open for longer. One is open only while its messages are on their way.
_TIMEOUT_SECONDS = 60
# No new attempt would get past these.
_REMEDIES = {
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "grant Write on the transactional ids that begin with {name}.",
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "grant Write on the transactional ids that begin with {name}.",
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "grant Write on the topics that begin with {name}.",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: f"the brokers' transaction.max.timeout.ms must allow {_TIMEOUT_SECONDS} s",
    KafkaError.MSG_SIZE_TOO_LARGE: "raise the topic's max.message.bytes",
    KafkaError._UNSUPPORTED_FEATURE: 'this cluster has no transactions, so set kafka.guarantee = "at-least-once"',
}


class TransactionFailed(BrokerError):
    """The producer has been fenced, or has timed out. Only the log can tell whether its last transaction counts."""


class TransactionalPublisher:
    def __init__(self, config: Config, topic: str, partition: int) -> None:
        """Returns once every earlier transaction for this partition of `topic` has been committed or aborted."""
        self._config, self._topic = config, topic
        self._id = f"{config.name}.{topic}.{partition}"
        settings = {
            "transactional.id": self._id,
            "transaction.timeout.ms": 1000 * _TIMEOUT_SECONDS,
            "compression.type": config.kafka.compression,
            # Kafka refuses a transaction until it has finished the last, and the default pause is 100 ms.
            "retry.backoff.ms": 10,
            # No limit: the messages are all in memory already.
            "queue.buffering.max.messages": 0,
            "queue.buffering.max.kbytes": 2**31 - 1,
        }
        self._producer = connect(Producer, config.kafka, PUBLISHING | settings)
        self._complete(self._producer.init_transactions)

    def commit(self, messages: Iterable[Outgoing]) -> None:
        """Publish all of these, or none. After an error, this object is of no more use."""
        try:
            self._producer.begin_transaction()
            for message in messages:
                self._producer.produce(message.topic, message.value, message.key, message.partition)
        except KafkaException as failure:
            raise self._explained(failure.args[0]) from failure
        self._complete(self._producer.commit_transaction)

    def _complete(self, request: Callable[[float], object]) -> None:
        """Make a request of the transaction coordinator, and repeat it through a failover."""
        kafka, started = self._config.kafka, time.monotonic()
        while True:
            try:
                request(kafka.request_timeout)
                return
            except KafkaException as failure:
                if not (error := failure.args[0]).retriable() or time.monotonic() - started > kafka.stall_timeout:
                    raise self._explained(error) from failure
            require_answer(kafka, self._producer, self._topic)

    def _explained(self, error: KafkaError) -> BrokerError:
        if error.txn_requires_abort():
            # Until it is aborted, it holds up every reader of the partitions that it wrote to.
            with suppress(KafkaException):
                self._producer.abort_transaction(self._config.kafka.request_timeout)
        if remedy := _REMEDIES.get(error.code()):
            advice = remedy.format(name=self._config.name)
            return BrokerError(f"Kafka refuses the transactions of {self._id} ({error.str()}); {advice}")
        return TransactionFailed(f"a transaction of {self._id} has failed ({error.str()})")
