"""The pieces of HTML that the report, the dashboard and the notebook share. Templates escape all text."""

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from streambma.report import tables
from streambma.report.effects import effects, ranked_terms
from streambma.report.tables import Record

ASSETS = Path(__file__).parent / "assets"


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


def pieces(update: Record | None, alerts: list[Record]) -> dict[str, Markup]:
    """The page's HTML fragments by name. One with nothing to show is empty."""
    parts: Any = _templates().get_template("pieces.html").module
    found = {"alerts": parts.alerts(alerts), "loss": parts.loss(update)}
    found["overview"] = parts.overview(update, ranked_terms(update) if update else [])
    if update and update["coefficients"]:
        found |= {
            "coefficients": parts.coefficients(update, *effects(update)),
            "selection": parts.cards([tables.evidence(update), tables.models(update)]),
            "details": parts.cards(tables.details(update)),
        }
    return dict.fromkeys(("coefficients", "selection", "details"), Markup()) | found


def notebook(update: Record) -> str:
    shown = [tables.coefficients, tables.smooths, tables.evidence, tables.models]
    return render("notebook.html", update=update, shown=[*(make(update) for make in shown), *tables.details(update)])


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
