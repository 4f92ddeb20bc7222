"""`streambma redrive`."""

import sys
from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streambma.cli import options, pipelines
from streambma.cli.output import say, say_notes
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.config.pipeline import Config
    from streambma.files import ReadOptions

_ID, _REASON, _LISTED_REASONS = "rejection", "rejection_reason", 5


def redrive(
    config: options.ConfigFile,
    repairs: Annotated[
        str | None, Option(metavar="FILE", help="Mended cells, by the id in its column `rejection`; see --list.")
    ] = None,
    as_list: Annotated[
        bool, Option("--list", help="Send nothing. Print the rows that would stay rejected as CSV, to be mended.")
    ] = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Send again the rejected messages that the config, or a file of repairs, now allows.

    Each counts once, however often this is run, and is not late. It leaves the updates' count of rejected rows.
    """
    from streambma.files import ReadOptions
    from streambma.kafka.admin.redrive import Redrive
    from streambma.kafka.scan import Scanner
    from streambma.report.export import write_csv
    from streambma.values.cells import to_label

    settings = pipelines.load_in_force(config, brokers)
    mended = (
        _read_repairs(settings, repairs, ReadOptions(encoding, delimiter, decimal, sheet, file_format))
        if repairs
        else {}
    )
    with Scanner(settings) as scanner:
        sender = Redrive(settings, scanner)
        waiting = sender.waiting(mended)
    ready, staying = [own for own in waiting if not own.obstacle], [own for own in waiting if own.obstacle]
    if as_list:
        write_csv(sys.stdout, [[_ID, _REASON, *settings.columns]])
        for own in staying:
            write_csv(
                sys.stdout, [[own.id, own.obstacle, *map(to_label, map(sender.fields(own).get, settings.columns))]]
            )
    else:
        sender.send(ready)
    say(
        f"{'would send' if as_list else 'sent'} {len(ready):,} again, {sum(own.repaired for own in ready):,} of them "
        f"repaired; {len(staying):,} stay rejected; {len(sender.sent_before):,} were sent before"
    )
    for reason, count in Counter(own.obstacle for own in staying).most_common(_LISTED_REASONS):
        say(f"{count:,} stay: {reason}")


def _read_repairs(config: "Config", file: str, reading: "ReadOptions") -> dict[str, dict[str, Any]]:
    from streambma.data.detect import match_columns
    from streambma.files import open_source
    from streambma.values.cells import to_label, to_values

    source = open_source(file, reading)
    say_notes(source.header.notes)
    id_column = match_columns([_ID], source.names, source.label)[_ID]
    own_names = [name for name in source.names if name not in (id_column, _REASON)]
    # A misspelt column would otherwise repair nothing, in silence.
    names = match_columns(own_names, config.columns, "the config")
    repairs: dict[str, dict[str, Any]] = {}
    for chunk in source.chunks():
        for place, reason in chunk.unreadable:
            raise InputError(f"{chunk.where(place)}: {reason}; nothing was sent")
        columns = {name: to_values(chunk.columns[name]) for name in source.names}
        for row, place in enumerate(chunk.places.tolist()):
            if not (name := to_label(columns[id_column][row])) or name in repairs:
                raise InputError(f"{chunk.where(place)}: give each row the id of another rejection; nothing was sent")
            repairs[name] = {theirs: columns[own][row] for own, theirs in names.items()}
    return repairs
