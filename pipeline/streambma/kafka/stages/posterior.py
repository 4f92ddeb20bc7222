"""The posterior agent's stage."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from streambma.analysis.analysis import Analysis
from streambma.analysis.parts import Arrival, Combiner, Part, Parts
from streambma.codecs.base import Record
from streambma.config.pipeline import Config
from streambma.kafka import messages, metrics, signs
from streambma.kafka.clients import Outlet
from streambma.kafka.handoff import QUIET_KEY, SHARE_KEY, Handoff, SourceProgress, split_key
from streambma.kafka.stages.base import BaseStage
from streambma.kafka.stages.courier import whole_summary
from streambma.kafka.stages.overall import FeedWatch
from streambma.kafka.state import KeyedModel, PosteriorState
from streambma.monitor.alerts.monitor import observe, revise
from streambma.results import Alert, Position, Update
from streambma.stream.keys import NO_KEY
from streambma.stream.strays import Strays, with_losses

# A combiner holds a few merged summaries, so only the busiest keys keep one.
_COMBINERS = 128
# The fields that place an update in its pipeline, and those about its own window.
_PLACING = ("pipeline", "key", "late", "repeats", "window_start", "window_end", "positions")
_OF_THE_WINDOW = ("observed", "expected", "expected_upper")


class PosteriorStage(BaseStage):
    """Summaries to posterior updates and alerts."""

    pause_every = math.inf

    def __init__(self, config: Config, outlet: Outlet) -> None:
        super().__init__(config, outlet)
        self.idle_after = config.alerts.quiet_seconds or math.inf
        self.close_after = config.kafka.update_interval
        owned = self._initial.closed if self._initial and not self.engine.entry.partitioned else None
        self._feed = FeedWatch(config, self.outputs, outlet, (owned.count, owned.rejected) if owned else (0, 0))
        self.combiner = lru_cache(_COMBINERS)(lambda _key: Combiner(self.engine))
        # Each key's last update from this process.
        self.latest: dict[str, Update] = {}

    def start(self, topic: str = "", partition: int = 0) -> PosteriorState:
        if self._initial is None:
            return PosteriorState({})
        closed, source = self._initial.closed, f"{self.config.kafka.topics[0]}/0"
        parts = Parts({source: Part(closed)}) if self.engine.entry.partitioned else Parts(owned=closed)
        return PosteriorState({}).holding(NO_KEY, KeyedModel(parts=parts))

    def restore(self, sections: Mapping[str, Any]) -> PosteriorState:
        return PosteriorState.of(sections)

    def advance(self, state: PosteriorState, topic: str, partition: int, records: Sequence[Record]) -> PosteriorState:
        latest = None
        for record in records:
            started = time.perf_counter()
            before, (state, news) = state, self.absorb(state, record)
            if news:
                # Every partition hears of the rows that have no key, and the first publishes their count.
                if news[0].key or not partition:
                    state, latest = self._update(state, partition, *news), news[0]
                if news[0].strays.keys:
                    state = self._tell_losses(state, before, news[0])
                metrics.WINDOW_SECONDS.labels("posterior").observe(time.perf_counter() - started)
            elif record.key in (QUIET_KEY, SHARE_KEY):
                state = self._feed.read(state, record)
        if partition and latest:
            self._feed.report(state, partition, provisional=latest.provisional)
        return state

    def pause(self, state: PosteriorState, topic: str, partition: int, position: int) -> None:
        if not partition:
            self._feed.silence(state)

    def open_windows(self, state: PosteriorState) -> list[str]:
        """The keys whose update waits."""
        return list(state.held)

    def close(
        self, state: PosteriorState, topic: str, partition: int, position: int, windows: Sequence[str]
    ) -> PosteriorState:
        for key in windows:
            self.outputs.send("posteriors", state.held[key])
        return _without_held(state, windows)

    def absorb(self, state: PosteriorState, record: Record) -> tuple[PosteriorState, tuple[Handoff, Arrival] | None]:
        """Take in a record without publishing. Also returns the window that it completes, if that is new."""
        if record.key in (QUIET_KEY, SHARE_KEY):
            return state, None
        place = f"{self.config.summaries_topic}, offset {record.offset},"
        source, key = split_key(record.key, place)
        model, news = state.models.get(key) or KeyedModel(), None
        timed, memory = bool(self.config.window.close_after), self.engine.ageing.memory
        inbox, handoff = model.inbox.receive(source, record.value or b"", place, timed=timed, memory=memory)
        parts = model.parts
        if handoff:
            self.setup.require(handoff.setup, place)
            last = parts.sources[source].closed if source in parts.sources else self.engine.start().closed
            if not (summary := whole_summary(self.engine, handoff, last)):
                return state, None
            parts, arrival = self.combiner(key).receive(
                parts, source, summary, handoff.rows, provisional=handoff.provisional
            )
            news = handoff, arrival
        return state.holding(key, replace(model, inbox=inbox, parts=parts)), news

    def correct(self, state: PosteriorState, parts: Parts, analysis: Analysis, last: Update) -> PosteriorState:
        """Put more accurate summaries of the same rows in a key's place, and publish its `last` update anew."""
        key = last.key or NO_KEY
        analysis = with_losses(analysis, key, (source.strays for source in self._stray_sources(state, key)))
        monitor, posterior, alerts = revise(state.models[key].monitor, analysis, last, self.config.alerts)
        state = state.holding(key, replace(state.models[key], parts=parts, monitor=monitor))
        placing = {name: getattr(last, name) for name in (*_PLACING, *_OF_THE_WINDOW)}
        update = self._with_signs(
            state, key, replace(posterior, id=messages.message_id(last.id, "corrected"), **placing)
        )
        return self._announce(self._release(state, key, update), key, alerts, update.id)

    def _update(self, state: PosteriorState, partition: int, handoff: Handoff, arrival: Arrival) -> PosteriorState:
        key = handoff.key
        state, update, alerts = self._publish(state, key, arrival, handoff.start)
        state = self._feed.updated(state, partition, update.id, provisional=handoff.provisional)
        return self._announce(state, key, alerts if key or not self.config.window.group_by else [], update.id)

    def _publish(
        self, state: PosteriorState, key: str, arrival: Arrival, start: int | None
    ) -> tuple[PosteriorState, Update, list[Alert]]:
        """A key's update. Its alerts are left to the caller."""
        config, model = self.config, state.models[key]
        strays = self._stray_sources(state, key)
        arrival = replace(arrival, after=with_losses(arrival.after, key, (source.strays for source in strays)))
        monitor, posterior, alerts = observe(model.monitor, arrival, config.alerts)
        reached = sorted(model.inbox.latest.values(), key=lambda part: (part.topic, part.partition))
        identity: list[object] = [(at.topic, at.partition, at.progress) for at in reached]
        lost = posterior.rejected - model.parts.totals[1] if key else 0, sum(bool(at.strays.untraced) for at in strays)
        update = replace(
            self._with_signs(state, key, replace(posterior, key=key or None)),
            id=messages.message_id(config.name, key or None, identity + [lost] * any(lost)),
            pipeline=config.name,
            late=sum(part.late for part in reached),
            repeats=sum(part.repeats for part in reached),
            window_start=start,
            window_end=None if start is None else start + config.window.width,
            positions=[Position(topic=part.topic, partition=part.partition, offset=part.offset) for part in reached],
        )
        state = state.holding(key, replace(model, monitor=monitor))
        return self._release(state, key, update), update, alerts

    def _release(self, state: PosteriorState, key: str, update: Update) -> PosteriorState:
        """An update that has to wait does so in the state, where a restart finds it."""
        self.latest[key], encoded = update, self.outputs.encoded("posteriors", update)
        if self.close_after:
            return replace(state, held=state.held | {key: encoded})
        self.outputs.send("posteriors", encoded)
        return _without_held(state, [key])

    def _with_signs(self, state: PosteriorState, key: str, update: Update) -> Update:
        model, strays = state.models[key], self._stray_sources(state, key)
        found = [
            *signs.of_messages(self.config, [*model.inbox.latest.values(), *strays]),
            *(signs.of_key(self.config, update, strays) if key else ()),
            *signs.of_ageing(self.engine.ageing, model.inbox.latest, model.parts),
        ]
        return replace(update, caveats=found + update.caveats) if found else update

    def _stray_sources(self, state: PosteriorState, key: str) -> list[SourceProgress]:
        return list(state.models[NO_KEY].inbox.latest.values()) if key and NO_KEY in state.models else []

    def _tell_losses(self, state: PosteriorState, before: PosteriorState, handoff: Handoff) -> PosteriorState:
        """A key that has lost rows in another partition says so now, since it may never have a window again."""
        earlier = before.models.get(NO_KEY, KeyedModel()).inbox.latest.get(f"{handoff.topic}/{handoff.partition}")
        was, now = earlier.strays if earlier else Strays(), handoff.strays
        for key in sorted(state.models.keys() - {NO_KEY}):
            untraced = now.untraced and not was.untraced and key not in now.keys
            if state.models[key].parts.sources and (untraced or now.keys.get(key) != was.keys.get(key)):
                analysis = self.combiner(key).analyse(state.models[key].parts)
                arrival = Arrival(analysis, self.engine.start().open, analysis, provisional=True)
                state, update, alerts = self._publish(state, key, arrival, None)
                state = self._announce(state, key, alerts, update.id)
        return state

    def _announce(self, state: PosteriorState, key: str, alerts: Sequence[Alert], update_id: str) -> PosteriorState:
        if not alerts:
            return state
        monitor = self.outputs.announce(state.models[key].monitor, alerts, update_id, key or None)
        return state.holding(key, replace(state.models[key], monitor=monitor))


def _without_held(state: PosteriorState, keys: Sequence[str]) -> PosteriorState:
    gone = set(keys)
    return replace(state, held={key: update for key, update in state.held.items() if key not in gone})
