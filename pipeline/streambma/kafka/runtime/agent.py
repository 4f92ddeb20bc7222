"""Run a stage over its partitions so that each record counts once, through any crash or rebalance.

A partition's state is stored together with the input position that it reflects. Whoever owns the
partition next loads both, and reads on from there.
"""

import asyncio
import logging
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any, Generic

from faust.types import TP

from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka import checkpoints, metrics, resuming
from streambma.kafka.clients import Outgoing, Publisher
from streambma.kafka.runtime.delivery import AtLeastOnce, Delivery, ExactlyOnce
from streambma.kafka.runtime.internals.app import App, Cursor
from streambma.kafka.runtime.internals.fetches import Fetch
from streambma.kafka.stages.topology import Node
from streambma.kafka.transactions import TransactionFailed
from streambma.results import Alert, message_id
from streambma.stream.stages.base import Source, State
from streambma.stream.stages.events import Notice
from streambma.stream.stages.state import dump_section, load_sections
from streambma.stream.stages.warnings import ROWS_EXPIRED, ROWS_LOST
from streambma.stream.steps import Step, run

log = logging.getLogger(__name__)

# A partition that has not moved for this many seconds is checked: a fetch may have been dropped on its way.
_MISSED_FETCH_AFTER = 2.0
# A leader answers a fetch several times a second, even when it has no record.
_UNHEARD_AFTER = 5.0
# A partition that lags works this many times as long as its checkpoint takes, but saves within so many seconds.
_WORK_A_CHECKPOINT, _LONGEST_DELAY = 20, 60.0
# A worker exits once this many of a partition's transactions have failed, with no checkpoint in between.
_MOST_FAILURES = 10

# Runs a function with its arguments off the event loop.
Compute = Callable[..., Awaitable[Any]]


class PartitionsAdded(Exception):
    """Faust fixes its tables' partitions at the start, so the worker must start again."""


@dataclass
class OwnedPartition(Generic[State]):
    """A partition that this worker owns, with its state and its timers. The times are from `time.monotonic`."""

    place: TP
    state: State
    cursor: Cursor
    delivery: Delivery
    writer: checkpoints.Writer
    saved_at: float = field(default_factory=time.monotonic)
    active_at: float = field(default_factory=time.monotonic)
    paused_at: float = field(default_factory=time.monotonic)
    checked_at: float = field(default_factory=time.monotonic)
    paused: bool = False
    unsaved_since: float | None = None
    end: int = 0
    opened_at: dict[Any, float] = field(default_factory=dict)

    @property
    def lagging(self) -> bool:
        return self.end > self.cursor.position

    def move_to(self, position: int) -> None:
        self.checked_at = time.monotonic()
        self.cursor.position, self.unsaved_since = position, self.unsaved_since or self.checked_at


