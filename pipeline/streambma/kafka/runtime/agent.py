"""Run a stage over its partitions so that each record counts once, through any crash or rebalance.

A partition's state is stored together with the input position that it reflects. Whoever owns the
partition next loads both, and reads on from there.
"""

import asyncio
import logging
import time
from bisect import bisect_left
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any, Generic, Protocol, TypeVar

from faust.types import TP

from streambma.codecs.base import Record
from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka import metrics
from streambma.kafka.clients import Publisher
from streambma.kafka.compatibility import Setup
from streambma.kafka.outputs import Outputs
from streambma.kafka.runtime import checkpoints
from streambma.kafka.runtime.internals.app import App, Cursor
from streambma.kafka.runtime.internals.fetches import Fetch
from streambma.kafka.state import PosteriorState, WindowState, dump_section, load_sections

log = logging.getLogger(__name__)

# A partition that has not moved for this many seconds is checked: a fetch may have been dropped on its way.
_MISSED_FETCH_AFTER = 2.0
# A leader answers a fetch several times a second, even when it has no record.
_UNHEARD_AFTER = 5.0
# A partition that lags works this many times as long as its checkpoint takes, but saves within so many seconds.
_WORK_A_CHECKPOINT, _LONGEST_DELAY = 20, 60.0

# Runs a function with its arguments off the event loop.
Compute = Callable[..., Awaitable[Any]]
State = TypeVar("State", WindowState, PosteriorState)


class Stage(Protocol[State]):
    setup: Setup
    outputs: Outputs
    # `pause` is called after this many seconds without a record, and at least this often while they come.
    idle_after: float
    pause_every: float
    # `close` is called for the windows that have been open for this many seconds.
    close_after: float

    def start(self, topic: str, partition: int) -> State: ...

    def restore(self, sections: Mapping[str, Any]) -> State: ...

    def advance(self, state: State, topic: str, partition: int, records: Sequence[Record]) -> State: ...

    def pause(self, state: State, topic: str, partition: int, position: int) -> None: ...

    def open_windows(self, state: State) -> Iterable[Any]: ...

    def close(self, state: State, topic: str, partition: int, position: int, windows: Sequence[Any]) -> State: ...


class PartitionsAdded(Exception):
    """Faust fixes its tables' partitions at the start, so the worker must start again."""


class Mismatch(BrokerError):
    """The state and the log disagree. A frozen worker or a deposed leader is out of date, and makes it seem so."""


