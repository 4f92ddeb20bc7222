"""The alerts about the whole feed, whatever its keys. The posterior stage's first partition raises them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from streambma.config.pipeline import Config
from streambma.monitor.alerts.monitor import Monitor, resumed, watch_rejects, went_quiet
from streambma.monitor.alerts.standing import CRITICAL_CAVEATS, EVENTS, follow
from streambma.results import Alert, Update, message_id
from streambma.stream.stages.base import Output
from streambma.stream.stages.partials import Share, Silence
from streambma.stream.stages.state import PosteriorState
from streambma.stream.state import NO_KEY
from streambma.stream.steps import Step


def identified(alert: Alert, pipeline: str, update_id: str, key: str | None = None) -> Alert:
    """The alert as it is published, with an id that a repeat of it shares."""
    alert_id = message_id(pipeline, update_id, key, alert.kind, alert.terms)
    return replace(alert, id=alert_id, pipeline=pipeline, key=key, update_id=update_id)


def announce(
    monitor: Monitor, alerts: Sequence[Alert], pipeline: str, update_id: str, key: str | None = None
) -> Step[Output, Monitor]:
    """Yield the alerts, and keep track of those that are open."""
    standing = monitor.standing
    for alert in alerts:
        yield identified(replace(alert, time=monitor.time), pipeline, update_id, key)
        standing, _ = follow(standing, alert.kind, alert.severity, alert.terms)
    return replace(monitor, standing=standing) if alerts else monitor


class FeedWatch:
    """What it learns from a timer, or from another partition, it first yields as a message to itself.

    That gives each such event a place in its input, so that reading the input again raises the same alerts.
    """

    def __init__(self, config: Config, initial: tuple[int, int]) -> None:
        """`initial` are the rows, used and rejected, that no source counts."""
        self._config, self._initial = config, initial

    def updated(
        self, state: PosteriorState, partition: int, update: Update, *, provisional: bool
    ) -> Step[Output, PosteriorState]:
        """After an update of one of the partition's own keys."""
        monitor, updates = replace(state.overall.monitor, time=update.time), state.overall.updates + 1
        state = replace(state, overall=replace(state.overall, monitor=monitor, update_id=update.id, updates=updates))
        return state if partition else (yield from self._checked(state, provisional))

    def caveated(self, state: PosteriorState, key: str, update: Update) -> Step[Output, PosteriorState]:
        """Raise one critical alert for each caveat that says the figures are wrong, however many keys have it."""
        overall = state.overall
        # An event has been raised already, by the worker that met it.
        present = {own.kind: own.message for own in update.caveats if own.kind in CRITICAL_CAVEATS - EVENTS}
        new = [kind for kind in present if kind not in overall.alerted]
        gone = [kind for kind, first in overall.alerted.items() if first == key and kind not in present]
        if not (new or gone):
            return state
        alerts = [Alert.of(update.n, kind, "critical", [], present[kind]) for kind in new]
        alerts += [Alert.of(update.n, f"{kind}_cleared", "info", [], f"The caveat {kind} has gone.") for kind in gone]
        monitor = yield from announce(replace(overall.monitor, time=update.time), alerts, self._config.name, update.id)
        alerted = {kind: first for kind, first in overall.alerted.items() if kind not in gone} | dict.fromkeys(new, key)
        return replace(state, overall=replace(overall, monitor=monitor, alerted=alerted))

    def share(self, state: PosteriorState, partition: int, *, provisional: bool) -> Share:
        """Tells the first partition how far another has come."""
        totals = [model.parts.totals for key, model in state.models.items() if key != NO_KEY]
        used, rejected = map(sum, zip(*totals, (0, 0), strict=True))
        overall = state.overall
        return Share(partition, overall.updates, used, rejected, provisional, overall.update_id, overall.monitor.time)

    def silence(self, state: PosteriorState) -> Iterator[Silence]:
        if self._gone_quiet(state)[1]:
            yield Silence(state.overall.update_id)

    def read(self, state: PosteriorState, event: Share | Silence) -> Step[Output, PosteriorState]:
        overall = state.overall
        if isinstance(event, Silence):
            stale = event.update_id != overall.update_id
            return state if stale else (yield from self._announced(state, *self._gone_quiet(state)))
        if event.partition in overall.shares and event.updates <= overall.shares[event.partition].updates:
            return state
        monitor, shares = replace(overall.monitor, time=event.time), overall.shares | {event.partition: event}
        overall = replace(overall, monitor=monitor, update_id=event.update_id, shares=shares)
        return (yield from self._checked(replace(state, overall=overall), event.provisional))

    def _checked(self, state: PosteriorState, provisional: bool) -> Step[Output, PosteriorState]:
        used, rejected = self._totals(state)
        monitor, alerts = resumed(state.overall.monitor, used)
        if self._config.window.group_by:
            monitor, flood = watch_rejects(monitor, used, rejected, self._config.alerts, provisional=provisional)
            alerts = [*alerts, *flood]
        return self._announced(state, monitor, alerts)

    def _announced(self, state: PosteriorState, monitor: Monitor, alerts: list[Alert]) -> Step[Output, PosteriorState]:
        monitor = yield from announce(monitor, alerts, self._config.name, state.overall.update_id)
        return replace(state, overall=replace(state.overall, monitor=monitor))

    def _gone_quiet(self, state: PosteriorState) -> tuple[Monitor, list[Alert]]:
        spec = self._config.alerts
        return went_quiet(state.overall.monitor, self._totals(state)[0], spec.quiet_seconds, spec)

    def _totals(self, state: PosteriorState) -> tuple[int, int]:
        """The rows used and rejected, over all keys."""
        totals = [self._initial, state.totals]
        totals += [(share.used, share.rejected) for share in state.overall.shares.values()]
        return sum(used for used, _ in totals), sum(rejected for _, rejected in totals)
