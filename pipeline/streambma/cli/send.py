"""`streambma send`."""

import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streambma.cli import options
from streambma.cli.output import Skipped, progress, say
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
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
) -> None:
    """Publish a file's rows as observations."""
    from streambma.files import ReadOptions, open_source
    from streambma.kafka.config import load_config
    from streambma.kafka.sender import Sender

    settings = load_config(config)
    source = open_source(file, ReadOptions(encoding, delimiter, decimal, sheet, file_format))
    # The whole file is checked first: sending one again after a failure halfway would count rows twice.
    skipped = Skipped()
    total = sum(1 for _ in file_messages(settings, source, skipped.add))
    skipped.summarise("unreadable")
    if skipped.count and not skip_unreadable:
        raise InputError(
            f"nothing was sent: mend the {skipped.count:,} unreadable record(s), or pass --skip-unreadable"
        )
    sender = Sender(settings, topic, partition)
    started = time.monotonic()
    with progress(source.label) as advance:
        for sent, message in enumerate(file_messages(settings, source, lambda *_: None)):
            if rate:
                time.sleep(max(0.0, started + sent / rate - time.monotonic()))
            sender.send(message)
            if rate or sent % 1000 == 0:
                advance(sent / total)
        sender.flush()
    say(f"sent {total:,} rows to {sender.topic}")


def file_messages(config: "Config", source: "Source", on_unreadable: Callable[[str, str], None]) -> Iterator[bytes]:
    """A message for each row, with all of the file's columns."""
    from streambma.features.detect import match_columns
    from streambma.kafka.observations import codec_for
    from streambma.kafka.sender import observations

    codec = codec_for(config.kafka)
    matches = match_columns(config.model.coding().columns, source.names, source.label)
    spelling = {own: name for name, own in matches.items()}
    for chunk in source.chunks():
        faults = list(chunk.unreadable)
        columns = {spelling.get(own, own): column for own, column in chunk.columns.items()}
        for place, row in zip(chunk.places.tolist(), observations(config, columns), strict=True):
            try:
                message = codec.encode(row)
                if len(message) > _MAX_MESSAGE_BYTES:
                    raise ValueError("the row is larger than a Kafka message may be")
            except ValueError as error:
                faults.append((place, str(error)))
            else:
                yield message
        for place, reason in sorted(faults):
            on_unreadable(f"{source.label}, {source.unit} {place}", reason)
