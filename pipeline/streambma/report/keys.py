"""The overview of a pipeline's keys, with those that need attention first."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from streambma.monitor.alerts.standing import CRITICAL_CAVEATS
from streambma.report.answer import finding, keyless_text
from streambma.report.estimates import groups
from streambma.report.history import History, Track, open_alerts
from streambma.report.names import Names
from streambma.report.tables import Record

MOST_ROWS = 200
# How urgently a key needs attention.
_CRITICAL, _WARNING, _NOTE, _NONE = "critical", "warning", "note", ""
_URGENCY = [_CRITICAL, _WARNING, _NOTE, _NONE]
# A key is silent once the others have gone on without it for this many of its usual gaps, and at least this long.
_SILENT_GAPS, _SILENT_MILLISECONDS = 10, 300_000


class KeyRow(NamedTuple):
    key: str
    urgency: str
    reasons: list[str]
    update: Record
    updated: int | None

    @property
    def headline(self) -> str:
        """The first sentence of the key's answer."""
        names = Names(self.update)
        every = groups(self.update, names)
        if not (every and every[0].matters):
            return "No clear effect so far."
        first = finding(self.update, names, every[0], every)
        return f"{first.label}: {first.sentence}"


class Overview(NamedTuple):
    """`keyless` tells of the rows that reached no key, and `alerts` are the whole feed's."""

    rows: list[KeyRow]
    keyless: str
    alerts: list[Record]

    @property
    def summary(self) -> str:
        count, urgent = len(self.rows), sum(row.urgency in (_CRITICAL, _WARNING) for row in self.rows)
        needing = f"{urgent:,} need{'s' * (urgent == 1)}" if urgent else "none needs"
        used = sum(row.update["n"] for row in self.rows)
        return f"Of {count:,} key{'s' * (count != 1)}, with {used:,} rows in all, {needing} attention."


def overview(history: History) -> Overview:
    tracks = {key: history.track(key) for key in history.keys}
    newest = max((track.advanced or 0 for track in tracks.values()), default=0)
    rows = []
    for key, track in tracks.items():
        assert track.latest
        found = list(_concerns(track.latest, open_alerts(history.alerts(key, only_own=True))))
        if _is_silent(track, newest):
            found.append((_WARNING, "silent while others go on"))
        found.sort(key=lambda pair: _URGENCY.index(pair[0]))
        reasons = list(dict.fromkeys(reason for _, reason in found))
        rows.append(KeyRow(key, found[0][0] if found else _NONE, reasons, track.latest, track.updated))
    rows.sort(key=lambda row: (_URGENCY.index(row.urgency), -len(row.reasons)))
    return Overview(rows, keyless_text(history.track(None).latest), history.alerts(None))


def _concerns(update: Record, alerts: Sequence[Record]) -> Iterator[tuple[str, str]]:
    for alert in alerts:
        if not (alert["kind"] == "drift" and update["changes"]):
            yield _CRITICAL if alert["severity"] == "critical" else _WARNING, alert["kind"].replace("_", " ")
    if update["changes"]:
        yield _WARNING, "an effect has changed"
    for caveat in update["caveats"]:
        yield _CRITICAL if caveat["kind"] in CRITICAL_CAVEATS else _NOTE, caveat["kind"].replace("_", " ")


def _is_silent(track: Track, newest: int) -> bool:
    if track.advanced is None or track.started is None:
        return False
    usual = (track.advanced - track.started) / max(track.advances - 1, 1)
    return newest - track.advanced > max(_SILENT_GAPS * usual, _SILENT_MILLISECONDS)
