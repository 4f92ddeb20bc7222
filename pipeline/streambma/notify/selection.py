"""Choose the alerts that are worth posting, and match each end with the alert that it ends."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streambma.monitor.alerts.standing import WITHOUT_END, OpenAlert, ended_by, follow

# An alert as it was read from the topic, with the fields of schemas/alert.avsc.
AlertRecord = dict[str, Any]

_RANKS = {"info": 0, "warning": 1, "critical": 2}


@dataclass(frozen=True)
class Notice:
    """An alert to post, with what is known about the alerts before and after it."""

    alert: AlertRecord
    # Whether it stays open until a later alert ends it.
    lasting: bool = False
    # The earlier alerts that this one ends.
    ends: Sequence[AlertRecord] = ()
    # The later alert that ends this one, if that was published before this one could be posted.
    ended_by: AlertRecord | None = None
    # Whether it was already in the topic when `notify` first started for this receiver.
    from_history: bool = False


class Selection:
    """Selects the alerts of a given severity or above, and those that end one of them.

    `still_open` is what `open_alerts` returned before a restart. If that list may be `incomplete`, an end whose
    beginning is unknown is selected too, because the beginning may have been posted.
    """

    def __init__(self, severity: str, still_open: Iterable[AlertRecord] = (), *, incomplete: bool = False) -> None:
        self._least_rank, self.incomplete = _RANKS[severity], incomplete
        self._open: dict[str | None, tuple[OpenAlert, ...]] = {}
        self._beginnings: dict[tuple[str | None, OpenAlert], AlertRecord] = {}
        for alert in still_open:
            key, opened = alert["key"], _as_open(alert)
            self._open[key] = (*self._open.get(key, ()), replace(opened, cleared=tuple(alert["cleared"])))
            self._beginnings[key, opened] = alert

    def notice(self, alert: AlertRecord) -> Notice | None:
        """Call this with every alert of the topic, in order. Returns None for one that is not to be posted."""
        key, kind = alert["key"], alert["kind"]
        if kind in WITHOUT_END:
            return Notice(alert) if self._selected(alert) else None
        before = self._open.get(key, ())
        self._open[key], closed = follow(before, kind, alert["severity"], alert["terms"])
        ends = [self._beginnings.pop((key, replace(opened, cleared=()))) for opened in closed]
        if self.incomplete and (begun := ended_by(kind)) and all(opened.kind != begun for opened in before):
            # Its severity is unknown, so it is ended under both.
            ends = [alert | {"kind": begun, "severity": severity} for severity in ("warning", "critical")]
        if lasting := _as_open(alert) in self._open[key]:
            self._beginnings[key, _as_open(alert)] = alert
        ends = list(filter(self._selected, ends))
        return Notice(alert, lasting, ends) if ends or self._selected(alert) else None

    def open_alerts(self) -> list[AlertRecord]:
        """The selected alerts that have not ended, oldest first. Each lists the terms that have `cleared` so far."""
        cleared = {
            (key, replace(opened, cleared=())): list(opened.cleared)
            for key, alerts in self._open.items()
            for opened in alerts
        }
        selected = {identity: alert for identity, alert in self._beginnings.items() if self._selected(alert)}
        return [alert | {"cleared": cleared[identity]} for identity, alert in selected.items()]

    def _selected(self, alert: AlertRecord) -> bool:
        # A severity that a later release has added is never held back.
        return _RANKS.get(alert["severity"], self._least_rank) >= self._least_rank


def find_end(alert: AlertRecord, later: Iterable[AlertRecord]) -> AlertRecord | None:
    """The first of the later alerts that ends this one, if any."""
    standing: tuple[OpenAlert, ...] = (_as_open(alert),)
    for other in later:
        if other["key"] == alert["key"] and ended_by(other["kind"]):
            standing, closed = follow(standing, other["kind"], other["severity"], other["terms"])
            if closed:
                return other
    return None


def _as_open(alert: AlertRecord) -> OpenAlert:
    return OpenAlert(alert["kind"], alert["severity"], tuple(alert["terms"]))
