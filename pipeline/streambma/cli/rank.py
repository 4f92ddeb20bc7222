"""`streambma rank`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streambma.cli import options
from streambma.cli.output import Skipped, progress, say, say_notes
from streambma.errors import InputError


def rank(
    state: Annotated[Path, Argument(metavar="STATE", help="A count model's state file, from fit --save or export.")],
    file: options.DataFile,
    by: Annotated[str, Option(metavar="COLUMN", help="The column that names each row's site.")],
    level: Annotated[float | None, Option(help="The intervals' probability; the state's by default.")] = None,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
    value_labels: options.ValueLabels = None,
) -> None:
    """Print each site's observed, predicted and empirical Bayes expected count, the largest excess first, as CSV."""
    import json

    from streambma.analysis.ranking import Ranking, Site
    from streambma.files import ReadOptions, open_source
    from streambma.files.learn import read_columns
    from streambma.report.export import write_csv
    from streambma.stream.session import Session

    session = Session.load(state)
    if date_format:
        session.reconfigure(session.engine.spec.changed(date_format=date_format))
    spec = session.engine.spec if level is None else session.engine.spec.changed(credible_level=level)
    ranking, skipped = Ranking(session.analysis(), by), Skipped()
    source = open_source(file, ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels))
    say_notes(source.header.notes)
    wanted = dict.fromkeys(
        [*session.engine.coding.formula.columns, *filter(None, [spec.weights, spec.sampling_weights]), ranking.column]
    )
    with progress(source.label) as advance:
        for columns, chunk in read_columns(source, list(wanted)):
            faults = ranking.add(columns) if len(chunk.places) else {}
            for place, reason in sorted(
                [(int(chunk.places[row]), why) for row, why in faults.items()] + chunk.unreadable
            ):
                skipped.add(chunk.where(place), reason)
            advance(chunk.progress)
    skipped.summarise("left out")
    try:
        sites, theta = ranking.sites(spec.credible_level)
    except InputError as error:
        raise InputError(f"{source.label}: {error}") from None
    for warning in ranking.warnings():
        say(f"warning: {warning}")
    say(f"{len(sites):,} sites, with theta = {theta:.4g}{'' if ranking.own_theta else ', estimated from them'}")
    if as_json:
        sys.stdout.writelines(json.dumps(site._asdict()) + "\n" for site in sites)
    else:
        write_csv(sys.stdout, [Site._fields, *sites])
