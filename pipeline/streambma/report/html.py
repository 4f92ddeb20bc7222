"""The pieces of HTML that the report, the dashboard and the notebook share. Templates escape all text."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from streambma.report import tables
from streambma.report.tables import Record

ASSETS = Path(__file__).parent / "assets"


class Effect(NamedTuple):
    """A line of the forest plot. `places` are those of lower, mean, upper and no effect, in percent."""

    coefficient: Record
    estimate: str
    interval: str
    places: list[float] | None


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


def pieces(update: Record | None, alerts: list[Record]) -> dict[str, Markup]:
    """By name; a piece with nothing to show is empty."""
    parts: Any = _templates().get_template("pieces.html").module
    found = {"alerts": parts.alerts(alerts), "overview": parts.overview(update)}
    if update and update["coefficients"]:
        found |= {
            "coefficients": parts.coefficients(update, _effects(update)),
            "selection": parts.cards([tables.evidence(update), tables.models(update)]),
            "details": parts.cards(tables.details(update)),
        }
    return dict.fromkeys(("coefficients", "selection", "details"), Markup()) | found


def notebook(update: Record) -> str:
    shown = [tables.coefficients, tables.smooths, tables.evidence, tables.models]
    return render("notebook.html", update=update, shown=[*(make(update) for make in shown), *tables.details(update)])


def _effects(update: Record) -> list[Effect]:
    slopes = update["coefficients"][1:]
    show = tables.ratio_text if tables.ratio_name(update) else lambda value: tables.number(value, 3)
    ends = [0.0, *(row[part] for row in slopes for part in ("lower", "mean", "upper"))]
    low, span = min(ends), max(ends) - min(ends) or 1.0
    return [
        Effect(
            row,
            show(row["mean"]),
            f"{show(row['lower'])} to {show(row['upper'])}",
            [round(3 + 94 * (value - low) / span, 2) for value in (row["lower"], row["mean"], row["upper"], 0)],
        )
        if tables.is_estimated(row)
        else Effect(row, "", row["status"], None)
        for row in slopes
    ]


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals["tables"] = tables
    templates.filters["count"] = "{:,}".format
    return templates
