"""Caveats about single columns: an extreme value that has been learned, and a value that no longer changes."""

import math
from collections.abc import Iterator

from streambma.analysis.analysis import Analysis
from streambma.formula.syntax import render
from streambma.results import Caveat
from streambma.settings import assignment
from streambma.summaries import streaks
from streambma.values.spikes import Fate, Spike

OUTLIER, STUCK = "outlier", "stuck"
_LISTED = 3
# Under forgetting, a spike whose column the model does not store counts until this many memories have passed.
_MEMORIES = 10


def of_columns(analysis: Analysis) -> Iterator[Caveat]:
    for column, spikes in learned_spikes(analysis).items():
        yield Caveat(kind=OUTLIER, terms=[column], message=spike_message(analysis, spikes))
    summary = analysis.summary
    for own in streaks.stuck(summary.streaks, analysis.engine.coding, summary.levels):
        message = (
            f"{own.name} has been {own.value} in each of the last {own.length:,} rows, though it used to change often. "
            "Unless the rows are sorted in a way that explains this, check its source: rows with a stuck value bias "
            "the estimates."
        )
        yield Caveat(kind=STUCK, terms=[own.column], message=message)


def learned_spikes(analysis: Analysis) -> dict[str, list[Spike]]:
    """By column, the extreme values that still have weight in the model, the furthest out first."""
    found: dict[str, list[Spike]] = {}
    if analysis.engine.spec.outliers != "keep":
        for spike in sorted(analysis.summary.tally.spikes, key=lambda own: (own.name != own.column, -own.widths)):
            if spike.fate == Fate.LEARNED and not _is_forgotten(analysis, spike):
                found.setdefault(spike.column, []).append(spike)
    return found


def spike_message(analysis: Analysis, spikes: list[Spike]) -> str:
    """For some spikes of one column. The first is described in full."""
    first, others = spikes[0], [own for own in spikes[1:] if own.name == spikes[0].name][:_LISTED]
    also = f" So are others: {', '.join(f'{own.value:.8g} at {own.position}' for own in others)}." if others else ""
    remedy = "give the column's valid values under ranges"
    if first.name == first.column:
        remedy = f"set limits such as {assignment('ranges', first.column, _limits(first))}"
    if analysis.engine.spec.outliers == "warn":
        remedy += ' (or outliers = "reject", for any column but a count of events)'
    else:
        also += " It was not rejected, being a count, one of the first rows, or part of a run."
    return (
        f"{first.text(placed=True)}, and can by itself move the estimates.{also} If it is an error, correct it or "
        f'{remedy}, and learn from the rows again. If it is real, transform the column, or set outliers = "keep".'
    )


def _limits(spike: Spike) -> tuple[float, float]:
    """Round limits that leave out the spike, and leave the other values ample room."""
    margin = (spike.high - spike.low) * min(math.sqrt(spike.widths), 10.0)
    low, high = (
        round(limit, 1 - math.floor(math.log10(margin))) for limit in (spike.low - margin, spike.high + margin)
    )
    return max(low, 0.0) if spike.low >= 0 else low, high


def _is_forgotten(analysis: Analysis, spike: Spike) -> bool:
    """Whether ageing has left so little of a spike that its column varies no more than its other values can."""
    summary, layout, coding = analysis.summary, analysis.layout, analysis.engine.coding
    if not analysis.engine.spec.forgets:
        return False
    names, moments = [*map(layout.name, range(len(layout.columns))), render(coding.response)], summary.moments
    memories = (summary.count - spike.rows_before) / (moments.weight * summary.count / summary.outcomes.weight)
    if spike.name not in names:
        return memories > _MEMORIES
    place = names.index(spike.name)
    return memories > 1 and bool(moments.scatter[place, place] / moments.weight < ((spike.high - spike.low) / 3) ** 2)
