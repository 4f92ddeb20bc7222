"""`streambma send`."""

import math
import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streambma.cli import options, pipelines
from streambma.cli.output import Skipped, progress, say, say_notes
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.files import Source
    from streambma.kafka.config import Config

# Under a broker's default limit, with room for the record's framing.
_MAX_MESSAGE_BYTES = 990_000


def send(
    config: options.ConfigFile,
    file: options.DataFile,
    topic: Annotated[str | None, Option(help="One of the config's input topics; the first by default.")] = None,
    partition: Annotated[int | None, Option(min=0, help="Send all rows here, not to each partition in turn.")] = None,
    rate: Annotated[float | None, Option(min=0.001, help="Rows a second; as fast as possible by default.")] = None,
    skip_unreadable: Annotated[
        bool, Option("--skip-unreadable", help="Leave out records that cannot be sent.")
    ] = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Publish a file's rows as observations."""
    from streambma.files import ReadOptions, open_source
    from streambma.kafka.sender import Sender

    settings = pipelines.load(config, brokers)
    reading = ReadOptions(encoding, delimiter, decimal, sheet, file_format).over(settings.files)
    model = settings.model.changed(date_format=date_format)
    dates = [*(use.column for use in model.coding().uses if use.kind == "date"), settings.window.time_column or ""]
    source = open_source(file, reading, needed=settings.columns, dates=dates, date_format=model.date_format)
    # The whole file is checked first: sending one again after a failure halfway would count rows twice.
    skipped = Skipped()
    if topic and topic not in settings.kafka.topics:
        raise InputError(f"{topic} is not among the config's kafka.topics")
    total = sum(rows for _, rows in _messages(settings, source, skipped.add, topic, rate))
    say_notes(source.header.notes)
    skipped.summarise("unreadable")
    if skipped.count and not skip_unreadable:
        raise InputError(
            f"nothing was sent: mend the {skipped.count:,} unreadable record(s), or pass --skip-unreadable"
        )
    sender = Sender(settings, topic, partition)
    started, sent = time.monotonic(), 0
    with progress(source.label) as advance:
        for message, rows in _messages(settings, source, lambda *_: None, topic, rate):
            if rate:
                time.sleep(max(0.0, started + sent / rate - time.monotonic()))
            sender.send(message)
            sent += rows
            if rate or rows > 1 or sent % 1000 == 0:
                advance(sent / total)
        sender.flush()
    say(f"sent {total:,} rows to {sender.topic}")


def file_messages(config: "Config", source: "Source", on_unreadable: Callable[[str, str], None]) -> Iterator[bytes]:
    """The file's rows as messages, with all of its columns."""
    return (message for message, _ in _messages(config, source, on_unreadable, None, None))


def _messages(
    config: "Config", source: "Source", on_unreadable: Callable[[str, str], None], topic: str | None, rate: float | None
) -> Iterator[tuple[bytes, int]]:
    """Each message, and the number of rows in it."""
    from streambma.features.detect import match_columns
    from streambma.kafka.codecs import codec_for
    from streambma.kafka.sender import observations

    codec = codec_for(config.kafka, topic)
    matches = match_columns(config.columns, source.names, source.label)
    spelling = {own: name for name, own in matches.items()}
    # A paced feed should not arrive in bursts.
    size = min(codec.message_rows, math.ceil(rate or codec.message_rows))

    def encode(rows: list[dict[str, Any]], places: list[int]) -> Iterator[tuple[bytes, int]]:
        try:
            message = codec.encode(rows)
            if len(message) > _MAX_MESSAGE_BYTES:
                raise ValueError("the row is larger than a Kafka message may be")
        except InputError:
            # The config is at fault, and not the row.
            raise
        except ValueError as error:
            if half := len(rows) // 2:
                yield from encode(rows[:half], places[:half])
                yield from encode(rows[half:], places[half:])
            else:
                faults.append((places[0], str(error)))
        else:
            yield message, len(rows)

    for chunk in source.chunks():
        faults = list(chunk.unreadable)
        columns = {spelling.get(own, own): column for own, column in chunk.columns.items()}
        rows, places = observations(config, columns), chunk.places.tolist()
        for start in range(0, len(places), size):
            yield from encode(list(islice(rows, size)), places[start : start + size])
        for place, reason in sorted(faults):
            on_unreadable(f"{source.label}, {source.unit} {place}", reason)
