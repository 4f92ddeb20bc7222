"""What the two agents compute. Each turns its state and a fetch's records into a new state, and publishes.

Given the same state and records they reach the same state, and publish the same closed windows,
rejections and alerts. That is what makes it safe to read records again after a crash.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, repeat
from typing import Any

import numpy as np

from streambma.engine.alerts.monitor import observe, resumed, revise, watch_rejects, went_quiet
from streambma.engine.analysis import Analysis
from streambma.engine.core import Engine, Estimate, Stream
from streambma.engine.keys import NO_KEY, route
from streambma.engine.parts import Arrival, Combiner, Part, Parts
from streambma.engine.spec import DEFAULT_WINDOW_ROWS
from streambma.engine.windows import Closed, Feed
from streambma.kafka import messages, metrics
from streambma.kafka.clients import Outlet
from streambma.kafka.codecs import codec_for
from streambma.kafka.codecs.base import Block, Record
from streambma.kafka.compatibility import Setup, initial_stream
from streambma.kafka.config import Config
from streambma.kafka.handoff import QUIET_KEY, Handoff, quiet_marker, split_key
from streambma.kafka.outputs import Outputs
from streambma.kafka.state import KeyedModel, Overall, PosteriorState, WindowState
from streambma.results import Alert, Position, Update

# A combiner holds a few merged summaries, so only the busiest keys keep one.
_COMBINERS = 128
# The fields that place an update in its pipeline.
_PLACING = ("pipeline", "key", "late", "window_start", "window_end", "positions")


class _Stage:
    def __init__(self, config: Config, outlet: Outlet) -> None:
        self.config = config
        self.engine = Engine(config.model)
        self.setup = Setup.of(config, self.engine)
        self.outputs = Outputs(config, outlet)
        self._outlet = outlet
        self._initial = initial_stream(config)


class WindowStage(_Stage):
    """Observations to summaries, for one input partition at a time.

    Given `guides`, each key's estimate from an earlier pass, it reads rows again and hands off nothing.
    """

    def __init__(self, config: Config, outlet: Outlet, guides: Mapping[str, Estimate] | None = None) -> None:
        super().__init__(config, outlet)
        self._guides = guides or {}
        self.engine = Engine(config.model, relay=not self.engine.entry.partitioned)
        self.idle_after = config.window.idle_seconds
        # A trickle that closes no window must not look like a feed gone quiet.
        self.pause_every = config.alerts.quiet_seconds / 2 or math.inf
        self._codecs = {topic: codec_for(config.kafka, topic, config.label_columns) for topic in config.kafka.topics}
        self._names = config.columns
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
        feeds = WindowState.of(sections).feeds
        return WindowState({key: replace(feed, stream=self.engine.adopt(feed.stream)) for key, feed in feeds.items()})

    def advance(self, state: WindowState, topic: str, partition: int, records: Sequence[Record]) -> WindowState:
        feeds, codec = state.feeds, self._codecs[topic]
        for block in codec.decode(codec.messages(records), self._names):
            feeds = self._take(feeds, topic, partition, records, block)
        # Rejected rows close no window, yet a flood of them must be seen.
        flood = min(self.config.window.rows, DEFAULT_WINDOW_ROWS)
        for key, feed in feeds.items():
            before = state.feeds.get(key)
            if feed is not before:
                counted, known = feed.stream.closed.rejected, before.stream.rejected if before else 0
                metrics.LATE.inc(feed.late - (before.late if before else 0))
                if (feed.stream.rejected - counted) // flood > max(known - counted, 0) // flood:
                    self._show(topic, partition, records[-1].offset + 1, key, feed)
        return WindowState(feeds)

    def pause(self, state: WindowState, topic: str, partition: int, position: int) -> None:
        for key, feed in sorted(state.feeds.items()):
            if feed.stream.pending or self._takes_initial(topic, partition):
                self._show(topic, partition, position, key, feed)

    def _takes_initial(self, topic: str, partition: int) -> bool:
        return self._initial is not None and (topic, partition) == (self.config.kafka.topics[0], 0)

    def _take(
        self, feeds: dict[str, Feed], topic: str, partition: int, records: Sequence[Record], block: Block
    ) -> dict[str, Feed]:
        count = len(block.columns[self._names[0]])
        sources = records[block.first : block.first + (len(block.sizes) or count)]
        if block.sizes:
            sources = list(chain.from_iterable(map(repeat, sources, block.sizes)))
        started = time.perf_counter()

        def hand_off(key: str, closed: Closed) -> None:
            nonlocal started
            place = (topic, partition, sources[closed.last_row].offset + 1)
            self._hand_off(
                Handoff(self.setup, *place, key, False, closed.summary, closed.rows, closed.late, closed.start)
            )
            metrics.WINDOW_SECONDS.labels("window").observe(time.perf_counter() - started)
            started = time.perf_counter()

        stamps = None
        if self.config.window.seconds:
            stamps = np.array([-1 if record.timestamp is None else record.timestamp for record in sources], np.float64)
        feeds, rejections = route(
            self.engine, self.config.window, feeds, block.columns, stamps, block.faults, hand_off, self._guides
        )
        for row, reason in rejections.items():
            self.outputs.reject(topic, partition, sources[row], block, row, reason)
        metrics.ROWS.labels(topic).inc(count - len(rejections))
        metrics.REJECTED.labels(topic).inc(len(rejections))
        return feeds

    def _show(self, topic: str, partition: int, position: int, key: str, feed: Feed) -> None:
        """Hand off the open window, unless that has been done since the key's last row."""
        stream = feed.stream
        mark = (stream.closed.windows, len(stream.open), stream.rejected)
        if self._shown.get((topic, partition, key)) != mark:
            self._shown[topic, partition, key] = mark
            summary = self.engine.provisional(stream)
            self._hand_off(Handoff(self.setup, topic, partition, position, key, True, summary, stream.open, feed.late))

    def _hand_off(self, handoff: Handoff) -> None:
        for piece in [] if self._guides else handoff.pieces():
            self._outlet.publish(self.config.summaries_topic, piece, key=handoff.record_key)