class Agent(Generic[State]):
    def __init__(
        self,
        app: App,
        config: Config,
        node: Node[State, Any],
        sources: Mapping[str, int],
        publisher: Publisher,
        changelogs: Publisher,
        compute: Compute,
    ) -> None:
        """`sources` are the node's topics, with their numbers of partitions. `publisher` takes its outputs."""
        self.tables = {topic: app.byte_table(config.changelog_topic(topic), count) for topic, count in sources.items()}
        self.owned: dict[TP, OwnedPartition[State]] = {}
        self.progress_at = time.monotonic()
        self._app = app
        self._config = config
        self.node: Node[State, Any] = node
        self._sources = sources
        self._publisher = publisher
        self._changelogs = changelogs
        self._compute = compute
        self._lock = asyncio.Lock()
        self._failures = Counter[TP]()

    async def take_over(self) -> None:
        """Load each assigned partition's state, once the tables have been recovered."""
        async with self._lock:
            assignment = self._app.fetcher.assignment() if self._app.recovered else set()
            for place in sorted(assignment):
                if place.topic not in self.tables or place in self.owned:
                    continue
                if TP(self._config.changelog_topic(place.topic), place.partition) not in assignment:
                    raise PartitionsAdded(place.topic)
                with self._dropping_on_failure(place):
                    self.owned[place] = partition = await self._load(place)
                self._app.fetcher.cursors[place] = partition.cursor
                partition.state = await self._compute(
                    run, self.node.resume(partition.state, Source(*place)), partition.delivery.send
                )
            self.progress_at = time.monotonic()

    async def hand_over(self) -> None:
        """Store every partition's state and let it go. Skipping this would cost only repeated work."""
        async with self._lock:
            owned, self.owned = self.owned, {}
            try:
                for partition in owned.values():
                    with suppress(TransactionFailed):
                        await self._publish_and_commit(partition, at_once=True)
                await self._app.fetcher.commit()
            finally:
                for place in owned:
                    self._app.fetcher.cursors.pop(place, None)

    async def handle(self, fetch: Fetch) -> None:
        place = TP(fetch.topic, fetch.partition)
        async with self._lock:
            partition = self.owned.get(place)
            if partition is None:
                return
            position = partition.cursor.position
            if fetch.start > position:
                await self._fetch_again(place, partition)
            elif fetch.end > position:
                step = None
                if records := fetch.records[bisect_left(fetch.records, position, key=attrgetter("offset")) :]:
                    step = self.node.advance(partition.state, Source(*place), records)
                    partition.paused = False
                await self._publish_and_commit(partition, step, read_to=fetch.end)
                self.progress_at = time.monotonic()
                if records:
                    partition.active_at = self.progress_at

    async def tick(self) -> None:
        """What time alone brings on: windows that close, provisional updates, checkpoints, and missed fetches."""
        async with self._lock:
            for place, partition in self.owned.items():
                await self._close_overdue(place, partition)
                now, stage, step = time.monotonic(), self.node.stage, None
                idle = now - partition.active_at >= stage.idle_after
                # Records may be waiting while the other agent holds up the fetches, or while the inputs are held.
                if idle and not partition.paused and (found := await self._app.fetcher.fetch_state(place)):
                    partition.end = found.end
                    idle = not partition.lagging
                if not partition.paused and (idle or now - partition.paused_at >= stage.pause_every):
                    step = self.node.pause(partition.state, Source(*place), partition.cursor.position)
                    partition.paused, partition.paused_at = idle, now
                await self._publish_and_commit(partition, step or self.node.due(partition.state, Source(*place)))
                if time.monotonic() - partition.checked_at > _MISSED_FETCH_AFTER:
                    partition.checked_at = time.monotonic()
                    found = await self._app.fetcher.fetch_state(place)
                    # A fetch that a deposed leader found out of range starts again from the log's first offset.
                    if found and found.position != partition.cursor.position:
                        await self._fetch_again(place, partition)

    async def behind(self) -> bool:
        """Note where each partition ends, and tell whether one may have records that this agent is free to read."""
        behind = False
        for place, partition in list(self.owned.items()):
            if found := await self._app.fetcher.fetch_state(place):
                partition.end = found.end
            unheard = not found or found.age > _UNHEARD_AFTER
            behind |= place not in self._app.fetcher.held and (unheard or partition.lagging)
        return behind

    def status(self) -> Iterator[metrics.PartitionStatus]:
        for place, partition in list(self.owned.items()):
            now = time.monotonic()
            yield metrics.PartitionStatus(
                *place, max(partition.end - partition.cursor.position, 0), now - (partition.unsaved_since or now)
            )

    async def _close_overdue(self, place: TP, partition: OwnedPartition[State]) -> None:
        """Close the windows that have been open for longer than the stage's `close_after`.

        After a crash the next owner may cut these rows differently. The posterior stage counts each row once
        regardless.
        """
        now, node, known = time.monotonic(), self.node, partition.opened_at
        partition.opened_at = {window: known.get(window, now) for window in node.open_windows(partition.state)}
        if due := [window for window, since in partition.opened_at.items() if now - since >= node.stage.close_after]:
            for window in due:
                del partition.opened_at[window]
            partition.unsaved_since = partition.unsaved_since or now
            step = node.close(partition.state, Source(*place), partition.cursor.position, due)
            await self._publish_and_commit(partition, step, at_once=True)
            self.progress_at = time.monotonic()

    async def _load(self, place: TP) -> OwnedPartition[State]:
        table, stage, setup = self.tables[place.topic], self.node.stage, self.node.setup
        where = f"the state in {table.name}, partition {place.partition},"
        delivery: Delivery = AtLeastOnce(self._publisher, self._changelogs, table.name, place.partition)
        if self._config.kafka.guarantee == "exactly-once":
            delivery = ExactlyOnce(self._config, *place)
        records = await delivery.take_over(dict(table.data.items()))
        try:
            stored = checkpoints.load(records, place.partition, where)
        except BrokerError as error:
            raise resuming.Mismatch(str(error)) from error
        if stored:
            state = stage.restore(load_sections(setup, stored[1], where))
            cursor = Cursor(await self._retained(place, stored[0], delivery), stored[0])
        else:
            state = stage.start(Source(*place), self._sources[place.topic])
            cursor = Cursor((await self._app.fetcher.log_bounds(place))[0], -1)
            committed = await self._app.fetcher.group_offset(place)
            resuming.require_unread(self._config, place, cursor.position, committed, internal=self.node.internal)
            if cursor.position:
                log.warning("%s, partition %d: records before offset %d are gone", *place, cursor.position)
                await self._send(
                    self.node.writer.internal(Notice(ROWS_EXPIRED, str(Source(*place)), 0, cursor.position))
                )
        fields = {"topic": place.topic, "partition": place.partition, "offset": cursor.position}
        log.info("reading %s, partition %d, from offset %d", *place, cursor.position, extra=fields)
        writer = checkpoints.Writer(records, place.partition, delivery.write, partial(dump_section, setup))
        return OwnedPartition(place, state, cursor, delivery, writer)

    async def _fetch_again(self, place: TP, partition: OwnedPartition[State]) -> None:
        position = await self._retained(place, partition.cursor.position, partition.delivery)
        if position > partition.cursor.position:
            partition.move_to(position)
        await self._app.fetcher.rewind(place)

    async def _retained(self, place: TP, position: int, delivery: Delivery) -> int:
        """Where to read on: `position`, unless the records there are gone and the config lets them go."""
        first, end = await self._app.fetcher.log_bounds(place)
        if not (facts := resuming.lost_rows(place, position, first, end, internal=self.node.internal)):
            return position
        alert = _rows_lost(self._config.name, place, position, first)
        message = await self._compute(self.node.writer.outputs.message, alert)
        if self._config.kafka.on_lost_rows == "stop":
            # No checkpoint will follow that this alert could go with.
            await self._send([message])
            raise BrokerError(f"{facts}. {resuming.TO_SKIP}")
        delivery.send(message)
        log.error("%s; going on without them", facts)
        await self._send(self.node.writer.internal(Notice(ROWS_LOST, str(Source(*place)), position, first)))
        metrics.LOST.inc(first - position)
        return first

    async def _send(self, messages: Iterable[Outgoing]) -> None:
        """Publish messages that are no stage's outputs, and wait until the broker has them."""
        await self._compute(list, map(self._publisher.send, messages))
        await asyncio.to_thread(self._publisher.flush)

    async def _publish_and_commit(
        self,
        partition: OwnedPartition[State],
        step: Step[Outgoing, State] | None = None,
        *,
        read_to: int | None = None,
        at_once: bool = False,
    ) -> None:
        """Run a step that takes the partition to the offset `read_to`, and commit when a checkpoint is due."""
        # 1. Publish the step's outputs as they come, and only then let its state and position count.
        if step:
            partition.state = await self._compute(run, step, partition.delivery.send)
        if read_to is not None:
            partition.move_to(read_to)
        position, delivery = partition.cursor.position, partition.delivery
        unsaved = position != partition.cursor.durable or partition.unsaved_since is not None or delivery.waiting
        if not (unsaved and (at_once or self._checkpoint_is_due(partition) or delivery.full)):
            return
        # 2. See that the outputs are stored no later than the state. After a crash the next owner makes them again.
        await delivery.confirm()
        # 3. Store the state and its position, which become visible together or not at all.
        confirmed = delivery.fences or partition.cursor.committed is not None
        await partition.writer.save(position, partition.state.sections(), confirmed=confirmed)
        with self._dropping_on_failure(partition.place):
            await delivery.commit()
        del self._failures[partition.place]
        # 4. Let the group's offset follow, for lag monitors.
        partition.cursor.durable, partition.saved_at, partition.unsaved_since = position, time.monotonic(), None

    @contextmanager
    def _dropping_on_failure(self, place: TP) -> Iterator[None]:
        """After a failed transaction the state in memory may be ahead of the log, and must be loaded again."""
        try:
            yield
        except TransactionFailed as failure:
            self.owned.pop(place, None)
            self._app.fetcher.cursors.pop(place, None)
            self._failures[place] += 1
            if self._failures[place] >= _MOST_FAILURES:
                raise BrokerError(f"{failure}, as have the {_MOST_FAILURES - 1} before it") from failure
            raise

    def _checkpoint_is_due(self, partition: OwnedPartition[State]) -> bool:
        interval = self._config.kafka.checkpoint_interval
        if interval and partition.lagging:
            interval = max(interval, min(_WORK_A_CHECKPOINT * partition.writer.cost, _LONGEST_DELAY))
        return time.monotonic() - partition.saved_at >= interval


def _rows_lost(pipeline: str, place: TP, start: int, end: int) -> Alert:
    return Alert(
        id=message_id(pipeline, "rows_lost", *place, start, end),
        pipeline=pipeline,
        n=0,
        kind="rows_lost",
        severity="critical",
        terms=[],
        message=f"Offsets {start} to {end - 1} of {place.topic}, partition {place.partition}, were deleted unread.",
        evidence={"partition": float(place.partition), "first_offset": float(start), "offsets": float(end - start)},
    )
