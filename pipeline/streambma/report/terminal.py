"""Posterior updates, alerts and rejections as terminal text. Each takes the message's record."""

import io

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from streambma.report import sections, tables
from streambma.report.answer import answer, time_of
from streambma.report.coefficients import coefficients_table
from streambma.report.history import History
from streambma.report.keys import Overview, overview
from streambma.report.subject import Subject, published_subject
from streambma.report.tables import Record
from streambma.report.text import printable

_SHOWN_MODELS = 5
_SHOWN_DETAILS = 20
_BARS = " ▁▂▃▄▅▆▇█"
_STYLES = {"info": "cyan", "critical": "bold red"}
_ARROWS = {"up": "▲", "down": "▼", "mixed": "◆", "unknown": "?"}
_UNLIMITED = 1000


def console() -> Console:
    """Standard output. Nothing is read as markup, and a pipe gets lines of any length."""
    screen = Console(markup=False, highlight=False, emoji=False)
    return screen if screen.is_terminal else Console(markup=False, highlight=False, emoji=False, width=_UNLIMITED)


def posterior_text(update: Record) -> str:
    text = io.StringIO()
    Console(file=text, width=_UNLIMITED, color_system=None, force_jupyter=False).print(posterior_report(update))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def answer_text(subject: Subject) -> RenderableType:
    """What matters and how sure that is, what changed, and what makes the answer doubtful."""
    update, told = subject.update, answer(subject)
    others = "".join(f", {update[name]:,} {name}" for name in tables.FEED_COUNTS if update[name])
    counts = f"{update['n']:,} rows used, {update['rejected']:,} rejected{others}"
    lines: list[RenderableType] = [
        *(_text(f"Warning: {message}", "bold red") for message in tables.losses(update)),
        _text(f"{_key(update)}{told.question}?", "bold"),
        _text(". ".join(filter(None, [counts, time_of(subject)])) + ".", "dim"),
    ]
    findings = Table.grid(Column(), Column(overflow="fold"), padding=(0, 1))
    for own in told.findings:
        sure = "; ".join(filter(None, [own.figure, own.sureness, "see the notes" * own.doubted]))
        findings.add_row(_ARROWS[own.direction], _text(f"{own.label}: ", "bold").append(printable(own.sentence)))
        findings.add_row("", _text(sure, "dim"))
    lines += ["", findings] if told.findings else []
    lines += ["", *map(_text, told.others)] if told.others else []
    lines += ["", *(_text(sentence, "bold" * told.changed) for sentence in told.changes)]
    notes = [doubt.message for doubt in told.doubts if doubt.message not in tables.losses(update)]
    return Group(*lines, *(_text(f"Note: {message}", "yellow") for message in notes))


def history_report(history: History) -> RenderableType:
    """Each model's report, after an overview if there are several."""
    parts = [_overview(overview(history))] if history.keys[1:] else []
    for key in (None, *history.keys):
        if subject := published_subject(history, key):
            parts += ["", _report(subject)] if parts else [_report(subject)]
    return Group(*parts)


def posterior_report(update: Record) -> RenderableType:
    return _report(Subject(update))


def _report(subject: Subject) -> RenderableType:
    """The answer, and then the figures behind it."""
    update, lines = subject.update, [answer_text(subject), ""]
    lines += [_text(_key(update) + tables.heading(update), "bold"), _text(tables.provenance(update))]
    shown = [
        (coefficients_table(update), None),
        (tables.smooths(update), None),
        (sections.evidence_table(update), _SHOWN_DETAILS),
        (tables.models(update), _SHOWN_MODELS),
        (sections.changes_table(update), _SHOWN_DETAILS),
        (sections.marginal_table(update), _SHOWN_DETAILS),
        (sections.unselected_table(update), _SHOWN_DETAILS),
        *((table, _SHOWN_DETAILS) for table in tables.details(update)),
    ]
    for table, limit in shown:
        if table.rows:
            lines += ["", _table(table, limit)]
    lines.append("")
    lines += map(_text, filter(None, [tables.baselines_text(update)]))
    if tables.spiked(update):
        lines.append(
            _text("A coefficient's mean, sd and bounds are averaged over all models; it is 0 in those without it.")
        )
    if tables.selects(update):
        lines.append(_text(f"Median probability model: {tables.model_name(update['median_model'])}"))
    if update["stability"] is not None:
        lines.append(_text(f"Stability: the last window moved the predictions by {update['stability']:.2g}"))
    lines += map(_text, filter(None, [tables.scores_text(update)]))
    return Group(*lines)


def _overview(keys: Overview) -> RenderableType:
    rows = [
        tables.Row([row.key, f"{row.update['n']:,}", f"{row.update['rejected']:,}", ", ".join(row.reasons)])
        for row in keys.rows
    ]
    table = tables.Table("Keys", ["key", "rows used", "rejected", "needs attention"], rows)
    lost = [_text(f"Warning: {keys.keyless}", "bold red")] if keys.keyless else []
    return Group(*lost, _text(keys.summary, "bold"), "", _table(table, _SHOWN_DETAILS))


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
