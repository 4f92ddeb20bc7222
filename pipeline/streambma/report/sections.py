"""The cards that follow the answer and the effects, on the report and the dashboard alike.

To add one, write a function from a `Subject` to a `Section` of charts and tables, and list it in `SECTIONS`.
"""

import re
from collections.abc import Callable, Iterator

from streambma.report import over_time, residuals, tables
from streambma.report.charts import Chart, Series
from streambma.report.estimates import described, effect_name, effect_scale, effect_text, estimate, groups
from streambma.report.names import Names
from streambma.report.subject import Section, Subject
from streambma.report.tables import Record, Row, Table

_LEAST_DRAWN = 0.05


def curves(subject: Subject, *, every: bool = False) -> Section:
    """The curve of a term that hardly any model includes is flat, and is drawn only if `every` one is wanted."""
    update, names, charts = subject.update, Names(subject.update), []
    for group in groups(update, names):
        for smooth in group.smooths if every or group.pip >= _LEAST_DRAWN else ():
            mean, lower, upper = (
                [effect_scale(update, value) for value in smooth[part]] for part in ("mean", "lower", "upper")
            )
            series = Series(effect_name(update), smooth["grid"], mean, lower=lower, upper=upper)
            label, ratio = names.term(group.term), bool(tables.ratio_name(update))
            title = label + smooth["term"].removeprefix(group.term)
            charts.append(Chart(title, names.unit(group.term) or label, series.label, [series], log_y=ratio))
    hint = (
        f"How {names.quantity()} {names.verb} related to each number, with a {tables.level(update)} band that holds "
        "for each point separately. Compare one point of a curve with another; its height alone means little."
    )
    return Section("smooths", "Curved effects", hint, charts)


def changes(subject: Subject) -> Section:
    hint = "The figures before and after are from the model with every term, oldest change first."
    return Section("changes", "Changes", hint, tables=[changes_table(subject.update)])


def evidence(subject: Subject) -> Section:
    hint = (
        "A share is the term's part of all that the model explains. The Bayes factor is how many times the data have "
        "multiplied the odds that the term belongs."
    )
    return Section("evidence", "Evidence for each term", hint, tables=[evidence_table(subject.update)])


def models(subject: Subject) -> Section:
    hint = "The most probable sets of terms, by their names in the formula."
    return Section("top-models", "Top models", hint, tables=[tables.models(subject.update)])


def marginal_effects(subject: Subject) -> Section:
    hint = (
        "How much the outcome's mean or probability changes, on average over the rows, for one more unit of a number "
        "or for a level against its baseline. These come from the model with every term."
    )
    return Section("marginal-effects", "Average effects", hint, tables=[marginal_table(subject.update)])


def unselected(subject: Subject) -> Section:
    hint = (
        "The estimates of an ordinary regression on every term. They show how large a doubtful effect could still be."
    )
    return Section("unselected", "Without selection", hint, tables=[unselected_table(subject.update)])


SECTIONS: list[Callable[[Subject], Section]] = [
    curves,
    over_time.effects,
    changes,
    over_time.events,
    evidence,
    models,
    marginal_effects,
    unselected,
    residuals.calibration,
    residuals.cumulative,
    over_time.inclusion,
    over_time.progress,
]


def sections(subject: Subject) -> Iterator[Section]:
    """Those that have something to show, and then one for each table that only some methods fill."""
    if subject.update["coefficients"]:
        made = (make(subject) for make in SECTIONS)
        yield from (own for own in made if own.charts or any(table.rows for table in own.tables))
    for table in tables.details(subject.update):
        yield Section("table-" + re.sub(r"\W+", "-", table.title.lower()), table.title, tables=[table])


def evidence_table(update: Record) -> Table:
    names, shares = Names(update), {row["term"]: row["share"] for row in update["importance"]}
    ranked = sorted(
        update["evidence"], key=lambda row: (-shares.get(row["term"], 0) * (row["pip"] >= 0.5), -row["pip"])
    )
    rows = [
        Row(
            [names.part(row["term"]), f"{row['pip']:.3f}"]
            + ([f"{shares.get(row['term'], 0.0):.1%}"] if shares else [])
            + [_bayes_factor(row), row["strength"]],
            row["pip"] < 0.5,
            row["pip"],
        )
        for row in ranked
    ]
    headings = ["term", "P(included)", *(["share"] if shares else []), "Bayes factor", "evidence"]
    return Table("Evidence for each term", headings, rows)


def changes_table(update: Record) -> Table:
    names, slopes, rows = Names(update), {row["name"]: row for row in tables.slopes(update)}, []
    for change in update["changes"]:
        own = estimate(update, names, slopes[change["name"]]) if change["name"] in slopes else None
        if own and not own.parts.basis:
            label = f"{described(names, own)} ({effect_name(update)})"
            figures = [effect_text(update, own.step * change[side]) for side in ("before", "after")]
        else:
            label, figures = change["name"], [tables.number(change[side]) for side in ("before", "after")]
        when = tables.change_time(update, change)
        rows.append(Row([label, when, f"{change['rows']:,}", f"{change['probability']:.3f}", *figures]))
    return Table("Changes", ["change in", "when", "after row", "P(change)", "before", "after"], rows)


def unselected_table(update: Record) -> Table:
    names, rows = Names(update), []
    full = {row["name"]: row for row in update["unselected"] if tables.selects(update)}
    for group in groups(update, names) if full else ():
        for own in group.estimates:
            if (row := full.get(own.row["name"])) and own.row["status"] == "estimated" and not own.parts.basis:
                figures = (effect_text(update, own.step * row[part]) for part in ("mean", "lower", "upper"))
                rows.append(Row([described(names, own), *figures], not group.matters))
    headings = ["with every term", effect_name(update), f"{tables.level(update)} lower", "upper"]
    return Table("Without selection", headings, rows)


def marginal_table(update: Record) -> Table:
    names = Names(update)
    separated = tuple(row["name"] for row in update["coefficients"] if row["status"] == "separated")
    rows = [
        Row([names.marginal(row["name"]), *(tables.number(row[part], 3) for part in ("mean", "lower", "upper"))])
        for row in update["marginal_effects"]
        if not row["name"].startswith(separated)
    ]
    return Table("Average effects", ["average effect of", "change", f"{tables.level(update)} lower", "upper"], rows)


def _bayes_factor(row: Record) -> str:
    """If the inclusion probability is almost 0 or 1, the update has only a bound for its Bayes factor."""
    bound = ">" if row["pip"] > 1 - 1e-6 else "<" if row["pip"] < 1e-6 else ""
    return bound + tables.number(row["bayes_factor"], 3)
