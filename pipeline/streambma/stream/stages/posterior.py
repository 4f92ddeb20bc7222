"""The posterior stage: the partitions' partial aggregates to posterior updates and alerts."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from streambma.analysis.analysis import Analysis
from streambma.analysis.combiner import Arrival, Combiner, Parts
from streambma.config.pipeline import Config
from streambma.data.rows import Rows
from streambma.monitor.alerts.monitor import observe, revise
from streambma.results import Alert, Position, Update, message_id
from streambma.stream.keyless import KeylessRejections, with_losses
from streambma.stream.stages import warnings
from streambma.stream.stages.base import EncodedUpdate, Internal, Output, Source
from streambma.stream.stages.change_feeds import of_change_feed
from streambma.stream.stages.history import History
from streambma.stream.stages.overall import FeedWatch, announce
from streambma.stream.stages.partials import PartialAggregate, SourceProgress, owner_of
from streambma.stream.stages.state import KeyedModel, PosteriorState
from streambma.stream.state import NO_KEY
from streambma.stream.steps import Step
from streambma.summaries.engine import Engine

# A combiner holds a few merged summaries, so only the busiest keys keep one.
_COMBINERS = 128
# The fields that place an update in its pipeline, and those about its own window.
_PLACING = ("pipeline", "key", "late", "repeats", "window_start", "window_end", "positions")
_OF_THE_WINDOW = ("observed", "expected", "expected_upper")


class PosteriorStage:
    """Each of its sources is a partition of the summaries topic, and owns some of the keys.

    Given `encode`, a key's updates wait in the state for `kafka.update_interval`, and only the last is published.
    """

    pause_every = math.inf

    def __init__(
        self, config: Config, history: History, encode: Callable[[Update], EncodedUpdate] | None = None
    ) -> None:
        self.config, self._history = config, history
        self.engine = Engine(config.model, width=config.window.width)
        self.idle_after = config.alerts.quiet_seconds or math.inf
        self.close_after = config.kafka.update_interval
        self._encode = encode if self.close_after else None
        self._feed = FeedWatch(config, history.owned_totals)
        self.combiner = lru_cache(_COMBINERS)(lambda _: Combiner(self.engine, by_partition=config.learns_by_partition))

    def start(self, source: Source, partitions: int) -> PosteriorState:
        own = {
            key: parts for key, parts in self._history.parts().items() if owner_of(key, partitions) == source.partition
        }
        return PosteriorState.counting({key: KeyedModel(parts=parts) for key, parts in own.items()})

    def restore(self, sections: Mapping[str, Any]) -> PosteriorState:
        return PosteriorState.of(sections)

    def advance(
        self, state: PosteriorState, source: Source, inputs: Iterable[Internal]
    ) -> Step[Output, PosteriorState]:
        latest = None
        for event in inputs:
            if not isinstance(event, PartialAggregate):
                state = yield from self._feed.read(state, event)
                continue
            before, (state, arrival) = state, self.absorb(state, event)
            # Every partition hears of the rows that have no key, and the first publishes their count.
            if arrival and (event.key or not source.partition):
                state, latest = (yield from self._update(state, source.partition, event, arrival)), event
            if arrival and event.keyless.keys:
                state = yield from self._report_losses(state, before, event)
        if source.partition and latest:
            yield self._feed.share(state, source.partition, provisional=latest.provisional)
        return state

    def pause(self, state: PosteriorState, source: Source, position: int) -> Step[Output, PosteriorState]:
        if not source.partition:
            yield from self._feed.silence(state)
        return state

    def open_windows(self, state: PosteriorState) -> list[str]:
        """The keys whose update waits."""
        return list(state.held)

    def close(
        self, state: PosteriorState, source: Source, position: int, windows: Sequence[str]
    ) -> Step[Output, PosteriorState]:
        yield from (state.held[key] for key in windows)
        return state.without_held(windows)

    def absorb(self, state: PosteriorState, partial: PartialAggregate) -> tuple[PosteriorState, Arrival | None]:
        """Take in a partial aggregate without any output. Also returns its window, unless that is no news."""
        model, source = state.models.get(partial.key) or KeyedModel(), partial.source
        timed, memory = bool(self.config.window.close_after), self.engine.ageing.memory
        inbox, news = model.inbox.accept(partial, timed=timed, memory=memory)
        last = model.parts.sources[source].closed if source in model.parts.sources else None
        if not (news and (summary := news.whole_summary(self.engine, last))):
            return state, None
        combiner = self.combiner(partial.key)
        parts, arrival = combiner.receive(model.parts, source, summary, news.rows, provisional=news.provisional)
        return state.holding(partial.key, replace(model, inbox=inbox, parts=parts)), arrival

    def correct(
        self, state: PosteriorState, parts: Parts, analysis: Analysis, last: Update
    ) -> Step[Output, PosteriorState]:
        """Put more accurate summaries of the same rows in a key's place, and publish its `last` update anew."""
        key = last.key or NO_KEY
        analysis = with_losses(analysis, key, (source.keyless for source in self._keyless_sources(state, key)))
        monitor, posterior, alerts = revise(state.models[key].monitor, analysis, last, self.config.alerts)
        state = state.holding(key, replace(state.models[key], parts=parts, monitor=monitor))
        placing = {name: getattr(last, name) for name in (*_PLACING, *_OF_THE_WINDOW)}
        update = self._with_warnings(state, key, replace(posterior, id=message_id(last.id, "corrected"), **placing))
        state = yield from self._release(state, key, update)
        return (yield from self._announce(state, key, alerts, update.id))

    def _update(
        self, state: PosteriorState, partition: int, partial: PartialAggregate, arrival: Arrival
    ) -> Step[Output, PosteriorState]:
        key = partial.key
        state, update, alerts = self._observed(state, key, arrival, partial.start)
        state = yield from self._release(state, key, update)
        state = yield from self._feed.updated(state, partition, update, provisional=partial.provisional)
        return (
            yield from self._announce(state, key, alerts if key or not self.config.window.group_by else [], update.id)
        )

    def _observed(
        self, state: PosteriorState, key: str, arrival: Arrival, start: int | None
    ) -> tuple[PosteriorState, Update, list[Alert]]:
        """A key's update and alerts after a window that began at `start`."""
        config, model = self.config, state.models[key]
        keyless = [source.keyless for source in self._keyless_sources(state, key)]
        arrival = replace(arrival, after=with_losses(arrival.after, key, keyless), start=start)
        monitor, posterior, alerts = observe(model.monitor, arrival, config.alerts)
        reached = sorted(model.inbox.latest.values(), key=lambda part: (part.topic, part.partition))
        identity: list[object] = [(at.topic, at.partition, at.progress) for at in reached]
        lost = posterior.rejected - model.parts.totals[1] if key else 0, sum(bool(own.untraced) for own in keyless)
        if any(lost):
            identity.append(lost)
        update = replace(
            self._with_warnings(state, key, replace(posterior, key=key or None)),
            id=message_id(config.name, key or None, identity),
            pipeline=config.name,
            late=sum(part.late for part in reached),
            repeats=sum(part.repeats for part in reached),
            window_start=start,
            window_end=None if start is None else start + config.window.width,
            positions=[Position(topic=part.topic, partition=part.partition, offset=part.offset) for part in reached],
        )
        return state.holding(key, replace(model, monitor=monitor)), update, alerts

    def _release(self, state: PosteriorState, key: str, update: Update) -> Step[Output, PosteriorState]:
        """An update that has to wait does so in the state, where a restart finds it."""
        if self._encode:
            return replace(state, held=state.held | {key: self._encode(update)})
        yield update
        return state.without_held([key])

    def _with_warnings(self, state: PosteriorState, key: str, update: Update) -> Update:
        model, keyless = state.models[key], self._keyless_sources(state, key)
        found = [
            *warnings.of_messages(self.config, sources := [*model.inbox.latest.values(), *keyless]),
            *of_change_feed(self.config, sources),
            *(warnings.of_key(self.config, update, keyless) if key else ()),
            *warnings.of_ageing(self.engine.ageing, model.inbox.latest, model.parts),
        ]
        return replace(update, caveats=found + update.caveats) if found else update

    def _keyless_sources(self, state: PosteriorState, key: str) -> list[SourceProgress]:
        """What each partition last said of the rows that no key's state counts. Some may be this key's."""
        return list(state.models[NO_KEY].inbox.latest.values()) if key and NO_KEY in state.models else []

    def _report_losses(
        self, state: PosteriorState, before: PosteriorState, partial: PartialAggregate
    ) -> Step[Output, PosteriorState]:
        """A key that has lost rows in another partition says so now, since it may never have a window again."""
        earlier = before.models.get(NO_KEY, KeyedModel()).inbox.latest.get(partial.source)
        was, now = earlier.keyless if earlier else KeylessRejections(), partial.keyless
        for key in sorted(state.models.keys() - {NO_KEY}):
            untraced = now.untraced and not was.untraced and key not in now.keys
            if state.models[key].parts.sources and (untraced or now.keys.get(key) != was.keys.get(key)):
                analysis = self.combiner(key).analyse(state.models[key].parts)
                no_rows = Rows.empty(self.engine.coding, analysis.summary.levels)
                state, update, alerts = self._observed(state, key, Arrival(analysis, no_rows, analysis, True), None)
                state = yield from self._release(state, key, update)
                state = yield from self._announce(state, key, alerts, update.id)
        return state

    def _announce(
        self, state: PosteriorState, key: str, alerts: Sequence[Alert], update_id: str
    ) -> Step[Output, PosteriorState]:
        if not alerts:
            return state
        monitor = yield from announce(state.models[key].monitor, alerts, self.config.name, update_id, key or None)
        return state.holding(key, replace(state.models[key], monitor=monitor))
