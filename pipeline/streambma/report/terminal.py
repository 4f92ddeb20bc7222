"""Posterior updates, alerts and rejections as terminal text. Each takes the message's record."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from streambma.report.text import printable

Record = Mapping[str, Any]

_SHOWN_MODELS = 5
_BARS = " ▁▂▃▄▅▆▇█"


def console() -> Console:
    """Standard output. Nothing is read as markup, and a pipe gets lines of any length."""
    screen = Console(markup=False, highlight=False, emoji=False)
    return screen if screen.is_terminal else Console(markup=False, highlight=False, emoji=False, width=1000)


def posterior_report(update: Record) -> RenderableType:
    event = f" (event: {update['event']})" if update["event"] else ""
    lines: list[RenderableType] = [
        _text(update["formula"] + event, "bold"),
        _text(
            f"{update['n']:,} rows used, {update['rejected']:,} rejected; "
            f"{update['family']} ({update['link']}), "
            f"method {update['method']}, search {update['search']}"
        ),
    ]
    if update["coefficients"]:
        lines += ["", _coefficient_table(update), "", _model_table(update), ""]
        lines.append(_text(f"Median probability model: {_terms(update['median_model'])}"))
    if update["stability"] is not None:
        lines.append(_text(f"Stability: the last window moved the predictions by {update['stability']:.2g}"))
    return Group(*lines, *(_text(f"Note: {caveat['message']}", "yellow") for caveat in update["caveats"]))


def posterior_line(update: Record) -> Text:
    """One line: the rows, a bar for each term's inclusion probability, and the median probability model."""
    pips: dict[str, float] = {}
    for coefficient in update["coefficients"][1:]:
        pips[coefficient["term"]] = max(coefficient["pip"], pips.get(coefficient["term"], 0.0))
    bars = "".join(_BARS[round(pip * (len(_BARS) - 1))] for pip in list(pips.values())[:40])
    stability = "     -" if update["stability"] is None else f"{update['stability']:6.4f}"
    mark = " (provisional)" if update["provisional"] else ""
    return _text(f"n={update['n']:<7,} stability={stability} |{bars}| {_terms(update['median_model'])}{mark}")


def alert_line(alert: Record) -> Text:
    return _text(f"{alert['severity']}: {alert['message']}", "cyan" if alert["severity"] == "info" else "yellow")


def rejection_line(rejection: Record) -> Text:
    value = (rejection["value"] or b"")[:120].decode(errors="backslashreplace")
    place = f"{rejection['topic']}, partition {rejection['partition']}, offset {rejection['offset']}"
    return _text(f"{place}: {rejection['reason']}: {value}")


def _coefficient_table(update: Record) -> Table:
    level = f"{100 * update['credible_level']:g}%"
    table = _table("coefficient", "P(included)", "mean", "sd", f"{level} lower", "upper")
    for row in update["coefficients"]:
        if row["status"] in ("constant", "aliased"):
            table.add_row(_text(row["name"]), row["status"], style="dim")
        else:
            figures = [f"{row[name]:.4g}" for name in ("mean", "sd", "lower", "upper")]
            table.add_row(_text(row["name"]), f"{row['pip']:.3f}", *figures, style="" if row["pip"] >= 0.5 else "dim")
    return table


def _model_table(update: Record) -> Table:
    table = _table("top models", "probability")
    for model in update["models"][:_SHOWN_MODELS]:
        table.add_row(_text(_terms(model["terms"])), f"{model['probability']:.3f}")
    return table


def _table(first: str, *others: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(first, overflow="fold")
    for heading in others:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _terms(terms: list[str]) -> str:
    return " + ".join(terms) or "intercept only"


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
