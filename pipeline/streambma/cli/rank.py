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
    """Print each site's observed, predicted and empirical Bayes expected count, the largest excess first, as CSV."""
    import json

    from streambma.analysis.ranking import Ranking, Site
    from streambma.cli.states import Models
    from streambma.files import ReadOptions, open_source
    from streambma.files.learn import read_columns
    from streambma.report.export import write_csv

    source = open_source(file, ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels))
    say_notes(source.header.notes)
    models, skipped = Models(state, key, date_format, source.names), Skipped()
    engine = models.session.engine
    spec = engine.spec if level is None else engine.spec.changed(credible_level=level)
    rankings = {name: Ranking(analysis, by) for name, analysis in models.analyses.items()}
    wanted = [*engine.coding.formula.columns, *filter(None, [spec.weights, spec.sampling_weights]), *models.columns]
    wanted += [ranking.column for ranking in rankings.values()]
    used = dict[str, Ranking]()
    with progress(source.label) as advance:
        for columns, chunk in read_columns(source, list(dict.fromkeys(wanted))):
            faults: dict[int, str] = {}
            for name, rows, own in models.split(columns, len(chunk.places), faults) if len(chunk.places) else ():
                reasons = rankings[name].add(own)
                faults |= {int(rows[row]): reason for row, reason in reasons.items()}
                if len(reasons) < len(rows):
                    used[name] = rankings[name]
            for place, why in sorted([(int(chunk.places[row]), why) for row, why in faults.items()] + chunk.unreadable):
                skipped.add(chunk.where(place), why)
            advance(chunk.progress)
    skipped.summarise("left out")
    if not used:
        raise InputError(f"{source.label}: no row could be used")
    ranked: list[tuple[str, Site]] = []
    for name, ranking in sorted(used.items()):
        (sites, theta), prefix = ranking.sites(spec.credible_level), f"{name}: " if name else ""
        for warning in ranking.warnings():
            say(f"warning: {prefix}{warning}")
        source_of_theta = "" if ranking.own_theta else ", estimated from them"
        say(f"{prefix}{len(sites):,} sites, with theta = {theta:.4g}{source_of_theta}")
        ranked += [(name, site) for site in sites]
    ranked.sort(key=lambda pair: -pair[1].excess)
    records = [({"key": name} if name else {}) | site._asdict() for name, site in ranked]
    if as_json:
        sys.stdout.writelines(json.dumps(record) + "\n" for record in records)
    else:
        write_csv(sys.stdout, [list(records[0]), *(list(record.values()) for record in records)])
