"""The rows that a sample of raw events gives under [prepare] and [count], as a file from which `init` can draft."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.files.formats import open_source
from streambma.files.learn import read_columns
from streambma.files.pieces import Divisible
from streambma.files.source import Source
from streambma.results import Rejection
from streambma.stream.batch import Batch
from streambma.stream.count.counter import Counter, Refused
from streambma.stream.count.events import EventStage
from streambma.stream.count.messages import ENDED, Events
from streambma.stream.count.ranking import closed_rows
from streambma.stream.count.state import Counts
from streambma.stream.count.units import Units
from streambma.stream.prepare.preparer import Preparer
from streambma.stream.prepare.sources import columns_in, completed
from streambma.stream.stages import base
from streambma.stream.stages.history import History
from streambma.stream.steps import run
from streambma.values import cells

_MOST_ROWS = 1_000_000


def prepared_sample(config: Config, source: Source, folder: Path) -> tuple[Divisible, list[str]]:
    """Also returns the reason for each message that was rejected."""
    reasons, path, count = list[str](), folder / "rows.csv", 0
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_ALL)
        for columns in (_counted if config.count else _queried)(config, source, reasons):
            rows = list(zip(*(map(cells.to_label, cells.to_values(own)) for own in columns.values()), strict=True))
            writer.writerows(rows if file.tell() else [list(columns), *rows])
            if (count := count + len(rows)) >= _MOST_ROWS:
                break
    if not count:
        why = f"the first rejection says: {reasons[0]}" if reasons else "the query leaves out every message"
        raise InputError(f"{source.label} gives no rows; {why}")
    sample = open_source(path)
    sample.label = f"the rows from {source.label}"
    return sample, reasons


def _batches(config: Config, source: Source, needed: Sequence[str]) -> Iterator[Batch]:
    done = 0
    for columns, chunk in read_columns(source, list(columns_in(config, source.names, source.label, needed))):
        if size := len(chunk.places):
            yield Batch(completed(config, columns), offset_of=range(done, done := done + size).__getitem__)


def _queried(config: Config, source: Source, reasons: list[str]) -> Iterator[cells.Columns]:
    preparer = Preparer.of(config, list(dict.fromkeys([*config.row_columns, *config.records.columns])))
    assert preparer
    for batch in _batches(config, source, preparer.needed):
        prepared = preparer.prepare(batch)
        reasons += prepared.rejected.values()
        yield prepared.columns


def _counted(config: Config, source: Source, reasons: list[str]) -> Iterator[cells.Columns]:
    units, place = Units(config), base.Source(config.kafka.topics[0], 0)
    stage, counter = EventStage(config, History(config), units), Counter(Counts(), units, [place.topic], 2**62)

    def take(output: base.Output) -> None:
        if isinstance(output, Rejection):
            reasons.append(output.reason)
        elif isinstance(output, Events):
            reasons.extend(own.reason for own in counter.read(output) if isinstance(own, Refused) and own.source)

    batches = _batches(config, source, stage.preparer.needed if stage.preparer else ())
    state = run(stage.advance(stage.start(place, 1), place, batches), take)
    take(stage.silence(state, place, 2**62, ENDED))
    return (units.rows(*own) for own in closed_rows(counter.result(), units))
