"""The alerts about the whole feed, whatever its keys. The first partition of the summaries topic raises them."""

from dataclasses import replace

from streambma.codecs.base import Record
from streambma.config.pipeline import Config
from streambma.kafka.clients import Outlet
from streambma.kafka.handoff import QUIET_KEY, SHARE_KEY, Share, quiet_marker
from streambma.kafka.outputs import Outputs
from streambma.kafka.state import PosteriorState
from streambma.monitor.alerts.monitor import Monitor, resumed, watch_rejects, went_quiet
from streambma.results import Alert
from streambma.state import format as state_format
from streambma.stream.keys import NO_KEY


class FeedWatch:
    """What it learns by a clock, or from another partition, goes through the topic, and so has a place in it."""

    def __init__(self, config: Config, outputs: Outputs, outlet: Outlet, initial: tuple[int, int]) -> None:
        """`initial` are the rows, used and rejected, that no source counts."""
        self._config, self._outputs, self._outlet, self._initial = config, outputs, outlet, initial

    def updated(self, state: PosteriorState, partition: int, update_id: str, *, provisional: bool) -> PosteriorState:
        """After an update of one of the partition's own keys."""
        state = replace(state, overall=replace(state.overall, update_id=update_id, updates=state.overall.updates + 1))
        return state if partition else self._checked(state, provisional)

    def report(self, state: PosteriorState, partition: int, *, provisional: bool) -> None:
        """Tell the first partition how far another has come."""
        totals = [model.parts.totals for key, model in state.models.items() if key != NO_KEY]
        used, rejected = map(sum, zip(*totals, (0, 0), strict=True))
        share = Share(partition, state.overall.updates, used, rejected, provisional, state.overall.update_id)
        self._outlet.publish(self._config.summaries_topic, state_format.dump(share), key=SHARE_KEY)

    def silence(self, state: PosteriorState) -> None:
        if self._gone_quiet(state)[1]:
            self._outlet.publish(self._config.summaries_topic, quiet_marker(state.overall.update_id), key=QUIET_KEY)

    def read(self, state: PosteriorState, record: Record) -> PosteriorState:
        """A record that `report` or `silence` has published."""
        overall = state.overall
        if record.key == SHARE_KEY:
            place = f"{self._config.summaries_topic}, offset {record.offset},"
            share = state_format.load(record.value or b"", Share, place)
            if share.partition in overall.shares and share.updates <= overall.shares[share.partition].updates:
                return state
            overall = replace(overall, update_id=share.update_id, shares=overall.shares | {share.partition: share})
            return self._checked(replace(state, overall=overall), share.provisional)
        if record.value != quiet_marker(overall.update_id):
            return state
        return self._announced(state, *self._gone_quiet(state))

    def _checked(self, state: PosteriorState, provisional: bool) -> PosteriorState:
        used, rejected = self._totals(state)
        monitor, alerts = resumed(state.overall.monitor, used)
        if self._config.window.group_by:
            monitor, flood = watch_rejects(monitor, used, rejected, self._config.alerts, provisional=provisional)
            alerts = [*alerts, *flood]
        return self._announced(state, monitor, alerts)

    def _announced(self, state: PosteriorState, monitor: Monitor, alerts: list[Alert]) -> PosteriorState:
        monitor = self._outputs.announce(monitor, alerts, state.overall.update_id)
        return replace(state, overall=replace(state.overall, monitor=monitor))

    def _gone_quiet(self, state: PosteriorState) -> tuple[Monitor, list[Alert]]:
        spec = self._config.alerts
        return went_quiet(state.overall.monitor, self._totals(state)[0], spec.quiet_seconds, spec)

    def _totals(self, state: PosteriorState) -> tuple[int, int]:
        """The rows used and rejected, over all keys."""
        totals = [self._initial, state.totals]
        totals += [(share.used, share.rejected) for share in state.overall.shares.values()]
        return sum(used for used, _ in totals), sum(rejected for _, rejected in totals)
