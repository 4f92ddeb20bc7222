"""The answer in plain sentences: what matters, how sure that is, what changed, and what makes it doubtful."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

from streambma.monitor.alerts.standing import CRITICAL_CAVEATS
from streambma.report import tables
from streambma.report.estimates import (
    Estimate,
    Group,
    comparison,
    effect_name,
    effect_text,
    estimate,
    groups,
    interval_text,
    step_text,
)
from streambma.report.history import open_alerts
from streambma.report.names import Names
from streambma.report.subject import Subject
from streambma.report.tables import Record
from streambma.values.faults import cause_text

Direction = Literal["up", "down", "mixed", "unknown"]

_MOST_FINDINGS, _MOST_CHANGES, _MOST_LISTED = 5, 3, 8
_SURE = 0.95
_SURENESS = ((0.99, "almost certain"), (_SURE, "very likely"), (0.75, "likely"), (0.0, "could go either way"))
# A curve counts as rising if what it falls is less than this share of what it rises.
_WOBBLE = 0.1
_OF_EVENTS = ("excess", "deficit")


class Finding(NamedTuple):
    """A term that matters. `name` is the coefficient that `figure` belongs to, if there is one."""

    term: str
    label: str
    direction: Direction
    sentence: str
    sureness: str
    doubted: bool
    name: str = ""
    figure: str = ""


class Doubt(NamedTuple):
    message: str
    critical: bool = False


class Answer(NamedTuple):
    question: str
    findings: list[Finding]
    # Sentences about the terms that have no finding.
    others: list[str]
    basis: str
    changed: bool
    changes: list[str]
    doubts: list[Doubt]


def answer(subject: Subject) -> Answer:
    update, names = subject.update, Names(subject.update)
    every, standing = groups(update, names), open_alerts(subject.alerts or ())
    found = [finding(update, names, group, every) for group in every[:_MOST_FINDINGS] if group.matters]
    changes = [*_changes(update, names), *(alert["message"] for alert in standing if alert["kind"] in _OF_EVENTS)]
    return Answer(
        f"What goes with {names.quantity()}",
        found,
        [*filter(None, [names.outcomes_text()]), *_others(update, names, every)],
        _basis(update),
        bool(changes),
        changes or ["No change in any effect has been found."],
        list(_doubts(update, standing)),
    )


def finding(update: Record, names: Names, group: Group, every: Sequence[Group]) -> Finding:
    doubted = any(names.group(term) == group.term for caveat in update["caveats"] for term in caveat["terms"])
    sureness = "clear, judging by its interval"
    if tables.selects(update):
        sureness = f"{next(word for least, word in _SURENESS if group.pip >= least)}, P(included) {group.pip:.3f}"
    found = Finding(group.term, names.term(group.term), "unknown", "", sureness, doubted)
    sized = [own for own in group.estimates if own.figures]
    if group.smooths:
        direction, sentence = _of_curve(update, names, group)
    elif any(own.parts.basis for own in group.estimates):
        direction, sentence = "mixed", f"{names.quantity()} {names.verb} related to it along a curve"
    elif not sized:
        direction, sentence = "unknown", "its effect has no size yet, as some of its values have had one outcome only"
    else:
        told = _telling(sized)
        first, figures = told[0], told[0].figures
        assert figures
        direction = "mixed" if told[1:] else "down" if figures.mean < 0 else "up"
        sentence = _of_slopes(update, names, told) + _where(update, names, group, every)
        value, interval = effect_text(update, first.step * figures.mean), interval_text(update, figures, first.step)
        figure = f"{effect_name(update)} {value} ({interval}){' if included' * first.conditional}"
        found = found._replace(name=first.row["name"], figure=figure)
    if group.pip < _SURE and found.figure:
        sentence = f"if it matters, {sentence}"
    return found._replace(direction=direction, sentence=f"{_capitalised(sentence)}.")


def keyless_text(keyless: Record | None) -> str:
    """A sentence about the rows that no key's model has seen, if there are any."""
    if not keyless or not keyless["rejected"]:
        return ""
    causes = "; ".join(f"{cause_text(row['column'], row['cause'])} ({row['rows']:,})" for row in keyless["rejections"])
    rows = "1 row was" if keyless["rejected"] == 1 else f"{keyless['rejected']:,} rows were"
    return f"Of the whole feed, {rows} rejected before reaching any key's model{f': {causes}' * bool(causes)}."


