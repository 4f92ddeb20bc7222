"""A pipeline's consumer group, as its coordinator describes it.

This asks through aiokafka. librdkafka's admin requests about groups can crash the process when the coordinator moves.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from aiokafka.client import AIOKafkaClient, CoordinationType
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment
from aiokafka.errors import GroupAuthorizationFailedError, GroupIdNotFound, KafkaError, NoError, NonEmptyGroup, for_code
from aiokafka.protocol.admin import DeleteGroupsRequest, DescribeGroupsRequest, ListGroupsRequest

from streambma.config.pipeline import KafkaSpec
from streambma.errors import BrokerError, InputError
from streambma.kafka.security import aiokafka_settings

Result = TypeVar("Result")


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
    return await _ask(spec, name, "Describe", partial(describe, name=name))


async def beginning_with(spec: KafkaSpec, prefix: str) -> list[str]:
    """The names of the groups that begin with this, of those that the user may describe."""

    async def request(client: Any) -> list[str]:
        answers = [await client.send(broker.nodeId, ListGroupsRequest()) for broker in client.cluster.brokers()]
        for answer in answers:
            if (error := for_code(answer.error_code)) is not NoError:
                raise error(prefix)
        return sorted({name for answer in answers for name, *_ in answer.groups if name.startswith(prefix)})

    return await _ask(spec, prefix, "Describe", request)


async def delete(spec: KafkaSpec, name: str) -> None:
    async def request(client: Any) -> None:
        coordinator = await client.coordinator_lookup(CoordinationType.GROUP, name)
        ((_, code),) = (await client.send(coordinator, DeleteGroupsRequest([name]))).results
        if (error := for_code(code)) is NonEmptyGroup:
            raise InputError(f"the group {name} has members; stop them first")
        if error not in (NoError, GroupIdNotFound):
            raise error(name)

    await _ask(spec, name, "Delete", request)


async def _ask(spec: KafkaSpec, name: str, operation: str, request: Callable[[Any], Awaitable[Result]]) -> Result:
    """Make a request about a group, which needs the right to this `operation`, and repeat it through a failover."""
    client = AIOKafkaClient(
        bootstrap_servers=spec.brokers, request_timeout_ms=1000 * spec.request_timeout, **aiokafka_settings(spec)
    )
    deadline = time.monotonic() + spec.broker_timeout
    try:
        while True:
            try:
                await client.bootstrap()
                return await request(client)
            except GroupAuthorizationFailedError:
                raise BrokerError(f"Kafka denies access to the group {name}; grant {operation} on it") from None
            except KafkaError as error:
                if time.monotonic() > deadline:
                    raise BrokerError(f"the coordinator of the group {name} does not answer ({error})") from error
                await asyncio.sleep(0.25)
    finally:
        await client.close()


def _partitions(assignment: bytes) -> frozenset[tuple[str, int]]:
    """The partitions in a member's assignment. During a rebalance it has none."""
    return frozenset(map(tuple, ConsumerProtocolMemberAssignment.decode(assignment).partitions() if assignment else ()))
