"""The report: one HTML file with no script and no outside reference."""

import base64
import io
import os
import threading
import time
import warnings
from collections.abc import Iterable
from pathlib import Path

import matplotlib

from streambma.analysis.analysis import Analysis
from streambma.errors import InputError
from streambma.report import html, plots, tables
from streambma.report.export import coefficients_csv
from streambma.report.history import Track
from streambma.report.keys import Overview
from streambma.report.over_time import newest_change
from streambma.report.plots import Panel
from streambma.report.sections import sections
from streambma.report.subject import Subject
from streambma.report.tables import Record

# The plots that the dashboard lacks.
_PICTURED = ("models", "densities", "validation")
# Matplotlib's settings belong to the whole process.
_DRAWING = threading.Lock()


def subject_of(update: Record, analysis: Analysis | None, earlier: Iterable[Record]) -> Subject:
    """What a report draws for an update that was made just now. `earlier` are the same model's, in order."""
    track = Track()
    for record in earlier:
        if record["n"] < update["n"]:
            track.add(record)
    track.add(update)
    return Subject(update, analysis, track.points, updated=int(1000 * time.time()))


def write_report(path: str | os.PathLike[str], subject: Subject) -> None:
    update = subject.update
    if not update["n"]:
        raise InputError("the model has used no rows yet, so there is nothing to report")
    name = update["pipeline"] or update["formula"].partition(" ~")[0]
    page = html.render(
        "report.html",
        name=name if update["key"] is None else f"{name}: {update['key']}",
        subject=subject,
        change_chart=newest_change(subject),
        sections=list(sections(subject)),
        sampled=subject.analysis is not None and subject.analysis.fit.details.coefficient_draws is not None,
        spiked=tables.spiked(update),
        panels={kind: plots.KINDS[kind][0](subject) for kind in _PICTURED},
        picture=_picture,
        chart_panel=plots.chart_panel,
        csv=_address("text/csv", coefficients_csv([update])),
    )
    _write(path, page)


def write_overview(path: str | os.PathLike[str], name: str, overview: Overview) -> None:
    """The report on a pipeline that has a model for each key."""
    csv = _address("text/csv", coefficients_csv(row.update for row in overview.rows))
    _write(path, html.render("report.html", name=name, subject=None, overview=overview, csv=csv))


def _write(path: str | os.PathLike[str], page: str) -> None:
    try:
        Path(path).write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _picture(panel: Panel) -> str:
    drawing = io.BytesIO()
    # Text is left to the browser, whose fonts cover more scripts. The salt makes the picture repeatable.
    with (
        _DRAWING,
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "streambma"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plots.figure([panel]).savefig(drawing, format="svg", metadata={"Date": None})
    return _address("image/svg+xml", drawing.getvalue())


def _address(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