class PosteriorStage(_Stage):
    """Summaries to posterior updates and alerts."""

    pause_every = math.inf

    def __init__(self, config: Config, outlet: Outlet) -> None:
        super().__init__(config, outlet)
        self.idle_after = config.alerts.quiet_seconds or math.inf
        self.combiner = lru_cache(_COMBINERS)(lambda _key: Combiner(self.engine))
        # Each key's last update from this process.
        self.latest: dict[str, Update] = {}

    def start(self, topic: str = "", partition: int = 0) -> PosteriorState:
        if self._initial is None:
            return PosteriorState({})
        closed, source = self._initial.closed, f"{self.config.kafka.topics[0]}/0"
        parts = Parts({source: Part(closed)}) if self.engine.entry.partitioned else Parts(owned=closed)
        return PosteriorState({NO_KEY: KeyedModel(parts=parts)})

    def restore(self, sections: Mapping[str, Any]) -> PosteriorState:
        return PosteriorState.of(sections)

    def advance(self, state: PosteriorState, topic: str, partition: int, records: Sequence[Record]) -> PosteriorState:
        for record in records:
            started = time.perf_counter()
            state, news = self.absorb(state, record)
            if news:
                state = self._update(state, *news)
                metrics.WINDOW_SECONDS.labels("posterior").observe(time.perf_counter() - started)
            elif record.key == QUIET_KEY and record.value == quiet_marker(state.overall.update_id):
                state, alerts = self._gone_quiet(state)
                for alert in alerts:
                    self.outputs.alert(alert, state.overall.update_id)
        return state

    def pause(self, state: PosteriorState, topic: str, partition: int, position: int) -> None:
        """Silence goes through the summaries topic, so that every owner sees it at the same place."""
        if self._gone_quiet(state)[1]:
            self._outlet.publish(topic, quiet_marker(state.overall.update_id), key=QUIET_KEY)

    def absorb(self, state: PosteriorState, record: Record) -> tuple[PosteriorState, tuple[Handoff, Arrival] | None]:
        """Take in a record without publishing. Also returns the window that it completes, if that is new."""
        if record.key == QUIET_KEY:
            return state, None
        place = f"{self.config.summaries_topic}, offset {record.offset},"
        source, key = split_key(record.key, place)
        model, news = state.models.get(key) or KeyedModel(), None
        inbox, handoff = model.inbox.receive(source, record.value or b"", place)
        parts = model.parts
        if handoff:
            self.setup.require(handoff.setup, place)
            parts, arrival = self.combiner(key).receive(
                parts, source, handoff.summary, handoff.rows, provisional=handoff.provisional
            )
            news = handoff, arrival
        return replace(state, models=state.models | {key: replace(model, inbox=inbox, parts=parts)}), news

    def correct(self, state: PosteriorState, parts: Parts, analysis: Analysis, last: Update) -> PosteriorState:
        """Put more accurate summaries of the same rows in a key's place, and publish its `last` update anew."""
        key = last.key or NO_KEY
        monitor, posterior, alerts = revise(state.models[key].monitor, analysis, last, self.config.alerts)
        placing = {name: getattr(last, name) for name in _PLACING}
        update = replace(posterior, id=messages.message_id(last.id, "corrected"), **placing)
        self.outputs.publish("posteriors", update)
        for alert in alerts:
            self.outputs.alert(alert, update.id, last.key)
        self.latest[key] = update
        return replace(state, models=state.models | {key: replace(state.models[key], parts=parts, monitor=monitor)})

    def _update(self, state: PosteriorState, handoff: Handoff, arrival: Arrival) -> PosteriorState:
        config, model, key = self.config, state.models[handoff.key], handoff.key or None
        monitor, posterior, alerts = observe(model.monitor, arrival, config.alerts)
        reached = sorted(model.inbox.latest.values(), key=lambda part: (part.topic, part.partition))
        update_id = messages.message_id(config.name, key, [(at.topic, at.partition, at.progress) for at in reached])
        update = replace(
            posterior,
            id=update_id,
            pipeline=config.name,
            key=key,
            late=sum(part.late for part in reached),
            window_start=handoff.start,
            window_end=None if handoff.start is None else handoff.start + config.window.width,
            positions=[Position(topic=part.topic, partition=part.partition, offset=part.offset) for part in reached],
        )
        self.outputs.publish("posteriors", update)
        self.latest[handoff.key] = update
        used, rejected = self._totals(state)
        overall, general = resumed(state.overall.monitor, used)
        if config.window.group_by:
            overall, flood = watch_rejects(overall, used, rejected, config.alerts, provisional=handoff.provisional)
            general, alerts = [*general, *flood], alerts if key else []
        for alert in general:
            self.outputs.alert(alert, update_id)
        for alert in alerts:
            self.outputs.alert(alert, update_id, key)
        return PosteriorState(
            state.models | {handoff.key: replace(model, monitor=monitor)}, Overall(overall, update_id)
        )

    def _gone_quiet(self, state: PosteriorState) -> tuple[PosteriorState, list[Alert]]:
        spec = self.config.alerts
        monitor, alerts = went_quiet(state.overall.monitor, self._totals(state)[0], spec.quiet_seconds, spec)
        return replace(state, overall=replace(state.overall, monitor=monitor)), alerts

    def _totals(self, state: PosteriorState) -> tuple[int, int]:
        """The rows used and rejected, over all keys."""
        totals = [model.parts.totals for model in state.models.values()]
        if self._initial and not self.engine.entry.partitioned:
            totals.append((self._initial.closed.count, self._initial.closed.rejected))
        return sum(used for used, _ in totals), sum(rejected for _, rejected in totals)
