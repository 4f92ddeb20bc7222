"""`streambma backtest`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streambma.cli import options
from streambma.cli.finish import check_targets
from streambma.cli.output import Skipped, progress, say_notes
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.config.pipeline import Config
    from streambma.files import ReadOptions
    from streambma.stream.stages.backtest import Backtest
    from streambma.stream.stages.local import Published


def backtest(
    config: options.ConfigFile,
    files: Annotated[list[str], Argument(metavar="FILE...", help="Read in order, as one feed; - is standard input.")],
    topic: options.OutputTopic = "posteriors",
    as_json: options.Json = False,
    save: Annotated[Path | None, Option(metavar="STATE", help="Write the last state here, with every key.")] = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
    value_labels: options.ValueLabels = None,
) -> None:
    """Print what a worker would publish for the rows of some files, without Kafka."""
    from streambma.cli.printing import OutputPrinter
    from streambma.config.pipeline import load_config
    from streambma.files import ReadOptions
    from streambma.kafka.messages import topic_of
    from streambma.results import record_of

    settings = load_config(config, needs_broker=False)
    if date_format:
        settings = settings.changed(model=settings.model.changed(date_format=date_format))
    check_targets(save, None)
    if save and save.resolve() in [path.resolve() for path in (config, *map(Path, files))]:
        raise InputError(f"--save would overwrite {save}; name another file")
    reading = ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels).over(settings.files)
    printer = OutputPrinter(topic, as_json)

    def show(output: "Published") -> None:
        if topic_of(output) == topic:
            printer.print(record_of(output))

    run = run_over(settings, files, reading, show)
    if save:
        run.session().save(save)
    printer.print_tables()


def run_over(
    settings: "Config", files: list[str], reading: "ReadOptions", on_output: "Callable[[Published], None]"
) -> "Backtest":
    """Read the files to their end, naming the rows that are rejected. Raises InputError if none could be used."""
    from streambma.files import open_source
    from streambma.files.learn import feed_backtest
    from streambma.results import Rejection
    from streambma.stream.stages.backtest import Backtest

    sources = [open_source(file, reading) for file in files]
    say_notes(note for source in sources for note in source.header.notes)
    skipped, rejections = Skipped(), list[Rejection]()

    def publish(output: "Published") -> None:
        if isinstance(output, Rejection):
            rejections.append(output)
        on_output(output)

    def tell(place_of: Callable[[int], str]) -> None:
        for own in rejections:
            is_count = settings.count and own.topic == settings.events_topic
            skipped.add(f"the row {(own.value or b'').decode():.200}" if is_count else place_of(own.offset), own.reason)
        rejections.clear()

    run = Backtest(settings, publish)
    for source in sources:
        with progress(source.label, bar=False) as advance:
            for place_of, share in feed_backtest(run, source):
                tell(place_of)
                advance(share)
    run.close()
    tell(lambda offset: f"event {offset + 1:,}")
    skipped.summarise("rejected")
    if skipped.count == run.position and not settings.count:
        raise InputError(f"no row of {', '.join(source.label for source in sources)} could be used")
    return run
