"""Each slope's figures, worked out once for the pages, the terminal and the CSV, so that all three agree."""

import math
import re
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from streambma.report import tables
from streambma.report.names import Names, Parts
from streambma.report.tables import Record

# From this inclusion probability on, which is shown as 1.000, the models without a term no longer move its interval.
_CERTAIN = 0.9995
_LOGARITHMS = {"log": math.log(2), "log2": 1.0, "log10": math.log10(2)}


class Figures(NamedTuple):
    """On the scale of the link, for one unit."""

    mean: float
    sd: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Estimate:
    """A slope. `row` has its figures averaged over all models, and `figures` over those that include its term.

    `figures` is None if no model has the term, if the slope is one column of a curve, or if it is separated: the prior
    then sets its size, and can even set its sign.
    """

    row: Record
    parts: Parts
    figures: Figures | None
    # Whether some models leave the term out, so that `figures` differ from the row's.
    conditional: bool
    # The change in a number over which its effect is told. A level has a step of 1.
    step: float
    # Whether the number is a logarithm, and the step a doubling of what it is the logarithm of.
    doubles: bool


class Group(NamedTuple):
    """A term, or the nested terms of one curve(x), with its slopes and its drawn curves."""

    term: str
    estimates: list[Estimate]
    smooths: list[Record]
    pip: float
    # Its share of what the model explains.
    share: float | None
    # Whether it is more likely than not to be included or, if terms are not selected, an interval excludes no effect.
    matters: bool


def estimates(update: Record, names: Names) -> list[Estimate]:
    return [estimate(update, names, row) for row in tables.slopes(update)]


def estimate(update: Record, names: Names, row: Record) -> Estimate:
    parts, step = names.parts(row), update["steps"].get(row["name"], 1.0)
    call = re.fullmatch(r"(\w+)\([^(),]+\)", ":".join(parts.numbers))
    doubling = _LOGARITHMS.get(call[1]) if call else None
    figures = None if parts.basis else if_included(update, row)
    return Estimate(
        row, parts, figures, tables.spiked(update) and row["pip"] < _CERTAIN, doubling or step, bool(doubling)
    )


def if_included(update: Record, row: Record) -> Figures | None:
    """Every model without the term adds exactly 0, so its moments given inclusion follow from the averaged ones."""
    pip = row["pip"] if tables.spiked(update) else 1.0
    if row["status"] != "estimated" or pip < 1e-100:
        return None
    mean = row["mean"] / pip
    sd = math.sqrt(max(row["sd"] ** 2 / pip - (1 - pip) * mean**2, 0.0))
    if pip >= _CERTAIN:
        return Figures(mean, sd, row["lower"], row["upper"])
    reach = NormalDist().inv_cdf((1 + update["credible_level"]) / 2) * sd
    return Figures(mean, sd, mean - reach, mean + reach) if sd else None


def groups(update: Record, names: Names) -> list[Group]:
    """Those that matter come first, in the order of their importance. The others follow, the likeliest first."""
    members: dict[str, tuple[list[Estimate], list[Record]]] = {}
    for own in estimates(update, names):
        # The slope of imputed values is left out: it only serves to fill the gaps.
        if not own.parts.basis or names.is_curve(own.row["term"]):
            members.setdefault(names.group(own.row["term"]), ([], []))[0].append(own)
    for smooth in (smooth for smooth in update["smooths"] if smooth["grid"]):
        term = next((term for term in members if smooth["term"].startswith(f"{term} (")), smooth["term"])
        members.setdefault(term, ([], []))[1].append(smooth)
    shares: dict[str, float] = {}
    for row in update["importance"]:
        shares[names.group(row["term"])] = shares.get(names.group(row["term"]), 0.0) + row["share"]
    found = []
    for term, (slopes, smooths) in members.items():
        pip = max((own.row["pip"] for own in slopes), default=1.0)
        matters = pip >= 0.5 if tables.selects(update) else _is_clear(slopes, smooths)
        found.append(Group(term, slopes, smooths, pip, shares.get(term), matters))
    return sorted(found, key=_rank, reverse=True)


def effect_scale(update: Record, value: float) -> float:
    """An effect on the scale of the link, as a ratio where the link gives one."""
    return tables.ratio(value) if tables.ratio_name(update) else value


def effect_text(update: Record, value: float) -> str:
    return tables.ratio_text(value) if tables.ratio_name(update) else tables.number(value, 3)


def effect_name(update: Record) -> str:
    return tables.ratio_name(update) or "difference"


def interval_text(update: Record, figures: Figures, step: float) -> str:
    return f"{effect_text(update, step * figures.lower)} to {effect_text(update, step * figures.upper)}"


def step_text(names: Names, own: Estimate, step: float) -> str:
    """Such as "20 years"."""
    if own.doubles and step == own.step:
        return "doubling"
    return names.amount(own.parts.numbers[0], step) if len(own.parts.numbers) == 1 else tables.number(step)


def comparison(names: Names, own: Estimate, step: float | None = None) -> str:
    """What a slope compares, such as "belted against none" or "per 20 years"."""
    told = [
        " against ".join(names.level(variable, level) for level in levels if level is not None)
        for variable, *levels in own.parts.levels
    ]
    if own.parts.numbers:
        told.append(f"per {step_text(names, own, step or own.step)}")
    return ", ".join(told) + ("" if own.parts.outcome is None else f" ({names.outcome(own.parts.outcome)})")


def described(names: Names, own: Estimate) -> str:
    """Such as "seat belt, belted against none"."""
    return ", ".join(filter(None, [names.term(own.row["term"]), comparison(names, own)]))


def _is_clear(slopes: list[Estimate], smooths: list[Record]) -> bool:
    rows = [own.row for own in slopes if tables.is_estimated(own.row)]
    return any(row["lower"] > 0 or row["upper"] < 0 for row in rows) or any(
        max(smooth["lower"]) > min(smooth["upper"]) for smooth in smooths
    )


def _rank(group: Group) -> tuple[bool, float, float, float]:
    """An update without importances is ordered by how many sds each term is from no effect."""
    distance = max((abs(own.row["mean"]) / own.row["sd"] for own in group.estimates if own.row["sd"]), default=math.inf)
    return group.matters, (group.share or 0.0) * group.matters, round(group.pip, 3), distance