@dataclass
class OwnedPartition(Generic[State]):
    """Times are monotonic."""

    state: State
    cursor: Cursor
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
        stage: Stage[State],
        sources: Mapping[str, int],
        publisher: Publisher,
        changelogs: Publisher,
        compute: Compute,
    ) -> None:
        """`sources` are the topics to read, with their numbers of partitions. `publisher` is the stage's."""
        self.tables = {topic: app.byte_table(config.changelog_topic(topic), count) for topic, count in sources.items()}
        self.owned: dict[TP, OwnedPartition[State]] = {}
        self.progress_at = time.monotonic()
        self._app = app
        self._config = config
        self._stage: Stage[State] = stage
        self._publisher = publisher
        self._changelogs = changelogs
        self._compute = compute
        self._lock = asyncio.Lock()

    async def take_over(self) -> None:
        """Load each assigned partition's state, once the tables have been recovered."""
        async with self._lock:
            assignment = self._app.fetcher.assignment() if self._app.recovered else set()
            for place in sorted(assignment):
                if place.topic not in self.tables or place in self.owned:
                    continue
                if TP(self._config.changelog_topic(place.topic), place.partition) not in assignment:
                    raise PartitionsAdded(place.topic)
                self.owned[place] = partition = await self._load(place)
                self._app.fetcher.cursors[place] = partition.cursor
            self.progress_at = time.monotonic()

    async def hand_over(self) -> None:
        """Store every partition's state and let it go. Skipping this would cost only repeated work."""
        async with self._lock:
            owned, self.owned = self.owned, {}
            try:
                for partition in owned.values():
                    await self._checkpoint(partition)
                await self._app.fetcher.commit()
            finally:
                for place in owned:
                    del self._app.fetcher.cursors[place]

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
                if records := fetch.records[bisect_left(fetch.records, position, key=attrgetter("offset")) :]:
                    partition.state = await self._compute(self._stage.advance, partition.state, *place, records)
                    partition.active_at, partition.paused = time.monotonic(), False
                partition.move_to(fetch.end)
                self.progress_at = time.monotonic()
                await self._checkpoint_if_due(partition)

    async def tick(self) -> None:
        """What time alone brings on: windows that close, provisional updates, checkpoints, and missed fetches."""
        async with self._lock:
            for place, partition in self.owned.items():
                await self._close_overdue(place, partition)
                now, stage = time.monotonic(), self._stage
                idle = now - partition.active_at >= stage.idle_after
                # Records may be waiting while the other agent holds up the fetches, or while the inputs are held.
                if idle and not partition.paused and (found := await self._app.fetcher.fetch_state(place)):
                    partition.end = found.end
                    idle = not partition.lagging
                if not partition.paused and (idle or now - partition.paused_at >= stage.pause_every):
                    await self._compute(stage.pause, partition.state, *place, partition.cursor.position)
                    partition.paused, partition.paused_at = idle, now
                await self._checkpoint_if_due(partition)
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
        """The next owner may not cut here again. The posterior agent counts each row once however it is cut."""
        now, stage, known = time.monotonic(), self._stage, partition.opened_at
        partition.opened_at = {window: known.get(window, now) for window in stage.open_windows(partition.state)}
        if due := [window for window, since in partition.opened_at.items() if now - since >= stage.close_after]:
            partition.state = await self._compute(stage.close, partition.state, *place, partition.cursor.position, due)
            for window in due:
                del partition.opened_at[window]
            partition.unsaved_since, self.progress_at = partition.unsaved_since or now, time.monotonic()
            await self._checkpoint(partition)

    async def _load(self, place: TP) -> OwnedPartition[State]:
        table, stage = self.tables[place.topic], self._stage
        where = f"the state in {table.name}, partition {place.partition},"
        records = dict(table.data.items())
        try:
            stored = checkpoints.load(records, place.partition, where)
        except BrokerError as error:
            raise Mismatch(str(error)) from error
        if stored:
            state = stage.restore(load_sections(stage.setup, stored[1], where))
            cursor = Cursor(await self._retained(place, stored[0]), stored[0])
        else:
            state, cursor = stage.start(*place), Cursor((await self._app.fetcher.log_bounds(place))[0], -1)
            trimmed = cursor.position and place.topic == self._config.summaries_topic
            if trimmed or await self._app.fetcher.group_offset(place):
                raise Mismatch(
                    f"{where} is missing, though the group {self._config.name} has read {place.topic} before; "
                    "give the config a new name to start afresh"
                )
            if cursor.position:
                log.warning("%s, partition %d: records before offset %d are gone", *place, cursor.position)
        fields = {"topic": place.topic, "partition": place.partition, "offset": cursor.position}
        log.info("reading %s, partition %d, from offset %d", *place, cursor.position, extra=fields)
        write = checkpoints.publishing(self._changelogs, table.name, place.partition)
        writer = checkpoints.Writer(records, place.partition, write, partial(dump_section, stage.setup))
        return OwnedPartition(state, cursor, writer)

    async def _fetch_again(self, place: TP, partition: OwnedPartition[State]) -> None:
        if (position := await self._retained(place, partition.cursor.position)) > partition.cursor.position:
            partition.move_to(position)
        await self._app.fetcher.rewind(place)

    async def _retained(self, place: TP, position: int) -> int:
        """Where to read on: `position`, unless the records there are gone and the config lets them go."""
        first, end = await self._app.fetcher.log_bounds(place)
        if first <= position <= end:
            return position
        facts = "{}, partition {}, ".format(*place) + f"holds offsets {first} to {end}, but the state needs {position}"
        afresh = "give the config a new name to start afresh from what is left"
        if position < first and place.topic == self._config.summaries_topic:
            raise Mismatch(f"{facts}: summaries were deleted before they were stored; {afresh}")
        if position > end:
            raise Mismatch(f"{facts}: records were lost, or the topic was made anew; {afresh}")
        await self._compute(self._stage.outputs.rows_lost, *place, position, first)
        await asyncio.to_thread(self._publisher.flush)
        facts += ": records were deleted before they were read"
        if self._config.kafka.on_lost_rows == "stop":
            raise BrokerError(f'{facts}. To go on without them set kafka.on_lost_rows = "skip", or {afresh}')
        log.error("%s; going on without them", facts)
        metrics.LOST.inc(first - position)
        return first

    async def _checkpoint_if_due(self, partition: OwnedPartition[State]) -> None:
        interval = self._config.kafka.checkpoint_interval
        if interval and partition.lagging:
            interval = max(interval, min(_WORK_A_CHECKPOINT * partition.writer.cost, _LONGEST_DELAY))
        if time.monotonic() - partition.saved_at >= interval:
            await self._checkpoint(partition)

    async def _checkpoint(self, partition: OwnedPartition[State]) -> None:
        position = partition.cursor.position
        if position == partition.cursor.durable and partition.unsaved_since is None:
            return
        # 1. The outputs. After a crash here, the next owner publishes them again under the same ids.
        await asyncio.to_thread(self._publisher.flush)
        # 2. The state and its position, which become visible together or not at all.
        await partition.writer.save(
            position, partition.state.sections(), confirmed=partition.cursor.committed is not None
        )
        # 3. The group's offset follows, for lag monitors.
        partition.cursor.durable, partition.saved_at, partition.unsaved_since = position, time.monotonic(), None
