"""Faust, made to count rows exactly.

Faust's defaults cannot count rows exactly: it reads aborted transactions, may drop fetched events
in a rebalance, and commits offsets whether or not the state was stored. Here an agent gets whole
fetches with their bounds, so it can tell a gap; and its table, not the group, says where to resume.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import faust
from aiokafka.errors import IllegalStateError, KafkaError
from aiokafka.structs import TopicPartition
from faust.app.base import BootStrategy
from faust.transport.drivers import aiokafka as driver
from faust.types import TP
from faust.types.tuples import ConsumerMessage
from mode.utils.futures import maybe_async

from streambma.kafka.group import Group, describe
from streambma.kafka.runtime.internals.client import install, retried
from streambma.kafka.runtime.internals.fetches import Fetch

log = logging.getLogger("streambma.kafka")

_FETCH_WAIT_MS = 100


class FetchState(NamedTuple):
    """The next offset to be fetched, the last known end of the committed records, and that news' age in seconds."""

    position: int
    end: int
    age: float


@dataclass
class Cursor:
    """A partition's next offset to count, and the one that its last checkpoint reached, or -1.

    `committed` is the last offset that the group accepted from this owner, which proves that it was one.
    """

    position: int
    durable: int
    committed: int | None = None


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        # One request is in flight to a broker at a time, so a long wait on an idle topic delays the rest.
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        for name, value in cast("App", self.app).client_settings.items():
            setattr(consumer if hasattr(consumer, f"_{name}") else consumer._client, f"_{name}", value)
        return consumer

    async def call_thread(self, fun: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run each call in a task of its own.

        The `mode` library runs two at a time and cancels none, so two that wait for a lost broker would hold up all.
        """

        async def call() -> Any:
            return await maybe_async(fun(*args, **kwargs))

        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(call(), self.thread_loop))

    def on_crash(self, msg: str, *fmt: Any, **kwargs: Any) -> None:
        """Mode would print a traceback, as when a stop cancels a failing fetch. The worker reports real causes."""
        logging.getLogger(__name__).error(msg.format(*fmt), exc_info=True)

    async def _commit(self, offsets: Mapping[TP, int]) -> bool:
        """Nothing resumes from the group's offsets, so a failed commit need not stop the worker."""
        cursors = cast("Consumer", self.consumer).cursors.copy()
        try:
            await self._ensure_consumer().commit({TopicPartition(*place): offset for place, offset in offsets.items()})
        except KafkaError as error:
            log.debug("offset commit failed: %r", error)
            return False
        for place in offsets.keys() & cursors.keys():
            cursors[place].committed = offsets[place]
        return True


class Consumer(driver.Consumer):
    """`cursors` holds the partitions that agents own now. Those in `held` are not fetched."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.cursors: dict[TP, Cursor] = {}
        self.held: set[TP] = set()

    async def rewind(self, place: TP) -> None:
        """Fetch from the cursor again."""

        async def seek() -> None:
            if cursor := self.cursors.get(place):
                self._client().seek(TopicPartition(*place), cursor.position)

        try:
            await self._thread.call_thread(seek)
        except IllegalStateError:
            log.debug("%s was revoked before the seek", place)

    async def fetch_state(self, place: TP) -> FetchState | None:
        async def look() -> FetchState | None:
            subscription = self._client()._subscription.subscription
            state = subscription and subscription.assignment and subscription.assignment.state_value(place)
            if not state or not state.has_valid_position:
                return None
            return FetchState(state.position, state.lso or 0, time.time() - (state.timestamp or 0) / 1000)

        found: FetchState | None = await self._thread.call_thread(look)
        return found

    async def log_bounds(self, place: TP) -> tuple[int, int]:
        """The first offset that the broker still has, and the end of the committed records."""
        return (await self.earliest_offsets(place))[place], (await self.highwaters(place))[place]

    async def earliest_offsets(self, *partitions: TP) -> Mapping[TP, int]:
        return await retried(partial(super().earliest_offsets, *partitions))

    async def highwaters(self, *partitions: TP) -> Mapping[TP, int]:
        return await retried(partial(super().highwaters, *partitions))

    async def group_offset(self, place: TP) -> int:
        ask = partial(self._thread.call_thread, self._client().committed, TopicPartition(*place))
        return int(await retried(ask) or 0)

    async def rejoin(self) -> None:
        """Have the group assign its partitions anew, in the light of fresh metadata."""
        await self._thread.call_thread(self._client()._client.force_metadata_update)
        await self._thread.call_thread(self._client()._coordinator.request_rejoin)

    async def group(self) -> Group:
        found: Group = await self._thread.call_thread(describe, self._client()._client, self.app.conf.id)
        return found

    @property
    def failure(self) -> BaseException | None:
        """What has stopped the client's work in the background, which Faust would not notice."""
        client = self._thread._consumer
        if client is None or client._coordinator is None or client._closed:
            return None
        tasks = client._coordinator._coordination_task, client._fetcher._fetch_task
        failures = (task.exception() for task in tasks if task.done() and not task.cancelled())
        return client._coordinator.refusal or next(filter(None, failures), None)

    def _client(self) -> Any:
        return self._thread._ensure_consumer()

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        wanted = (active_partitions or set()) - self.held
        if not wanted:  # aiokafka would take an empty set for all partitions
            await asyncio.sleep(_FETCH_WAIT_MS / 1000)
            return {}
        return await super()._getmany(wanted, min(timeout, 0.25))

    async def getmany(self, timeout: float) -> AsyncIterator[tuple[TP, Any]]:
        async for place, message in super().getmany(timeout):
            if isinstance(message.value, Fetch):
                # Faust would drop a fetch that follows a rewind, as already seen.
                self._read_offset.pop(place, None)
            yield place, message

    def _to_message(self, tp: TP, record: Any) -> ConsumerMessage:
        if not isinstance(record, Fetch):
            return super()._to_message(tp, record)
        value: Any = record
        generation = self.app.consumer_generation_id
        return ConsumerMessage(*tp, record.start, 0.0, 0, None, None, value, None, 0, 0, tp, generation_id=generation)

    async def perform_seek(self) -> None:
        for place in list(self.cursors):
            await self.rewind(place)

    def _filter_tps_with_pending_acks(self, topics: Any = None) -> Iterator[TP]:
        return iter(list(self.cursors))

    def _new_offset(self, tp: TP) -> int | None:
        cursor = self.cursors.get(tp)
        return cursor.durable if cursor and cursor.durable > 0 else None

    def _should_commit(self, tp: TP, offset: int) -> bool:
        cursor = self.cursors.get(tp)
        return cursor is not None and cursor.committed != offset

    def on_buffer_full(self, tp: TP) -> None:
        """A full queue blocks the fetcher. Faust would pause the partition too, and may never resume it."""

    def on_buffer_drop(self, tp: TP) -> None:
        """Nothing was paused."""

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust's check relies on acks. The worker's watchdog stands in for it."""


class _Transport(driver.Transport):
    Consumer = Consumer


class _FetchSchema(faust.Schema):  # type: ignore[type-arg]
    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


class _WithoutProducer(BootStrategy):
    """Checkpoints go through the pipeline's own publisher. Faust's may reorder them in a failover."""

    enable_kafka_producer = False


class App(faust.App):
    BootStrategy = _WithoutProducer

    def __init__(self, name: str, request_timeout: float, client_settings: Mapping[str, Any], **settings: Any) -> None:
        """`client_settings` are arguments of aiokafka's consumer. Faust has a setting for only some."""
        install(request_timeout)
        self.client_settings = client_settings
        self._assigned = False
        super().__init__(name, **settings)

    def on_rebalance_start(self) -> None:
        self._assigned = False
        super().on_rebalance_start()

    async def _on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        await super()._on_partitions_assigned(assigned, generation_id)
        self._assigned = True

    @property
    def fetcher(self) -> Consumer:
        assert isinstance(self.consumer, Consumer)
        return self.consumer

    @property
    def recovered(self) -> bool:
        """Whether the tables have been read for the assignment in force, and not for an earlier one."""
        recovery = cast(Any, self.tables).recovery
        current = self._assigned and recovery._generation_id == self.consumer_generation_id
        return bool(current and not recovery.signal_recovery_start.is_set())

    def forget_tables(self) -> None:
        """Between assignments: the next recovery reads each changelog from its start."""
        offsets = cast(Any, self.tables).recovery.active_offsets
        for place in offsets:
            offsets[place] = None
        for table in self.tables.values():
            cast(Any, table).data.clear()

    @property
    def recovery_progress(self) -> int:
        recovery = cast(Any, self.tables).recovery
        return sum(offset or 0 for offset in recovery.active_offsets.values())

    @property
    def failure(self) -> BaseException | None:
        return self._crash_reason or self.fetcher.failure

    def fetches(self, *topics: str) -> Any:
        """A channel whose events are `Fetch` values."""
        return self.topic(*topics, schema=_FetchSchema(key_serializer="raw", value_serializer="raw"), acks=False)

    def byte_table(self, changelog: str, partitions: int) -> Any:
        types: dict[str, Any] = {"key_type": str, "value_type": bytes, "partitions": partitions}
        topic = self.topic(
            changelog, key_serializer="raw", value_serializer="raw", acks=False, allow_empty=True, **types
        )
        table: Any = self.Table(changelog, changelog_topic=topic, recovery_buffer_size=2, **types)
        table.key_serializer = table.value_serializer = "raw"
        return table

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self, loop=self.loop)
