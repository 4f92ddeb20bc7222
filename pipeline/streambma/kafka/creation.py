"""Create a topic with as much of what the pipeline wants as the cluster allows."""

import logging
from collections.abc import Mapping
from concurrent.futures import Future

from confluent_kafka import KafkaError
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewPartitions, NewTopic

from streambma.config.pipeline import KafkaSpec
from streambma.errors import BrokerError
from streambma.kafka.clients import Refused, ask

log = logging.getLogger(__name__)

REPLICAS, IN_SYNC = 3, 2
_BROKERS_DEFAULT = -1
_AGAINST_POLICY = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.INVALID_REQUEST)


class Creator:
    def __init__(self, spec: KafkaSpec, admin: AdminClient) -> None:
        self._spec, self._admin = spec, admin
        # A broker that is down is not listed, yet can be given replicas. So only a refusal tells how many there are.
        self._replicas = spec.replicas or REPLICAS

    def create(self, topic: str, partitions: int, needed: Mapping[str, str], optional: Mapping[str, str]) -> None:
        left_out: set[str] = set()
        refusals = []
        while True:
            in_sync = {"min.insync.replicas": str(IN_SYNC)} if self._replicas >= REPLICAS else {}
            extras = {name: value for name, value in {**optional, **in_sync}.items() if name not in left_out}
            try:
                self._request(NewTopic(topic, partitions, self._replicas, config={**needed, **extras}))
                break
            except Refused as refusal:
                named = {name for name in extras if name in refusal.reason}
                may_change = not self._spec.replicas and self._replicas != _BROKERS_DEFAULT
                if refusal.code == KafkaError.TOPIC_ALREADY_EXISTS:  # Another worker got there first.
                    return
                if refusal.code == KafkaError.INVALID_REPLICATION_FACTOR and may_change:
                    self._replicas = self._replicas - 1 or _BROKERS_DEFAULT
                    continue
                if refusal.code not in _AGAINST_POLICY or not (extras or may_change):
                    fix = "; check kafka.replicas" if self._spec.replicas and "eplica" in refusal.reason else ""
                    raise BrokerError(f"cannot create {topic}: {refusal.reason}{fix}") from refusal
                if may_change and not named and ("replica" in refusal.reason.lower() or not extras):
                    refusals.append((f"{self._replicas} replicas", refusal.reason))
                    self._replicas = _BROKERS_DEFAULT
                else:
                    left_out |= named or extras.keys()
                    refusals.append((", ".join(sorted(named or extras)), refusal.reason))
        for what, reason in refusals:
            log.warning("%s was created without %s, which Kafka refused: %s", topic, what, reason)

    def extend(self, topic: str, partitions: int) -> None:
        try:
            self._request(NewPartitions(topic, partitions))
        except Refused as refusal:
            if refusal.code != KafkaError.INVALID_PARTITIONS:  # Another worker got there first.
                raise BrokerError(f"cannot add partitions to {topic}: {refusal.reason}") from refusal

    def _request(self, change: NewTopic | NewPartitions) -> None:
        def send(timeout: float) -> None:
            waits = {"request_timeout": 2 * timeout, "operation_timeout": timeout}
            futures: Mapping[str, Future[None]] = (
                self._admin.create_topics([change], **waits)
                if isinstance(change, NewTopic)
                else self._admin.create_partitions([change], **waits)
            )
            futures[change.topic].result()

        ask(self._spec, self._admin, change.topic, send)
