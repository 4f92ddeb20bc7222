"""The window agent's stage."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streambma.codecs.base import Block, Record
from streambma.config.model import DEFAULT_WINDOW_ROWS
from streambma.config.pipeline import Config
from streambma.kafka import metrics
from streambma.kafka.batches import BatchReader
from streambma.kafka.clients import Outlet
from streambma.kafka.handoff import Handoff
from streambma.kafka.stages.base import BaseStage
from streambma.kafka.stages.courier import Courier
from streambma.kafka.state import WindowState
from streambma.stream.keys import NO_KEY, Batch, route
from streambma.stream.rebuild import restated
from streambma.stream.records import FORGOTTEN
from streambma.stream.strays import Strays
from streambma.stream.windows import Closed, Feed, OpenWindow, adopted, close_early
from streambma.summaries.core import Engine, Estimate, Stream


class WindowStage(BaseStage):
    """Observations to summaries, for one input partition at a time.

    Given `expansion_points`, each key's estimate from an earlier pass, it reads rows again and hands off nothing.
    """

    def __init__(self, config: Config, outlet: Outlet, expansion_points: Mapping[str, Estimate] | None = None) -> None:
        super().__init__(config, outlet)
        self._guides = expansion_points or {}
        self.engine = Engine(config.model, relay=not self.engine.entry.partitioned, width=config.window.width)
        self.idle_after = config.window.idle_seconds
        self.close_after = config.window.close_after or math.inf
        # A trickle that closes no window must not look like a feed gone quiet.
        self.pause_every = config.alerts.quiet_seconds / 2 or math.inf
        timed = bool(config.window.seconds or self.engine.ageing.by_time or self.engine.ageing.memory)
        self._readers = {topic: BatchReader(config, topic, stamped=timed) for topic in config.kafka.topics}
        self._courier = Courier(config, self.engine, outlet)
        self._shown: dict[tuple[str, int, str], tuple[int, ...]] = {}

    def start(self, topic: str = "", partition: int = 0) -> WindowState:
        stream = self.engine.start()
        if (initial := self._initial) and self._takes_initial(topic, partition):
            # One owner starts from the closed windows itself, so a relay takes the open one alone.
            relayed = Stream(stream.closed, initial.open, initial.rejected - initial.closed.rejected, initial.tally)
            stream = initial if self.engine.entry.partitioned else relayed
        return WindowState({NO_KEY: Feed(stream)})

    def restore(self, sections: Mapping[str, Any]) -> WindowState:
        self._shown.clear()
        state = WindowState.of(sections)
        feeds = {key: adopted(self.engine, self.config.window, feed) for key, feed in state.feeds.items()}
        return replace(state, feeds=feeds)

    def advance(self, state: WindowState, topic: str, partition: int, records: Sequence[Record]) -> WindowState:
        reader, earlier = self._readers[topic], state.feeds
        if found := reader.signs(records, partition, state.signs):
            state = replace(state, signs=state.signs | found)
        for block, sources, batch in reader.batches(records):
            if found := reader.tombstone_sign(block, sources, state.signs):
                state = replace(state, signs=state.signs | found)
            state = self._take(state, topic, partition, sources, block, batch)
        # Rejected rows close no window, yet a flood of them must be seen.
        flood = min(self.config.window.rows, DEFAULT_WINDOW_ROWS)
        for key, feed in state.feeds.items():
            before = earlier.get(key)
            if feed is not before:
                counted, known = feed.stream.closed.rejected, before.stream.rejected if before else 0
                metrics.LATE.inc(feed.late - (before.late if before else 0))
                if (feed.stream.rejected - counted) // flood > max(known - counted, 0) // flood:
                    self._show(state, (topic, partition, records[-1].offset + 1), key)
        self._courier.flush()
        return state

    def pause(self, state: WindowState, topic: str, partition: int, position: int) -> None:
        for key, feed in sorted(state.feeds.items()):
            if feed.stream.pending or feed.repeats or self._takes_initial(topic, partition):
                self._show(state, (topic, partition, position), key)

    def open_windows(self, state: WindowState) -> list[tuple[str, OpenWindow]]:
        """Those that `close_after` applies to."""
        feeds = state.feeds if self.config.window.close_after else {}
        return [(key, window) for key, feed in feeds.items() for window in feed.open_windows]

    def close(
        self, state: WindowState, topic: str, partition: int, position: int, windows: Sequence[tuple[str, OpenWindow]]
    ) -> WindowState:
        state, place = replace(state, feeds=dict(state.feeds)), (topic, partition, position)
        for key, window in sorted(windows):
            mend = partial(restated, self.engine, state.memory, key)
            state.feeds[key], closed = close_early(self.engine, self.config.window, state.feeds[key], window, mend)
            self._hand_off(state, place, key, closed, state.feeds[key].sent)
        for key in dict(windows):
            if state.feeds[key].stream.pending:
                self._show(state, place, key)
        self._courier.flush()
        return state

    def _takes_initial(self, topic: str, partition: int) -> bool:
        return self._initial is not None and (topic, partition) == (self.config.kafka.topics[0], 0)

    def _take(
        self, state: WindowState, topic: str, partition: int, sources: Sequence[Record], block: Block, batch: Batch
    ) -> WindowState:
        started, config = time.perf_counter(), self.config

        def hand_off(key: str, closed: Closed) -> None:
            nonlocal started
            last = sources[closed.last_row]
            sent = None if batch.stamps is None else int(batch.stamps[closed.last_row])
            self._hand_off(state, (topic, partition, last.offset + 1), key, closed, sent)
            metrics.WINDOW_SECONDS.labels("window").observe(time.perf_counter() - started)
            started = time.perf_counter()

        def forgetting(row: int) -> None:
            nonlocal state
            if FORGOTTEN not in state.signs:
                state = replace(state, signs=state.signs | {FORGOTTEN: sources[row].offset})

        routed, rejections = route(
            self.engine, config.window, config.records, state, batch, hand_off, self._guides, forgetting
        )
        for row, reason in rejections.items():
            self.outputs.reject(topic, partition, sources[row], block, row, reason)
        metrics.ROWS.labels(topic).inc(len(sources) - len(rejections))
        metrics.REJECTED.labels(topic).inc(len(rejections))
        return WindowState(routed.feeds, routed.memory, routed.strays, state.signs)

    def _show(self, state: WindowState, place: tuple[str, int, int], key: str) -> None:
        """Hand off the open window, unless that has been done since the key's last row."""
        feed = state.feeds[key]
        stream = feed.stream
        mark = (stream.closed.windows, len(stream.open), stream.rejected, feed.repeats)
        if self._shown.get((*place[:2], key)) != mark:
            self._shown[*place[:2], key] = mark
            summary = restated(self.engine, state.memory, key, self.engine.provisional(stream))
            window = Closed(summary, stream.open, 0, feed.repeats, feed.late, None, feed.open_serials)
            self._hand_off(state, place, key, window, feed.sent, provisional=True)

    def _hand_off(
        self,
        state: WindowState,
        place: tuple[str, int, int],
        key: str,
        window: Closed,
        sent: int | None,
        *,
        provisional: bool = False,
    ) -> None:
        if self._guides:
            return
        summary, rows, serials = window.summary, window.rows, None
        if self.config.window.close_after and not self.engine.entry.partitioned:
            serials = np.arange(summary.count - len(rows), summary.count) if window.serials is None else window.serials
        handoff = replace(
            Handoff(self.setup, *place, key, provisional, summary, rows, window.late, window.start, window.repeats),
            signs=tuple(sorted(sign for sign, offset in state.signs.items() if offset < place[2])),
            strays=Strays() if key else state.strays,
            sent=sent,
            serials=serials,
        )
        self._courier.send(handoff)
