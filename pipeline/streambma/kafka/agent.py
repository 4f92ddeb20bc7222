"""Run a stage over its partitions so that each record counts once, through any crash or rebalance.

A partition's state is stored together with the input position that it reflects. Whoever owns the
partition next loads both, and reads on from there.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

from faust.types import TP

from streambma.engine import serial
from streambma.errors import BrokerError
from streambma.kafka.checkpoints import Checkpoints
from streambma.kafka.clients import DELIVERY_TIMEOUT, Publisher
from streambma.kafka.config import Config
from streambma.kafka.internals import App, Cursor, Fetch, write_changelog
from streambma.kafka.stages import Stage, State

log = logging.getLogger(__name__)

# An agent that has had no fetch for this many seconds checks that none was dropped on its way.
_MISSED_FETCH_AFTER = 2.0

# Runs a function with its arguments off the event loop.
Compute = Callable[..., Awaitable[Any]]


@dataclass
class Lane(Generic[State]):
    """One owned partition. Times are monotonic."""

    state: State
    cursor: Cursor
    checkpoints: Checkpoints
    saved_at: float
    active_at: float
    paused: bool = False


class Agent(Generic[State]):
    def __init__(
        self,
        app: App,
        config: Config,
        stage: Stage[State],
        sources: Mapping[str, int],
        publisher: Publisher,
        compute: Compute,
    ) -> None:
        """`sources` are the topics to read, with their numbers of partitions."""
        self.tables = {topic: app.byte_table(config.changelog_topic(topic), count) for topic, count in sources.items()}
        self.lanes: dict[TP, Lane[State]] = {}
        self.progress_at = time.monotonic()
        self._app = app
        self._config = config
        self._stage = stage
        self._publisher = publisher
        self._compute = compute
        self._lock = asyncio.Lock()

    async def take_over(self) -> None:
        """Load a lane for each assigned partition, once the tables have been recovered."""
        async with self._lock:
            assignment = self._app.fetcher.assignment()
            for place in sorted(assignment):
                if place.topic not in self.tables or place in self.lanes:
                    continue
                if TP(self._config.changelog_topic(place.topic), place.partition) not in assignment:
                    raise BrokerError(f"{place.topic} has gained partitions; start the worker again to take them in")
                self.lanes[place] = lane = await self._load(place)
                self._app.fetcher.cursors[place] = lane.cursor
            self.progress_at = time.monotonic()

    async def hand_over(self) -> None:
        """Store every lane and let it go. Skipping this would cost only repeated work."""
        async with self._lock:
            lanes, self.lanes = self.lanes, {}
            try:
                for lane in lanes.values():
                    await self._checkpoint(lane)
                await self._app.fetcher.commit()
            finally:
                for place in lanes:
                    del self._app.fetcher.cursors[place]

    async def handle(self, fetch: Fetch) -> None:
        place = TP(fetch.topic, fetch.partition)
        async with self._lock:
            lane = self.lanes.get(place)
            if lane is None:
                return
            position = lane.cursor.position
            if fetch.start > position:
                await self._require_retained(place, position)
                await self._app.fetcher.rewind(place)
            elif fetch.end > position:
                if records := [record for record in fetch.records if record.offset >= position]:
                    lane.state = await self._compute(self._stage.advance, lane.state, *place, records)
                    lane.active_at, lane.paused = time.monotonic(), False
                lane.cursor.position = fetch.end
                self.progress_at = time.monotonic()
                await self._checkpoint_if_due(lane)

    async def tick(self) -> None:
        """The work that time alone brings on: provisional updates, checkpoints, and missed fetches."""
        async with self._lock:
            for place, lane in self.lanes.items():
                if not lane.paused and time.monotonic() - lane.active_at >= self._config.window.idle_seconds:
                    await self._compute(self._stage.pause, lane.state, *place, lane.cursor.position)
                    lane.paused = True
                await self._checkpoint_if_due(lane)
                if time.monotonic() - self.progress_at > _MISSED_FETCH_AFTER:
                    found = await self._app.fetcher.fetch_position(place)
                    if found and found[0] > lane.cursor.position:
                        await self._require_retained(place, lane.cursor.position)
                        await self._app.fetcher.rewind(place)

    async def behind(self) -> bool:
        """Whether a partition has records waiting that this agent is free to read."""
        for place, lane in list(self.lanes.items()):
            found = None if place in self._app.fetcher.held else await self._app.fetcher.fetch_position(place)
            if found and found[1] > lane.cursor.position:
                return True
        return False

    async def _load(self, place: TP) -> Lane[State]:
        table = self.tables[place.topic]
        where = f"the state in {table.name}, partition {place.partition},"
        write = partial(write_changelog, table, place.partition, timeout=DELIVERY_TIMEOUT)
        checkpoints = Checkpoints(dict(table.data.items()), place.partition, write, where)
        if stored := checkpoints.load():
            position, data = stored
            state = self._stage.adopt(serial.load(data, self._stage.state_type, where), where)
            await self._require_retained(place, position)
            cursor = Cursor(position, position)
        elif await self._app.fetcher.group_offset(place):
            raise BrokerError(
                f"{where} is missing, though the group {self._config.name} has read {place.topic} before; "
                "give the config a new name to start afresh"
            )
        else:
            state, position = self._stage.start(), (await self._app.fetcher.log_bounds(place))[0]
            cursor = Cursor(position, 0)
        log.info("reading %s, partition %d, from offset %d", *place, position)
        return Lane(state, cursor, checkpoints, time.monotonic(), time.monotonic())

    async def _require_retained(self, place: TP, position: int) -> None:
        first, end = await self._app.fetcher.log_bounds(place)
        if not first <= position <= end:
            cause = "deleted before they were read" if position < first else "lost, or the topic was made anew"
            raise BrokerError(
                f"{place.topic}, partition {place.partition}, holds offsets {first} to {end}, "
                f"but the state needs {position}: records were {cause}. "
                "Give the config a new name to start afresh from what is left"
            )

    async def _checkpoint_if_due(self, lane: Lane[State]) -> None:
        if time.monotonic() - lane.saved_at >= self._config.kafka.checkpoint_interval:
            await self._checkpoint(lane)

    async def _checkpoint(self, lane: Lane[State]) -> None:
        position = lane.cursor.position
        if position == lane.cursor.durable:
            return
        # 1. The outputs. After a crash here, the next owner publishes them again under the same ids.
        await asyncio.to_thread(self._publisher.flush)
        # 2. The state and its position, which become visible together or not at all.
        await lane.checkpoints.save(position, serial.dump_parts(lane.state))
        # 3. The group's offset follows, for lag monitors.
        lane.cursor.durable, lane.saved_at = position, time.monotonic()
