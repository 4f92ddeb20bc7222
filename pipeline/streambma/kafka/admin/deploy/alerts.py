"""The alerts that take a consumer from one model's open warnings to the next one's."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

from streambma.config.pipeline import Config
from streambma.monitor.alerts.standing import OpenAlert, follow
from streambma.results import Alert, message_id
from streambma.stream.stages.base import StageState
from streambma.stream.stages.state import PosteriorState

# An alert's key, kind and terms.
_Subject = tuple[str | None, str, tuple[str, ...]]


class AlertLedger:
    """What the alerts topic shows as open, and the last warning about each subject, published or not."""

    def __init__(self) -> None:
        self._open = defaultdict[str | None, tuple[OpenAlert, ...]](tuple)
        self._warnings: dict[_Subject, Alert] = {}

    def add_published(self, record: Mapping[str, Any]) -> None:
        key = record["key"]
        self._open[key], _ = follow(self._open[key], record["kind"], record["severity"], record["terms"])
        if (key, record["kind"], tuple(record["terms"])) not in self._warnings:
            self.add_unpublished(record)

    def add_unpublished(self, record: Mapping[str, Any]) -> None:
        if record["severity"] != "info":
            alert = Alert(**{own.name: record[own.name] for own in fields(Alert)})
            self._warnings[alert.key, alert.kind, tuple(alert.terms)] = alert

    def at_takeover(self, config: Config, states: Iterable[StageState], rows: int) -> list[Alert]:
        """`deployed`, the end of each warning that only the old model had, and each that only the new one has."""
        number, new = config.deployment, dict[_Subject, OpenAlert]()
        for state in states:
            new |= {(key, own.kind, own.terms): own for key, own in _open_alerts(state)}
        old = {(key, own.kind, own.terms): own for key, standing in self._open.items() for own in standing}
        message = f"Deployment {number} has taken over, with the formula {config.model.formula}."
        alerts = [Alert.of(rows, "deployed", "info", [], message, deployment=number)]
        for key, kind, terms in (subject for subject in old if subject not in new):
            message = f"The model that raised {kind} has been replaced, and the new one does not."
            alerts.append(replace(Alert.of(rows, f"{kind}_cleared", "info", list(terms), message), key=key))
        for (key, kind, terms), own in new.items():
            if (key, kind, terms) not in old:
                plain = Alert.of(rows, kind, own.severity, list(terms), f"The new model has the warning {kind}.")
                alerts.append(replace(self._warnings.get((key, kind, terms), plain), key=key, update_id=""))
        return [
            replace(own, id=message_id(config.state_prefix, own.key, own.kind, own.terms), pipeline=config.name)
            for own in alerts
        ]


def _open_alerts(state: StageState) -> list[tuple[str | None, OpenAlert]]:
    """Each with its key."""
    if not isinstance(state, PosteriorState):
        return [(None, own) for own in state.open_alerts]
    monitors = [(None, state.overall.monitor), *((key, own.monitor) for key, own in state.models.items())]
    return [(key or None, own) for key, monitor in monitors for own in monitor.standing]
