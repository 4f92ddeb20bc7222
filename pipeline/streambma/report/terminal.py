"""Posterior updates, alerts and rejections as terminal text. Each takes the message's record."""

import io

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from streambma.report import tables
from streambma.report.tables import Record
from streambma.report.text import printable

_SHOWN_MODELS = 5
_SHOWN_DETAILS = 20
_BARS = " ▁▂▃▄▅▆▇█"
_STYLES = {"info": "cyan", "critical": "bold red"}
_UNLIMITED = 1000


def console() -> Console:
    """Standard output. Nothing is read as markup, and a pipe gets lines of any length."""
    screen = Console(markup=False, highlight=False, emoji=False)
    return screen if screen.is_terminal else Console(markup=False, highlight=False, emoji=False, width=_UNLIMITED)


def posterior_text(update: Record) -> str:
    text = io.StringIO()
    Console(file=text, width=_UNLIMITED, color_system=None, force_jupyter=False).print(posterior_report(update))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def posterior_report(update: Record) -> RenderableType:
    others = "".join(f", {update[name]:,} {name}" for name in tables.FEED_COUNTS if update[name])
    lines: list[RenderableType] = [
        *(_text(f"Warning: {message}", "bold red") for message in tables.notes(update, of_loss=True)),
        _text(_key(update) + tables.heading(update), "bold"),
        _text(f"{update['n']:,} rows used, {update['rejected']:,} rejected{others}; {tables.provenance(update)}"),
    ]
    shown = [
        (tables.coefficients(update), None),
        (tables.smooths(update), None),
        (tables.evidence(update), _SHOWN_DETAILS),
        (tables.models(update), _SHOWN_MODELS),
        *((table, _SHOWN_DETAILS) for table in tables.details(update)),
    ]
    for table, limit in shown:
        if table.rows:
            lines += ["", _table(table, limit)]
    lines.append("")
    lines += map(_text, filter(None, [tables.baselines_text(update)]))
    if tables.selects(update):
        lines.append(_text(f"Median probability model: {tables.model_name(update['median_model'])}"))
    if update["stability"] is not None:
        lines.append(_text(f"Stability: the last window moved the predictions by {update['stability']:.2g}"))
    lines += map(_text, filter(None, [tables.scores_text(update)]))
    return Group(*lines, *(_text(f"Note: {message}", "yellow") for message in tables.notes(update, of_loss=False)))


def posterior_line(update: Record) -> Text:
    """One line: the rows, a bar for each term's inclusion probability, and the median probability model."""
    bars = "".join(_BARS[round(pip * (len(_BARS) - 1))] for pip in list(tables.inclusion(update).values())[:40])
    stability = "     -" if update["stability"] is None else f"{update['stability']:6.4f}"
    model = tables.model_name(update["median_model"]) if update["n"] else f"{update['rejected']:,} rejected"
    marks = [*[f"{update['late']:,} late"] * bool(update["late"]), *["provisional"] * update["provisional"]]
    mark = f" ({', '.join(marks)})" if marks else ""
    return _text(f"{_key(update)}n={update['n']:<7,} stability={stability} |{bars}| {model}{mark}")


def alert_line(alert: Record) -> Text:
    return _text(f"{alert['severity']}: {_key(alert)}{alert['message']}", _STYLES.get(alert["severity"], "yellow"))


def rejection_line(rejection: Record) -> Text:
    value = (rejection["value"] or b"")[:120].decode(errors="backslashreplace")
    place = f"{rejection['topic']}, partition {rejection['partition']}, offset {rejection['offset']}"
    return _text(f"{place}: {rejection['reason']}: {value}")


def _table(table: tables.Table, limit: int | None) -> Table:
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    drawn.add_column(table.headings[0], overflow="fold")
    for heading in table.headings[1:]:
        # A narrow terminal folds a figure; cutting it short would change its value.
        drawn.add_column(heading, justify="right", overflow="fold")
    for row in table.rows[:limit]:
        drawn.add_row(*map(_text, row.cells), style="dim" if row.faint else "")
    if limit == _SHOWN_DETAILS and len(table.rows) > limit:
        drawn.add_row(f"and {len(table.rows) - limit:,} more", style="dim")
    return drawn


def _key(record: Record) -> str:
    return "" if record["key"] is None else f"[{record['key']}] "


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
