"""`streambma predict`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from streambma.cli import options
from streambma.cli.output import Skipped, progress, say_notes
from streambma.errors import InputError


def predict(
    state: Annotated[Path, Argument(metavar="STATE", help="A state file, from fit --save or export.")],
    file: options.DataFile,
    model: Annotated[
        Literal["average", "median", "best"], Option(help="All models, the median probability model, or the best.")
    ] = "average",
    level: Annotated[float | None, Option(help="The intervals' probability; the state's by default.")] = None,
    time: Annotated[float | None, Option(help="For family survival: the time to survive to.")] = None,
    keep: Annotated[list[str] | None, Option(metavar="COLUMN", help="Copy this column too, such as an id.")] = None,
    key: options.Key = None,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
    value_labels: options.ValueLabels = None,
) -> None:
    """Print each row's predicted mean or probabilities, with intervals, as CSV."""
    import json

    import numpy as np

    from streambma.cli.states import Models
    from streambma.files import ReadOptions, open_source
    from streambma.files.learn import read_columns
    from streambma.report.export import write_csv
    from streambma.values.cells import cell, to_label

    source = open_source(file, ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels))
    say_notes(source.header.notes)
    models, kept = Models(state, key, date_format, source.names), list(dict.fromkeys(keep or []))
    engine = models.session.engine
    spec = engine.spec if level is None else engine.spec.changed(credible_level=level)
    # Keys may have seen different outcomes, and then each leaves the others' columns empty.
    figure_names = list(dict.fromkeys(name for own in models.analyses.values() for name in own.predicted))
    header = ["row", *kept, *figure_names, "reason"]
    if len(set(header)) < len(header):
        raise InputError(f"--keep cannot copy a column named {', '.join(name for name in header if name not in kept)}")
    wanted = [*engine.coding.formula.predictor_columns, *models.columns, *kept] or source.names[:1]
    skipped, done = Skipped(), 0
    with progress(source.label) as advance:
        for columns, chunk in read_columns(source, wanted):
            nothing, faults, predicted = [None] * len(figure_names), dict[int, str](), dict[int, Sequence[Any]]()
            for name, rows, own in models.split(columns, len(chunk.places), faults):
                figures, reasons = models.analyses[name].predict(own, model, spec.credible_level, time)
                faults |= {int(rows[row]): reason for row, reason in reasons.items()}
                usable = np.delete(rows, list(reasons)).tolist()
                listed = (figures[name].tolist() if name in figures else [None] * len(usable) for name in figure_names)
                predicted |= zip(usable, zip(*listed, strict=True), strict=True)
            # A row that cannot be predicted keeps its place, so that the output lines up with the input.
            lines: list[list[Any]] = [[place, *[None] * len(kept), *nothing, why] for place, why in chunk.unreadable]
            for row, place in enumerate(chunk.places.tolist()):
                copied = [to_label(cell(columns[name], row)) for name in kept]
                lines.append([place, *copied, *predicted.get(row, nothing), faults.get(row)])
            lines.sort(key=lambda line: line[0])
            for number, line in enumerate(lines, done + 1):
                if line[-1]:
                    skipped.add(chunk.where(line[0]), line[-1])
                line[0] = number
            if as_json:
                sys.stdout.writelines(json.dumps(dict(zip(header, line, strict=True))) + "\n" for line in lines)
            else:
                write_csv(sys.stdout, lines if done or not lines else [header, *lines])
            done += len(lines)
            advance(chunk.progress)
    skipped.summarise("not predicted")
    if skipped.count == done:
        raise InputError(f"no row of {source.label} could be predicted")
