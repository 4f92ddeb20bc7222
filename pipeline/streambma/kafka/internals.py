"""Every override of Faust's and aiokafka's private parts. Both are pinned to exact versions for its sake.

Faust's defaults cannot count rows exactly: it reads aborted transactions, may drop fetched events
in a rebalance, and commits offsets whether or not the state was stored. Here an agent gets whole
fetches with their bounds, so it can tell a gap; and its table, not the group, says where to resume.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import aiokafka.consumer.fetcher
import faust
from aiokafka.errors import IllegalStateError, KafkaError
from aiokafka.structs import TopicPartition
from faust.transport.drivers import aiokafka as driver
from faust.types import TP
from faust.types.tuples import ConsumerMessage

from streambma.errors import BrokerError

log = logging.getLogger("streambma.kafka")

_FETCH_WAIT_MS = 100


class Fetch(NamedTuple):
    """All the records in offsets [start, end). Transactions and compaction may leave few, or none."""

    topic: str
    partition: int
    start: int
    end: int
    records: list[Any]


@dataclass
class Cursor:
    """A partition's next offset to count, and the one that its last checkpoint reached, or -1.

    `committed` is the last offset that the group accepted from this owner, which proves that it was one.
    """

    position: int
    durable: int
    committed: int | None = None


class _WholeFetch(aiokafka.consumer.fetcher.FetchResult):  # type: ignore[misc]
    def getall(self, max_records: int | None = None) -> list[Any]:
        place = self._topic_partition
        if place.topic.endswith(".changelog"):
            return list(super().getall(max_records))
        if not self.has_more() or not self.check_assignment(place):
            return []
        start = self._assignment.state_value(place).position
        # A batch's own records have all that a stage reads; wrapping each would cost more than decoding it.
        self._partition_records._consumer_record = lambda _, record: record
        records = list(self._partition_records._records_iterator)
        self._update_position()
        self._partition_records: Any = None
        return [Fetch(place.topic, place.partition, start, self._assignment.state_value(place).position, records)]


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        # One request is in flight to a broker at a time, so a long wait on an idle topic delays the rest.
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer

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

    async def fetch_position(self, place: TP) -> tuple[int, int] | None:
        """The next offset to be fetched, and the last known end of the committed records."""

        async def look() -> tuple[int, int] | None:
            subscription = self._client()._subscription.subscription
            state = subscription and subscription.assignment and subscription.assignment.state_value(place)
            return (state.position, state.lso or 0) if state and state.has_valid_position else None

        found: tuple[int, int] | None = await self._thread.call_thread(look)
        return found

    async def log_bounds(self, place: TP) -> tuple[int, int]:
        """The first offset that the broker still has, and the end of the committed records."""
        partition, client = TopicPartition(*place), self._client()
        first = await self._thread.call_thread(client.beginning_offsets, [partition])
        end = await self._thread.call_thread(client.end_offsets, [partition])
        return first[partition], end[partition]

    async def group_offset(self, place: TP) -> int:
        return int(await self._thread.call_thread(self._client().committed, TopicPartition(*place)) or 0)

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


class App(faust.App):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        aiokafka.consumer.fetcher.FetchResult = _WholeFetch
        super().__init__(*args, **kwargs)

    @property
    def fetcher(self) -> Consumer:
        assert isinstance(self.consumer, Consumer)
        return self.consumer

    @property
    def recovered(self) -> bool:
        """Whether the tables have been read for the assignment in force, and not for an earlier one."""
        recovery = cast(Any, self.tables).recovery
        return bool(recovery._generation_id == self.consumer_generation_id)

    @property
    def recovery_progress(self) -> int:
        recovery = cast(Any, self.tables).recovery
        return sum(offset or 0 for offset in recovery.active_offsets.values())

    @property
    def failure(self) -> BaseException | None:
        return self._crash_reason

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


async def write_changelog(table: Any, partition: int, records: Mapping[str, bytes | None], timeout: float) -> None:
    """Faust only logs a failed changelog write; this waits for each, and raises."""
    sends = [table.send_changelog(partition, key, value) for key, value in records.items()]
    try:
        await asyncio.wait_for(asyncio.gather(*sends), timeout)
    except (KafkaError, TimeoutError) as error:
        raise BrokerError(f"cannot write a checkpoint to {table.name}: {error!r}") from error
