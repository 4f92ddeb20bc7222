"""`streambma predict`."""

import sys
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
    explain: Annotated[int, Option(min=0, metavar="N", help="With --json: list the N terms that contribute most.")] = 0,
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

    from streambma.cli.states import Models
    from streambma.files import ReadOptions, open_source
    from streambma.files.learn import read_columns
    from streambma.report.export import write_csv
    from streambma.serving.models import Model, ModelSet
    from streambma.serving.scoring import Question, score
    from streambma.values.cells import cell, to_label

    if explain and not as_json:
        raise InputError("--explain lists terms for each row, which CSV cannot hold; add --json")
    source = open_source(file, ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels))
    say_notes(source.header.notes)
    models, kept = Models(state, key, date_format, source.names), list(dict.fromkeys(keep or []))
    engine = models.session.engine
    spec = engine.spec if level is None else engine.spec.changed(credible_level=level)
    chosen = ModelSet(
        {name: Model.of(own, model) for name, own in models.analyses.items()}, next(iter(models.columns), None)
    )
    answered = [*chosen.figure_names, *(["update_id", "contributions"] if explain else []), "reason"]
    header, question = ["row", *kept, *answered], Question(spec.credible_level, time, explain)
    if len(set(header)) < len(header):
        raise InputError(f"--keep cannot copy a column named {', '.join(name for name in header if name not in kept)}")
    wanted = [*engine.coding.formula.predictor_columns, *models.columns, *kept] or source.names[:1]
    skipped, done = Skipped(), 0
    with progress(source.label) as advance:
        for columns, chunk in read_columns(source, wanted):
            answers = score(chosen, columns, len(chunk.places), question)
            records = answers.records(chosen.figure_names, explained=bool(explain))
            # A row that cannot be predicted keeps its place, so that the output lines up with the input.
            lines: list[list[Any]] = [[place, *[None] * (len(header) - 2), why] for place, why in chunk.unreadable]
            for row, (place, record) in enumerate(zip(chunk.places.tolist(), records, strict=True)):
                copied = [to_label(cell(columns[name], row)) for name in kept]
                lines.append([place, *copied, *map(record.get, answered)])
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
