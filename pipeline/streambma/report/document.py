"""The report: one HTML file with no script and no outside reference."""

import base64
import io
import os
import threading
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import matplotlib

from streambma.analysis.analysis import Analysis
from streambma.errors import InputError
from streambma.report import html, plots, tables
from streambma.report.export import coefficients_csv
from streambma.report.history import Track
from streambma.report.plots import Panel, Subject
from streambma.report.tables import Record

_PICTURED = ("effects", "history", "smooths", "models", "densities", "validation")
# Matplotlib's settings belong to the whole process.
_DRAWING = threading.Lock()


class Picture(NamedTuple):
    title: str
    address: str


def subject_of(update: Record, analysis: Analysis | None, earlier: Iterable[Record]) -> Subject:
    """What a report draws for this update. `earlier` are updates of the same model, in order."""
    track = Track()
    for record in earlier:
        if record["n"] < update["n"]:
            track.add(record)
    track.add(update)
    return Subject(update, analysis, track.points)


def write_report(path: str | os.PathLike[str], subject: Subject, alerts: list[Record] | None = None) -> None:
    """Write the HTML report. `alerts` is None if they are unknown, as for a state file."""
    update = subject.update
    if not update["n"]:
        raise InputError("the model has used no rows yet, so there is nothing to report")
    page = html.render(
        "report.html",
        update=update,
        pieces=html.pieces(update, alerts or []),
        has_alerts=alerts is not None,
        has_state=subject.analysis is not None,
        sampled=subject.analysis is not None and subject.analysis.fit.details.coefficient_draws is not None,
        spiked=tables.spiked(update),
        pictures={kind: [_picture(panel) for panel in plots.KINDS[kind][0](subject)] for kind in _PICTURED},
        csv=_address("text/csv", coefficients_csv(update)),
    )
    try:
        Path(path).write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _picture(panel: Panel) -> Picture:
    drawing = io.BytesIO()
    # Text is left to the browser, whose fonts cover more scripts. The salt makes the file repeatable.
    with (
        _DRAWING,
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "streambma"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plots.figure([panel]).savefig(drawing, format="svg", metadata={"Date": None})
    return Picture(panel.title, _address("image/svg+xml", drawing.getvalue()))


def _address(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
