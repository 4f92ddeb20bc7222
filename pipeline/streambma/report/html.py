"""The HTML that the report, the dashboard and the notebook share. Templates escape all text."""

import re
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from streambma.report import answer, keys, tables
from streambma.report.coefficients import coefficients_table
from streambma.report.effects import forest
from streambma.report.sections import changes_table, evidence_table
from streambma.report.subject import Subject
from streambma.report.tables import Record

ASSETS = Path(__file__).parent / "assets"

# A date, a range such as 10-24 or a number such as 1e-05, which a browser would break at its hyphen.
_HYPHENATED = re.compile(r"(-?\d[\d.,]{0,12}e?(?:-\d[\d.,]{0,12}){1,2})")
_JOINT = re.compile(r"(?<=[_/(\[])(?=\w{3})|(?<=[a-z][a-z]\.)(?=[A-Za-z])|(?<=[a-z]{3})(?=[A-Z][a-z]{3})")
_LONG_WORD = re.compile(r"\S{20,}")


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


def notebook(update: Record) -> str:
    shown = [coefficients_table, tables.smooths, evidence_table, tables.models, changes_table]
    found = [*(make(update) for make in shown), *tables.details(update)]
    return render("notebook.html", update=update, told=answer.answer(Subject(update)), shown=found)


def _unbroken(text: str) -> Markup:
    """The text, escaped, and marked so that a line may break between the parts of a long name, but in no number."""
    parts = []
    for at, part in enumerate(_HYPHENATED.split(text)):
        if at % 2:
            parts.append(Markup('<span class="whole">{}</span>').format(part))
        else:
            parts.append(Markup("<wbr>").join(_JOINT.split(part)) if _LONG_WORD.search(part) else escape(part))
    return Markup().join(parts)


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
    templates.filters["unbroken"] = _unbroken
    return templates
