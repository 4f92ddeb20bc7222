"""The posterior stage: the partitions' partial aggregates to posterior updates and alerts."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from streambma.analysis.analysis import Analysis
from streambma.analysis.combiner import Arrival, Parts
from streambma.config.pipeline import Config
from streambma.data.rows import Rows
from streambma.monitor.alerts.monitor import observe, revise
from streambma.results import Alert, Update, message_id
from streambma.stream.keyless import KeylessRejections, Loss, with_losses
from streambma.stream.stages import warnings
from streambma.stream.stages.base import EncodedUpdate, Internal, Output, Source
from streambma.stream.stages.change_feeds import of_change_feed
from streambma.stream.stages.events import KEYS_A_MESSAGE, Announcement, Notice, Refresh, Release, SeenIds, SeenKeys
from streambma.stream.stages.history import History
from streambma.stream.stages.intake import Intake
from streambma.stream.stages.overall import FeedWatch, announce
from streambma.stream.stages.partials import PartialAggregate, Share, Silence, SourceProgress, owner_of
from streambma.stream.stages.placement import IdIndex
from streambma.stream.stages.state import KeyedModel, Noticed, Overall, PosteriorState
from streambma.stream.state import NO_KEY
from streambma.stream.steps import Step
from streambma.summaries.engine import Engine
from streambma.values.faults import Tally

# The fields that place an update in its pipeline, and those about its own window.
_PLACING = ("pipeline", "key", "late", "repeats", "window_start", "window_end", "positions", "deployment")
_OF_THE_WINDOW = ("observed", "expected", "expected_upper", "filtered")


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
        self.intake = Intake(config, self.engine)
        self.combiner = self.intake.combiner
        # The settings that can change an update without any new row.
        self._settings = message_id(config.model.model_dump_json(), config.kafka.replace_null_with_default)

    def start(self, source: Source, partitions: int) -> PosteriorState:
        own = {
            key: parts for key, parts in self._history.parts().items() if owner_of(key, partitions) == source.partition
        }
        models = {key: KeyedModel(parts=parts) for key, parts in own.items()}
        return PosteriorState.holding_all(models, Overall(settings=self._settings))

    def restore(self, sections: Mapping[str, Any]) -> PosteriorState:
        return PosteriorState.of(sections, self.intake.restored)

    def resume(self, state: PosteriorState, source: Source) -> Step[Output, PosteriorState]:
        if state.overall.settings != self._settings:
            yield Refresh(source.partition)
        return state

    def advance(
        self, state: PosteriorState, source: Source, inputs: Iterable[Internal]
    ) -> Step[Output, PosteriorState]:
        latest, roster, partition = None, state.roster, source.partition
        for event in inputs:
            match event:
                case PartialAggregate():
                    before, (state, arrival) = state, self.intake.absorb(state, event)
                    # Every partition hears of the rows that have no key, and the first publishes their count.
                    if arrival and (event.key or not partition):
                        state, latest = (yield from self._update(state, partition, event, arrival)), event
                    if arrival and not event.key and self.config.window.group_by:
                        state = yield from self._revised(state, partition, _affected_keys(state, before, event))
                case SeenKeys():
                    state, _ = self.intake.absorb(state, event)
                case SeenIds():
                    state = yield from self._placed(state, event)
                case Notice():
                    state = yield from self._noticed(state, partition, event)
                case Release():
                    for key in (key for key in event.keys if key in state.held):
                        yield from (state.held[key], state.current(key))
                    state = state.without_held(event.keys)
                case Announcement():
                    yield from event.alerts
                case Refresh() if event.forced or state.overall.settings != self._settings:
                    state = replace(state, overall=replace(state.overall, settings=self._settings))
                    state = yield from self._revised(state, partition, _keys_with_rows(state))
                case Share() | Silence():
                    state = yield from self._feed.read(state, event)
        if state.roster.refused is not roster.refused:
            yield Notice(warnings.TOO_MANY_KEYS, str(partition), 0, state.roster.refused_rows)
        if partition and latest:
            yield self._feed.share(state, partition, provisional=latest.provisional)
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
        for start in range(0, len(windows), KEYS_A_MESSAGE):
            yield Release(source.partition, tuple(windows[start : start + KEYS_A_MESSAGE]))
        return state

    def correct(
        self, state: PosteriorState, parts: Parts, analysis: Analysis, last: Update
    ) -> Step[Output, PosteriorState]:
        """Put more accurate summaries of the same rows in a key's place, and publish its `last` update anew."""
        key = last.key or NO_KEY
        analysis = with_losses(analysis, key, self._losses(state, key))
        monitor, posterior, alerts = revise(state.models[key].monitor, analysis, last, self.config.alerts)
        state = state.holding(key, replace(state.models[key], parts=parts, monitor=monitor, open={}))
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
        keyless = self._losses(state, key)
        arrival = replace(arrival, after=with_losses(arrival.after, key, keyless), start=start)
        monitor, posterior, alerts = observe(model.monitor, arrival, config.alerts)
        reached = sorted(model.inbox.latest.values(), key=lambda part: (part.topic, part.partition))
        identity: list[object] = [(at.topic, at.partition, at.progress) for at in reached]
        lost = posterior.rejected - model.parts.totals[1] if key else 0, sum(bool(own.untraced) for own in keyless)
        if any(lost):
            identity.append(lost)
        update = replace(
            self._with_warnings(state, key, replace(posterior, key=key or None)),
            id=message_id(config.state_prefix, key or None, identity),
            pipeline=config.name,
            deployment=config.deployment,
            late=sum(part.late for part in reached),
            repeats=sum(part.repeats for part in reached),
            filtered=sum(part.filtered for part in reached),
            window_start=start,
            window_end=None if start is None else start + config.window.width,
            positions=[position for part in reached for position in part.positions],
        )
        return state.holding(key, replace(model, monitor=monitor)), update, alerts

    def _release(self, state: PosteriorState, key: str, update: Update) -> Step[Output, PosteriorState]:
        """An update that has to wait does so in the state, where a restart finds it."""
        model = state.models[key]
        state = state.holding(key, replace(model, inbox=replace(model.inbox, update_id=update.id)))
        if self._encode:
            state = replace(state, held=state.held | {key: self._encode(update)})
        else:
            yield from (update, state.current(key))
            state = state.without_held([key])
        return (yield from self._feed.caveated(state, key, update))

    def _with_warnings(self, state: PosteriorState, key: str, update: Update) -> Update:
        model, keyless = state.models[key], self._keyless_sources(state, key)
        found = [
            *warnings.of_messages(self.config, sources := [*model.inbox.latest.values(), *keyless]),
            *warnings.of_notices(self.config, state.overall.notices, key),
            *warnings.of_levels(model.inbox),
            *of_change_feed(self.config, sources),
            *(warnings.of_key(self.config, update, keyless) if key else ()),
            *warnings.of_ageing(self.engine.ageing, model.inbox.latest, model.parts),
        ]
        return replace(update, caveats=found + update.caveats) if found else update

    def _losses(self, state: PosteriorState, key: str) -> list[KeylessRejections]:
        """The rejected rows that no summary counts. Those of the keys beyond the limit go with the rows of no key."""
        if key or not (refused := state.overall.notices.get(warnings.TOO_MANY_KEYS)):
            return [source.keyless for source in self._keyless_sources(state, key)]
        rows = sum(own.total for own in refused.values())
        tally = Tally({"too_many_levels": {self.config.window.group_by or "": rows}})
        return [KeylessRejections({NO_KEY: Loss(rows, tally)})]

    def _keyless_sources(self, state: PosteriorState, key: str) -> list[SourceProgress]:
        """What each partition last said of the rows that no key's state counts. Some may be this key's."""
        return list(state.models[NO_KEY].inbox.latest.values()) if key and NO_KEY in state.models else []

    def _placed(self, state: PosteriorState, seen: SeenIds) -> Step[Output, PosteriorState]:
        """Check that no other partition has had these ids. After the first that has, there is no more to find out."""
        if warnings.MISPLACED in state.overall.notices:
            return state
        ids, other = state.ids.including(seen, self.config.records.remember)
        if other is None:
            return replace(state, ids=ids)
        notice = Notice(warnings.MISPLACED, " and ".join(sorted([other, seen.source])), 0, 1)
        yield notice
        # This partition does not wait to read its own notice, so that its very next update has the caveat.
        return (yield from self._noticed(replace(state, ids=IdIndex()), 0, notice))

    def _noticed(self, state: PosteriorState, partition: int, notice: Notice) -> Step[Output, PosteriorState]:
        notices = state.overall.notices
        known = notices.get(notice.kind, {}).get(notice.source, Noticed())
        if notice.end <= known.end:
            return state
        noticed = Noticed(known.total + notice.end - max(notice.start, known.end), notice.end)
        notices = notices | {notice.kind: notices.get(notice.kind, {}) | {notice.source: noticed}}
        state = replace(state, overall=replace(state.overall, notices=notices))
        keys = [NO_KEY] if notice.kind == warnings.TOO_MANY_KEYS else _keys_with_rows(state)
        return (yield from self._revised(state, partition, keys))

    def _revised(self, state: PosteriorState, partition: int, keys: Sequence[str]) -> Step[Output, PosteriorState]:
        """Publish these keys' updates again, under new ids, since a key may never have another window."""
        for key in (key for key in keys if key or not partition):
            model = state.models.get(key) or KeyedModel()
            state = state.holding(key, replace(model, inbox=replace(model.inbox, revisions=model.inbox.revisions + 1)))
            analysis = self.combiner(key).analyse(model.parts)
            no_rows = Rows.empty(self.engine.coding, analysis.summary.levels)
            state, update, alerts = self._observed(state, key, Arrival(analysis, no_rows, analysis, True), None)
            update = replace(update, id=message_id(update.id, model.inbox.revisions))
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


def _keys_with_rows(state: PosteriorState) -> list[str]:
    return sorted(key for key, model in state.models.items() if any(model.parts.totals) or model.parts.owned)


def _affected_keys(state: PosteriorState, before: PosteriorState, partial: PartialAggregate) -> list[str]:
    """The keys whose update changes with an aggregate of the rows that no key's state counts."""
    earlier = before.models.get(NO_KEY, KeyedModel()).inbox.latest.get(partial.source)
    was, now = earlier.keyless if earlier else KeylessRejections(), partial.keyless
    warned = partial.warnings != (earlier.warnings if earlier else ())
    return [
        key
        for key in sorted(state.models.keys() - {NO_KEY})
        if state.models[key].parts.sources
        if warned
        or now.keys.get(key) != was.keys.get(key)
        or (now.untraced and not was.untraced and key not in now.keys)
    ]