def time_of(subject: Subject) -> str:
    """When the update was made, and the time of its last row if that is not much the same."""
    updated, last = subject.updated, subject.update.get("time")
    told = [] if updated is None else [f"updated {tables.moment(updated)}"]
    if last is not None and (updated is None or abs(updated - last) > 60_000):
        told.append(f"last row {tables.moment(last)}")
    return _capitalised("; ".join(told))


def _telling(slopes: list[Estimate]) -> list[Estimate]:
    """The slope that is most surely large, and then one that surely goes the other way, if there is one."""

    def least(own: Estimate) -> float:
        assert own.figures
        return own.step * max(own.figures.lower, -own.figures.upper)

    first, *others = sorted(slopes, key=least, reverse=True)
    return [first, *[own for own in others if least(own) > 0 > own.row["mean"] * first.row["mean"]][:1]]


def _of_slopes(update: Record, names: Names, told: list[Estimate]) -> str:
    clauses, first = list[str](), told[0].parts
    # In an interaction, a slope adds to the effects of its parts.
    further = "a further " * (sum(own.baseline is not None for own in first.levels) + len(first.numbers) > 1)
    for own in told:
        assert own.figures
        repeated = clauses and own.parts.outcome == first.outcome
        subject = "" if repeated else f"{names.quantity(own.parts.outcome)} {names.verb} "
        clauses.append(f"{subject}{further}{_size(update, names, own.step * own.figures.mean)} {_case(names, own)}")
    return ", and ".join(clauses)


def _size(update: Record, names: Names, value: float) -> str:
    """Such as "66% lower", "8.97 times as high" or "2.5 kg higher"."""
    way = "lower" if value < 0 else "higher"
    if not tables.ratio_name(update):
        return " ".join(filter(None, [tables.number(abs(value), 3), names.response_unit, way]))
    if (ratio := tables.ratio(value)) >= 2 or ratio < 0.01:
        return f"{tables.ratio_text(value)} times as high"
    return f"{tables.number(100 * abs(ratio - 1), 2)}% {way}"


def _case(names: Names, own: Estimate) -> str:
    levels, numbers = own.parts.levels, own.parts.numbers
    alone = len(levels) + len(numbers) == 1
    told = [
        f"for {names.level(variable, level)}"
        + ("" if baseline is None else f", compared with {names.level(variable, baseline)}")
        for variable, level, baseline in levels
    ]
    if numbers:
        step = "doubling" if own.doubles else f"increase of {step_text(names, own, own.step)}"
        told.append(f"for each {step}" + ("" if alone else f" in {' × '.join(map(names.variable, numbers))}"))
    return ", ".join(told) or "for these rows, compared with the others"


def _where(update: Record, names: Names, group: Group, every: Sequence[Group]) -> str:
    """A term that is part of an interaction has its plain effect only where the other variables are at their origin."""
    own = set(names.variables(group.term))
    wider = [names.variables(other.term) for other in every if other.matters or not tables.selects(update)]
    others = dict.fromkeys(part for parts in wider if own < set(parts) for part in parts if part not in own)
    return "".join(f", {names.condition(part, update['baselines'].get(part, '0'))}" for part in others)


def _of_curve(update: Record, names: Names, group: Group) -> tuple[Direction, str]:
    smooth = max(group.smooths, key=lambda own: max(own["mean"]) - min(own["mean"]))
    mean, outcome = smooth["mean"], smooth["term"][len(group.term) + 2 : -1] or None
    steps = [after - before for before, after in pairwise(mean)]
    rise, fall = sum(max(step, 0.0) for step in steps), sum(max(-step, 0.0) for step in steps)
    direction: Direction = "up" if fall < _WOBBLE * rise else "down" if rise < _WOBBLE * fall else "mixed"
    start, end = sorted([mean.index(min(mean)), mean.index(max(mean))])
    first, last = (names.amount(group.term, float(f"{smooth['grid'][at]:.3g}")) for at in (start, end))
    straight = any(shape["term"] == group.term and shape["curve"] < shape["line"] for shape in update["curves"])
    shape = (
        "a curve that rises and falls" if direction == "mixed" else "a nearly straight line" if straight else "a curve"
    )
    size = _size(update, names, mean[end] - mean[start])
    return direction, f"along {shape}, {names.quantity(outcome)} {names.verb} {size} at {last}, compared with {first}"


