"""The `outlier` alert: one for each column's extreme values, until none of them has weight in the model."""

from dataclasses import dataclass

from streambma.analysis.analysis import Analysis
from streambma.monitor.columns import OUTLIER, learned_spikes, spike_message
from streambma.results import Alert
from streambma.values.spikes import Fate, Spike

# While a column's alert is open, it warns again only for a value that lies this many times further out.
_FURTHER = 10


@dataclass(frozen=True)
class OutlierWatch:
    """`raised` has the spike behind each open alert, and `known` those that the last window's tally had."""

    raised: tuple[Spike, ...] = ()
    known: tuple[Spike, ...] = ()


def watch_outliers(watch: OutlierWatch, analysis: Analysis) -> tuple[OutlierWatch, list[Alert]]:
    """A value that was rejected, or whose column has an open alert already, is only `info`."""
    if not (analysis.summary.tally.spikes or watch.raised):
        return watch, []
    count, learned = analysis.summary.count, learned_spikes(analysis)
    raised, alerts = {spike.column: spike for spike in watch.raised}, dict[str, Alert]()
    for spike in analysis.summary.tally.spikes:
        if spike not in watch.known and spike.fate != Fate.GONE:
            message = f"{spike.text(placed=True)}. Its row was {Fate(spike.fate).name.lower()}."
            alerts[spike.column] = _alert(count, "info", spike, message)
    for column, spikes in learned.items():
        if column not in raised or spikes[0].widths > _FURTHER * raised[column].widths:
            raised[column], alerts[column] = (
                spikes[0],
                _alert(count, "warning", spikes[0], spike_message(analysis, spikes)),
            )
    cleared = [
        Alert.of(count, f"{OUTLIER}_cleared", "info", [column], f"No lone extreme value of {column} counts any more.")
        for column in raised
        if column not in learned
    ]
    watch = OutlierWatch(tuple(raised[column] for column in learned), analysis.summary.tally.spikes)
    return watch, [*alerts.values(), *cleared]


def _alert(count: int, severity: str, spike: Spike, message: str) -> Alert:
    figures = {"value": spike.value, "offset": spike.position, "lowest": spike.low, "highest": spike.high}
    return Alert.of(count, OUTLIER, severity, [spike.column], message, **figures)
