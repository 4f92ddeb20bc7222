"""A pipeline's consumer group, as its coordinator describes it.

This asks through aiokafka. librdkafka's admin requests about groups can crash the process when the coordinator moves.
"""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aiokafka.client import AIOKafkaClient, CoordinationType
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment
from aiokafka.errors import GroupAuthorizationFailedError, GroupIdNotFound, KafkaError, NoError, for_code
from aiokafka.protocol.admin import DescribeGroupsRequest

from streambma.config.pipeline import KafkaSpec
from streambma.errors import BrokerError, InputError
from streambma.kafka.security import aiokafka_settings


@dataclass(frozen=True)
class Member:
    id: str
    host: str
    partitions: frozenset[tuple[str, int]]


@dataclass(frozen=True)
class Group:
    """`state` is Kafka's word, such as Stable, PreparingRebalance or Empty."""

    state: str
    members: tuple[Member, ...]

    @property
    def stable(self) -> bool:
        return self.state == "Stable"

    def holder(self, topic: str, partition: int) -> Member | None:
        return next((member for member in self.members if (topic, partition) in member.partitions), None)

    def unheld(self, counts: Mapping[str, int]) -> list[tuple[str, int]]:
        """The partitions of these topics that no member has been given."""
        held = frozenset[tuple[str, int]]().union(*(member.partitions for member in self.members))
        return [(topic, at) for topic, count in counts.items() for at in range(count) if (topic, at) not in held]


async def describe(client: Any, name: str) -> Group:
    """`client` is an AIOKafkaClient. Raises its errors."""
    coordinator = await client.coordinator_lookup(CoordinationType.GROUP, name)
    ((code, _, state, kind, _, members, *_),) = (await client.send(coordinator, DescribeGroupsRequest([name]))).groups
    if (error := for_code(code)) not in (NoError, GroupIdNotFound):
        raise error(name)
    if members and kind != "consumer":
        raise InputError(f"another application uses the group {name}; give the config a new name")
    found = (Member(own, host.lstrip("/"), _partitions(assignment)) for own, _, host, _, assignment in members)
    return Group(state, tuple(sorted(found, key=lambda member: member.id)))


async def look_at(spec: KafkaSpec, name: str) -> Group:
    """Describe a consumer group from outside it, with a client of its own."""
    client = AIOKafkaClient(
        bootstrap_servers=spec.brokers, request_timeout_ms=1000 * spec.request_timeout, **aiokafka_settings(spec)
    )
    deadline = time.monotonic() + spec.broker_timeout
    try:
        while True:
            try:
                await client.bootstrap()
                return await describe(client, name)
            except GroupAuthorizationFailedError:
                raise BrokerError(f"Kafka denies access to the group {name}; grant Describe on it") from None
            except KafkaError as error:
                if time.monotonic() > deadline:
                    raise BrokerError(f"the coordinator of the group {name} does not answer ({error})") from error
                await asyncio.sleep(0.25)
    finally:
        await client.close()


def _partitions(assignment: bytes) -> frozenset[tuple[str, int]]:
    """The partitions in a member's assignment. During a rebalance it has none."""
    return frozenset(map(tuple, ConsumerProtocolMemberAssignment.decode(assignment).partitions() if assignment else ()))