def _others(update: Record, names: Names, every: Sequence[Group]) -> Iterator[str]:
    if not update["coefficients"]:
        yield "There are no estimates yet."
    elif every and not every[0].matters:
        claim = "is more likely than not to matter" if tables.selects(update) else "has a clear effect"
        yield f"So far no term {claim}."
    verdicts = {row["term"]: row["strength"] for row in update["evidence"]}
    listed: dict[str, list[str]] = {}
    for at, group in enumerate(every):
        if group.matters:
            heading = "These matter too, but explain less" if at >= _MOST_FINDINGS else ""
        elif group.estimates and not any(tables.is_estimated(own.row) for own in group.estimates):
            heading = "Not estimated"
        else:
            verdict = verdicts.get(group.estimates[0].row["term"], "") if group.estimates else ""
            heading = "Undecided" if tables.selects(update) else "No clear effect"
            heading = "Too few rows to tell" if verdict.startswith("too few") else heading
            heading = "The data speak against an effect of" if verdict.endswith("against") else heading
        listed.setdefault(heading, []).append(names.term(group.term))
    for heading, terms in listed.items():
        more = len(terms) - _MOST_LISTED
        if heading:
            yield f"{heading}: {', '.join(terms[:_MOST_LISTED])}{f' and {more:,} more' * (more > 0)}."


def _basis(update: Record) -> str:
    rows = f"{update['n']:,} row{'s' * (update['n'] != 1)}"
    rejected = f" ({update['rejected']:,} more rejected)" if update["rejected"] else ""
    return f"From {rows}{rejected}, with the other terms held fixed. Intervals are {tables.level(update)}."


def _changes(update: Record, names: Names) -> Iterator[str]:
    """The newest first."""
    rows, changes = {row["name"]: row for row in tables.slopes(update)}, update["changes"]
    for change in changes[: -_MOST_CHANGES - 1 : -1]:
        before, after = change["before"], change["after"]
        when = f"Around {time}" if (time := tables.change_time(update, change)) else f"After row {change['rows']:,}"
        way = "rose" if after > before else "fell"
        if change["name"] not in rows:
            # An intercept also moves whenever a slope does, so its figures would mislead.
            what = f"the overall level of {names.quantity()} {way}"
        elif (own := estimate(update, names, rows[change["name"]])).parts.basis:
            what = f"the curve for {names.term(names.group(change['term']))} changed"
        else:
            before, after = (effect_text(update, own.step * value) for value in (before, after))
            case = f" ({text})" if (text := comparison(names, own)) else ""
            measure = f"{ratio} for" if (ratio := tables.ratio_name(update)) else "effect of"
            what = f"the {measure} {names.term(change['term'])}{case} {way} from {before} to {after}"
        yield f"{when}, {what}. The probability of this change is {change['probability']:.3f}."
    if (more := len(changes) - _MOST_CHANGES) > 0:
        yield f"The table of changes has {more:,} earlier one{'s' * (more != 1)}."


def _doubts(update: Record, standing: Sequence[Record]) -> Iterator[Doubt]:
    """The caveats, and then the open alerts that say something else. Those about lost rows are critical."""
    kinds, critical = {caveat["kind"] for caveat in update["caveats"]}, CRITICAL_CAVEATS.union(tables.OF_LOSS)
    found = [Doubt(caveat["message"], caveat["kind"] in critical) for caveat in update["caveats"]]
    for alert in standing:
        if alert["kind"] not in (*kinds, *_OF_EVENTS) and not (alert["kind"] == "drift" and update["changes"]):
            found.append(Doubt(alert["message"], alert["severity"] == "critical"))
    yield from sorted(found, key=lambda doubt: not doubt.critical)


def _capitalised(sentence: str) -> str:
    """A column's name keeps its case."""
    first = sentence.partition(" ")[0]
    return sentence[0].upper() + sentence[1:] if first in ("the", "if", "its", "along", "updated", "last") else sentence
