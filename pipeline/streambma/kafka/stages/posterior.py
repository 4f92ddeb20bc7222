"""The posterior agent's stage."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from streambma.engine.alerts.monitor import Monitor, observe, resumed, revise, watch_rejects, went_quiet
from streambma.engine.alerts.standing import follow
from streambma.engine.analysis import Analysis
from streambma.engine.keys import NO_KEY
from streambma.engine.parts import Arrival, Combiner, Part, Parts
from streambma.engine.strays import Strays, with_losses
from streambma.kafka import messages, metrics, signs
from streambma.kafka.clients import Outlet
from streambma.kafka.codecs.base import Record
from streambma.kafka.config import Config
from streambma.kafka.handoff import QUIET_KEY, Handoff, SourceProgress, quiet_marker, split_key
from streambma.kafka.stages.base import BaseStage
from streambma.kafka.state import KeyedModel, Overall, PosteriorState
from streambma.results import Alert, Position, Update

# A combiner holds a few merged summaries, so only the busiest keys keep one.
_COMBINERS = 128
# The fields that place an update in its pipeline, and those about its own window.
_PLACING = ("pipeline", "key", "late", "repeats", "window_start", "window_end", "positions")
_OF_THE_WINDOW = ("observed", "expected", "expected_upper")


class PosteriorStage(BaseStage):
    """Summaries to posterior updates and alerts."""

    pause_every = close_after = math.inf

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
            before, (state, news) = state, self.absorb(state, record)
            if news:
                state = self._update(state, *news)
                if news[0].strays.keys:
                    state = self._tell_losses(state, before, news[0])
                metrics.WINDOW_SECONDS.labels("posterior").observe(time.perf_counter() - started)
            elif record.key == QUIET_KEY and record.value == quiet_marker(state.overall.update_id):
                monitor = self._announce(*self._gone_quiet(state), state.overall.update_id)
                state = replace(state, overall=replace(state.overall, monitor=monitor))
        return state

    def pause(self, state: PosteriorState, topic: str, partition: int, position: int) -> None:
        """Silence goes through the summaries topic, so that every owner sees it at the same place."""
        if self._gone_quiet(state)[1]:
            self._outlet.publish(topic, quiet_marker(state.overall.update_id), key=QUIET_KEY)

    def open_windows(self, state: PosteriorState) -> tuple[()]:
        return ()

    def close(
        self, state: PosteriorState, topic: str, partition: int, position: int, windows: Sequence[Any]
    ) -> PosteriorState:
        return state

    def absorb(self, state: PosteriorState, record: Record) -> tuple[PosteriorState, tuple[Handoff, Arrival] | None]:
        """Take in a record without publishing. Also returns the window that it completes, if that is new."""
        if record.key == QUIET_KEY:
            return state, None
        place = f"{self.config.summaries_topic}, offset {record.offset},"
        source, key = split_key(record.key, place)
        model, news = state.models.get(key) or KeyedModel(), None
        timed, memory = bool(self.config.window.close_after), self.engine.ageing.memory
        inbox, handoff = model.inbox.receive(source, record.value or b"", place, timed=timed, memory=memory)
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
        analysis = with_losses(analysis, key, (source.strays for source in self._stray_sources(state, key)))
        monitor, posterior, alerts = revise(state.models[key].monitor, analysis, last, self.config.alerts)
        state = replace(state, models=state.models | {key: replace(state.models[key], parts=parts, monitor=monitor)})
        placing = {name: getattr(last, name) for name in (*_PLACING, *_OF_THE_WINDOW)}
        update = self._with_signs(
            state, key, replace(posterior, id=messages.message_id(last.id, "corrected"), **placing)
        )
        self.outputs.publish("posteriors", update)
        self.latest[key] = update
        return self._announce_own(state, key, alerts, update.id)

    def _update(self, state: PosteriorState, handoff: Handoff, arrival: Arrival) -> PosteriorState:
        config, key = self.config, handoff.key
        state, update, alerts = self._publish(state, key, arrival, handoff.start)
        used, rejected = self._totals(state)
        overall, general = resumed(state.overall.monitor, used)
        if config.window.group_by:
            overall, flood = watch_rejects(overall, used, rejected, config.alerts, provisional=handoff.provisional)
            general = [*general, *flood]
        state = replace(state, overall=Overall(self._announce(overall, general, update.id), update.id))
        return self._announce_own(state, key, alerts if key or not config.window.group_by else [], update.id)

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
        self.outputs.publish("posteriors", update)
        self.latest[key] = update
        return replace(state, models=state.models | {key: replace(model, monitor=monitor)}), update, alerts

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
                state = self._announce_own(state, key, alerts, update.id)
        return state

    def _announce(self, monitor: Monitor, alerts: Sequence[Alert], update_id: str, key: str = NO_KEY) -> Monitor:
        """Publish alerts, and keep track of those that are open."""
        standing = monitor.standing
        for alert in alerts:
            self.outputs.alert(alert, update_id, key or None)
            standing, _ = follow(standing, alert.kind, alert.severity, alert.terms)
        return replace(monitor, standing=standing) if alerts else monitor

    def _announce_own(self, state: PosteriorState, key: str, alerts: Sequence[Alert], update_id: str) -> PosteriorState:
        monitor = self._announce(state.models[key].monitor, alerts, update_id, key)
        return (
            replace(state, models=state.models | {key: replace(state.models[key], monitor=monitor)})
            if alerts
            else state
        )

    def _gone_quiet(self, state: PosteriorState) -> tuple[Monitor, list[Alert]]:
        spec = self.config.alerts
        return went_quiet(state.overall.monitor, self._totals(state)[0], spec.quiet_seconds, spec)

    def _totals(self, state: PosteriorState) -> tuple[int, int]:
        """The rows used and rejected, over all keys."""
        totals = [model.parts.totals for model in state.models.values()]
        if self._initial and not self.engine.entry.partitioned:
            totals.append((self._initial.closed.count, self._initial.closed.rejected))
        return sum(used for used, _ in totals), sum(rejected for _, rejected in totals)
