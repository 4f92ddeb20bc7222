"""`streambma rank`."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streambma.cli import options, pipelines
from streambma.cli.output import Skipped, progress, say, say_notes
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.analysis.ranking import Listing
    from streambma.files import Source


def rank(
    model: Annotated[
        Path,
        Argument(
            metavar="CONFIG|STATE",
            help="The config of a pipeline with a count table; or a count model's state, from fit --save or export.",
        ),
    ],
    file: Annotated[str | None, Argument(metavar="[FILE]", help="With a state: the sites' rows.")] = None,
    by: Annotated[str | None, Option(metavar="COLUMN", help="With a state: the column that names the site.")] = None,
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
    brokers: pipelines.Brokers = None,
    name: pipelines.Name = None,
) -> None:
    """Print each site's observed, predicted and empirical Bayes expected count, the largest excess first, as CSV."""
    import json

    from streambma.files import ReadOptions, open_source
    from streambma.report.export import write_csv

    if file and by:
        source = open_source(file, ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels))
        records, notes = _from_file(model, source, by, level, key, date_format)
    elif file or by or _is_state(model):
        raise InputError("give a state with a file and --by, or else only the config of a pipeline with [count]")
    else:
        from streambma.kafka.admin.ranking import live_ranking

        records, notes = live_ranking(pipelines.load_in_force(model, brokers, name), key, level)
    for note in notes:
        say(note)
    if as_json:
        sys.stdout.writelines(json.dumps(record) + "\n" for record in records)
    else:
        write_csv(sys.stdout, [list(records[0]), *(list(record.values()) for record in records)])


def _is_state(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(5)[1:] == b"SBMA"
    return False


def _from_file(
    state: Path, source: "Source", by: str, level: float | None, key: str | None, date_format: str | None
) -> "Listing":
    from streambma.analysis.ranking import Ranking, listing
    from streambma.cli.states import Models
    from streambma.files.learn import read_columns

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
    return listing(used, spec.credible_level)
