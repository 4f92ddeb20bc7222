"""An update's slopes as a reader wants them: the terms that matter first, each over a change that means something."""

import math
from statistics import NormalDist
from typing import NamedTuple

from streambma.report import tables
from streambma.report.tables import Record

_LEADING_ROWS, _LEADING_IF_NONE = 20, 3
# Below this inclusion probability, the models without a term pull its averaged effect visibly towards none.
_DOUBTFUL = 0.975


class Figures(NamedTuple):
    change: str
    estimate: str
    interval: str


class Effect(NamedTuple):
    """A row of the forest plot.

    `places` are the horizontal positions, in percent, of the lower bound, the mean, the upper bound and no effect.
    """

    coefficient: Record
    conditional: bool
    figures: list[Figures]
    places: list[float] | None


def effects(update: Record) -> tuple[list[Effect], list[Effect]]:
    """The forest plot's rows in two lists: the leading terms, and the rest. A term's rows stay together."""
    terms, steps = _ranked(update), update["steps"]
    rows = [row for own in terms for row in own]
    likely = [own for own in terms if max(row["pip"] for row in own) >= 0.5] or terms[:_LEADING_IF_NONE]
    leading = 0
    for own in likely:
        leading += len(own) * (leading < _LEADING_ROWS)
    bounds = {row["name"]: found for row in rows if (found := _bounds(update, row))}
    scaled = {name: [steps.get(name, 1.0) * value for value in found[1]] for name, found in bounds.items()}
    show = tables.ratio_text if tables.ratio_name(update) else lambda value: tables.number(value, 3)

    def effect(row: Record, low: float, span: float) -> Effect:
        if row["name"] not in bounds:
            return Effect(
                row, False, [Figures("", "", "in no model" if tables.is_estimated(row) else row["status"])], None
            )
        (conditional, (lower, mean, upper)), step = bounds[row["name"]], steps.get(row["name"], 1.0)
        figures = [
            Figures(_change(update, row, size), show(size * mean), f"{show(size * lower)} to {show(size * upper)}")
            for size in dict.fromkeys([1.0, step])
        ]
        places = [round(3 + 94 * (value - low) / span, 2) for value in (*scaled[row["name"]], 0)]
        return Effect(row, conditional, figures, places)

    def table(part: list[Record]) -> list[Effect]:
        ends = [0.0, *(value for row in part for value in scaled.get(row["name"], ()))]
        return [effect(row, min(ends), max(ends) - min(ends) or 1.0) for row in part]

    return table(rows[:leading]), table(rows[leading:])


def ranked_terms(update: Record) -> list[str]:
    return [own[0]["term"] for own in _ranked(update)]


def _ranked(update: Record) -> list[list[Record]]:
    """The terms by inclusion probability and, among the certain ones, by how many sds they are from no effect."""
    terms: dict[str, list[Record]] = {}
    for row in tables.slopes(update):
        terms.setdefault(row["term"], []).append(row)

    def weight(rows: list[Record]) -> tuple[float, float]:
        distance = max(abs(row["mean"]) / row["sd"] if row["sd"] else 0.0 for row in rows)
        return round(max(row["pip"] for row in rows), 3), distance

    return sorted(terms.values(), key=weight, reverse=True)


def _bounds(update: Record, row: Record) -> tuple[bool, tuple[float, float, float]] | None:
    """Whether they are given that the term is included, and the lower bound, mean and upper bound.

    Every model without the term adds exactly 0, so its moments given inclusion follow from the averaged ones.
    """
    pip = row["pip"]
    if not tables.is_estimated(row):
        return None
    if pip >= _DOUBTFUL or not tables.spiked(update):
        return False, (row["lower"], row["mean"], row["upper"])
    if pip < 1e-100 or (variance := row["sd"] ** 2 / pip - (1 - pip) * (row["mean"] / pip) ** 2) <= 0:
        return None
    mean, reach = row["mean"] / pip, NormalDist().inv_cdf((1 + update["credible_level"]) / 2) * math.sqrt(variance)
    return True, (mean - reach, mean, mean + reach)


def _change(update: Record, row: Record, size: float) -> str:
    name = row["name"]
    levels = [level for factor, level in update["baselines"].items() if f":{factor}[" in f":{name}"]
    against = [f"against {', '.join(levels)}"] * bool(levels)
    return " ".join([f"per {tables.number(size)}"] * (name in update["steps"]) + against)
