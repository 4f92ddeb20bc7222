"""The table of effects, with a forest plot whose rows all share one axis."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from streambma.report import tables
from streambma.report.charts import ratio_ticks, round_ticks
from streambma.report.estimates import Estimate, Group, comparison, effect_text, groups, interval_text
from streambma.report.names import Names
from streambma.report.tables import Record

# A factor with more levels than this shows its clearest ones, and the others in the fold.
_MOST_LEVELS = 12
_LEADING_IF_NONE = 3
# The share of the plot's width that is left free at each side, in percent.
_MARGIN = 4.0
_REASONS = {
    "separated": "separated: only one outcome at some values, so no size can be given",
    "constant": "not estimated: it has had one value only",
    "aliased": "not estimated: other terms fix it",
    "screened": "screened out",
    "estimated": "in no model",
}


class Line(NamedTuple):
    """A slope's figures over some step."""

    comparison: str
    estimate: str
    interval: str


class Effect(NamedTuple):
    """A row of the table. `places` are those of the lower bound, the mean and the upper bound, in percent."""

    name: str
    label: str
    pip: float | None
    tone: str
    conditional: bool
    lines: list[Line]
    # In place of figures.
    remark: str = ""
    places: list[float] | None = None


class Axis(NamedTuple):
    """`low` and `high` are on the scale of the link."""

    low: float
    high: float
    ticks: list[tuple[float, str]]

    def place(self, value: float) -> float:
        """A value beyond the axis goes to the very edge of the plot."""
        inside = _MARGIN + (100 - 2 * _MARGIN) * (value - self.low) / (self.high - self.low)
        return round(min(max(inside, 0.0), 100.0), 2)


class Forest(NamedTuple):
    leading: list[Effect]
    rest: list[Effect]
    axis: Axis


def forest(update: Record) -> Forest:
    """Every term that matters is in `leading`, and they set the axis."""
    names = Names(update)
    every = groups(update, names)
    count = sum(group.matters for group in every) or _LEADING_IF_NONE
    shown = {own.row["name"]: own for group in every[:count] for own in _clearest(group.estimates)}
    axis = _axis(update, shown.values())
    leading, rest = list[Effect](), list[Effect]()
    for at, group in enumerate(every):
        if group.smooths or any(own.parts.basis for own in group.estimates):
            (leading if at < count else rest).append(_curve(names, group))
            continue
        for own in group.estimates:
            (leading if own.row["name"] in shown else rest).append(_effect(update, names, group, own, axis))
    return Forest(leading, rest, axis)


def _clearest(slopes: list[Estimate]) -> list[Estimate]:
    return sorted(slopes, key=lambda own: -abs(own.row["mean"]) / (own.row["sd"] or math.inf))[:_MOST_LEVELS]


def _curve(names: Names, group: Group) -> Effect:
    remark = "a curve, drawn below" if group.smooths and group.matters else "a curve, which no single figure describes"
    return Effect(group.term, names.term(group.term), group.pip, "" if group.matters else "faint", False, [], remark)


def _effect(update: Record, names: Names, group: Group, own: Estimate, axis: Axis) -> Effect:
    row, figures, label = own.row, own.figures, names.term(group.term)
    if not figures:
        lines = [Line(comparison(names, own), "", "")]
        pip, tone = row["pip"] if tables.is_estimated(row) else None, "" if group.matters else "faint"
        return Effect(row["name"], label, pip, tone, False, lines, _REASONS.get(row["status"], "not estimated"))
    lines = [
        Line(
            comparison(names, own, step), effect_text(update, step * figures.mean), interval_text(update, figures, step)
        )
        for step in dict.fromkeys([own.step, 1.0])
    ]
    tone = "faint" if not group.matters else "down" if figures.mean < 0 else "up"
    places = [axis.place(own.step * value) for value in (figures.lower, figures.mean, figures.upper)]
    return Effect(row["name"], label, row["pip"], tone, own.conditional, lines, "", places)


def _axis(update: Record, slopes: Iterable[Estimate]) -> Axis:
    ends = [own.step * end for own in slopes if own.figures for end in (own.figures.lower, own.figures.upper)]
    low, high = (min(0.0, *ends), max(0.0, *ends)) if any(ends) else (-1.0, 1.0)
    # Terms in the fold may lie on the other side of no effect.
    low, high = min(low, -0.15 * high), max(high, -0.15 * low)
    if not tables.ratio_name(update):
        return Axis(low, high, [(value, tables.number(value)) for value in round_ticks(low, high)])
    low, high = max(low, -30.0), min(high, 30.0)
    return Axis(low, high, [(math.log(ratio), f"{ratio:g}") for ratio in ratio_ticks(math.exp(low), math.exp(high))])
