"""aiokafka, made to follow a failover.

As it comes it waits 90 seconds on a frozen broker, gives up on errors that a moving leader or coordinator
causes, and keeps a fatal error of its group for a call that Faust never makes.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from aiokafka import client, conn, errors
from aiokafka.consumer import consumer, fetcher, group_coordinator
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.group import JoinGroupRequest, SyncGroupRequest
from aiokafka.protocol.metadata import MetadataRequest

from streambma.kafka.runtime.internals.fetches import Records, WholeFetch

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_RETRY_SECONDS = 0.25
# No failover causes these, and no retry mends them.
_LASTING = (
    errors.GroupAuthorizationFailedError,
    errors.TopicAuthorizationFailedError,
    errors.InconsistentGroupProtocolError,
    errors.InvalidGroupIdError,
    errors.InvalidSessionTimeoutError,
    errors.IncompatibleBrokerVersion,
)


def install(request_timeout: float) -> None:
    """aiokafka names its classes where it builds them, so they are replaced for the whole process."""
    _Connection.answer_within = request_timeout
    conn.AIOKafkaConnection = _Connection
    consumer.AIOKafkaClient, consumer.GroupCoordinator = _Client, _Coordinator
    fetcher.FetchResult, fetcher.PartitionRecords = WholeFetch, Records
    # By default, asking about an input that has been deleted would create it again.
    client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)


async def retried(request: Callable[[], Awaitable[Result]]) -> Result:
    """Repeat a request until it succeeds. The worker's watchdog ends a wait that lasts too long."""
    while True:
        try:
            return await request()
        except _LASTING:
            raise
        except errors.KafkaError as error:
            log.info("trying again after %r", error)
            await asyncio.sleep(_RETRY_SECONDS)


class _Connection(conn.AIOKafkaConnection):  # type: ignore[misc]
    answer_within: float

    async def connect(self) -> Any:
        return await asyncio.wait_for(super().connect(), self.answer_within)

    def send(self, request: Any, expect_response: bool = True) -> Any:
        answer = super().send(request, expect_response)
        # A join waits for the other members, and a fetch may be large. They end when their broker is dropped.
        slow = isinstance(request, FetchRequest | JoinGroupRequest | SyncGroupRequest)
        return answer if slow else asyncio.wait_for(answer, self.answer_within)


class _Client(client.AIOKafkaClient):  # type: ignore[misc]
    async def bootstrap(self) -> None:
        await retried(super().bootstrap)

    async def send(self, node_id: Any, request: Any, *, group: Any = client.ConnectionGroup.DEFAULT) -> Any:
        """aiokafka would close whichever connection stands in the place of the one that timed out."""
        if (connection := await self._get_conn(node_id, group=group)) is None:
            raise errors.NodeNotReadyError(f"no connection to broker {node_id}")
        try:
            return await connection.send(request)
        except TimeoutError as error:
            connection.close(reason=conn.CloseReason.CONNECTION_TIMEOUT)
            raise errors.RequestTimedOutError from error

    async def _metadata_update(self, cluster_metadata: Any, topics: Any) -> bool:
        updated = bool(await super()._metadata_update(cluster_metadata, topics))
        listed = {broker.nodeId for broker in self.cluster.brokers()}
        for (node_id, _), connection in list(self._conns.items()):
            # The cluster has fenced this broker. Frozen, it would never answer; cut off, it would answer wrongly.
            if node_id not in listed and node_id != "bootstrap":
                connection.close(reason=conn.CloseReason.SHUTDOWN)
        if not updated and not any(connection.connected() for connection in self._conns.values()):
            # The brokers that were listed last may be gone for good, while others have come back.
            with suppress(errors.KafkaError):
                await super().bootstrap()
        return updated


class _Coordinator(group_coordinator.GroupCoordinator):  # type: ignore[misc]
    refusal: Exception | None = None

    async def _push_error_to_user(self, error: Exception) -> None:
        if isinstance(error, _LASTING):
            self.refusal = error
            await asyncio.wait([self._closing])
            return
        log.info("joining the group again after %r", error)
        self.coordinator_dead()
        self.request_rejoin()
        await asyncio.sleep(_RETRY_SECONDS)
