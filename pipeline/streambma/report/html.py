"""The HTML that the report, the dashboard and the notebook share. Templates escape all text."""

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from streambma.report import answer, keys, tables
from streambma.report.coefficients import coefficients_table
from streambma.report.effects import forest
from streambma.report.sections import changes_table, evidence_table
from streambma.report.subject import Subject
from streambma.report.tables import Record

ASSETS = Path(__file__).parent / "assets"


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


def notebook(update: Record) -> str:
    shown = [coefficients_table, tables.smooths, evidence_table, tables.models, changes_table]
    found = [*(make(update) for make in shown), *tables.details(update)]
    return render("notebook.html", update=update, told=answer.answer(Subject(update)), shown=found)


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(tables=tables, answers=answer, forest=forest, MOST_KEY_ROWS=keys.MOST_ROWS)
    templates.filters["count"] = "{:,}".format
    return templates
