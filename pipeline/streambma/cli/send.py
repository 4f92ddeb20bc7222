"""`streambma send`."""

import hashlib
import math
import signal
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Exit, Option

from streambma.cli import options, pipelines
from streambma.cli.output import Skipped, progress, say, say_notes
from streambma.errors import BrokerError, InputError

if TYPE_CHECKING:
    from streambma.config.pipeline import Config
    from streambma.files import Source
    from streambma.kafka.admin.sender import Sender

# Under a broker's default limit, with room for the record's framing.
_MAX_MESSAGE_BYTES = 990_000
_INTERRUPTED = 130
_GO_ON = "Run it again with --resume to send the rest"


class _Message(NamedTuple):
    value: bytes
    key: bytes | None
    rows: list[dict[str, Any]]


def send(
    config: options.ConfigFile,
    file: options.DataFile,
    topic: Annotated[str | None, Option(help="One of the config's input topics; the first by default.")] = None,
    partition: Annotated[int | None, Option(min=0, help="Send all rows here, not to each partition in turn.")] = None,
    rate: Annotated[float | None, Option(min=0.001, help="Rows a second; as fast as possible by default.")] = None,
    skip_unreadable: Annotated[
        bool, Option("--skip-unreadable", help="Leave out records that cannot be sent.")
    ] = False,
    resume: Annotated[bool, Option("--resume", help="Send only the rows that an interrupted send left.")] = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    sheet: options.Sheet = None,
    file_format: options.FileFormat = None,
    value_labels: options.ValueLabels = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Publish a file's rows as observations."""
    from streambma.files import ReadOptions, open_source
    from streambma.kafka.admin.receipts import Shipment, resumed
    from streambma.kafka.admin.sender import Sender
    from streambma.kafka.scan import Scanner

    settings = pipelines.load(config, brokers)
    reading = ReadOptions(encoding, delimiter, decimal, sheet, file_format, value_labels).over(settings.files)
    model = settings.model.changed(date_format=date_format)
    dates = [*(use.column for use in model.coding().uses if use.kind == "date"), settings.window.time_column or ""]
    source = open_source(file, reading, needed=settings.columns, dates=dates, date_format=model.date_format)
    if topic and topic not in settings.read_topics:
        raise InputError(f"{topic} is not among the config's kafka.topics or score.topics")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # The whole file is checked first, so that a fault halfway leaves no part of it on the topic.
        skipped, digest, total, count, largest = Skipped(), hashlib.blake2b(digest_size=8), 0, 0, 0
        for message in _messages(settings, source, skipped.add, topic, rate):
            digest.update("".join(map(repr, message.rows)).encode())
            total, count, largest = total + len(message.rows), count + 1, max(largest, len(message.rows))
        say_notes(source.header.notes)
        skipped.summarise("unreadable")
        if skipped.count and not skip_unreadable:
            raise InputError(
                f"nothing was sent: mend the {skipped.count:,} unreadable record(s), or pass --skip-unreadable"
            )
        sender = Sender(settings, topic, partition)
        if settings.records.id and (line := sender.follow_topic()):
            say(line)
        dealt_to = -sender.partitioner.partitions if partition is None else partition
        dealing = count, largest, settings.records.id, dealt_to
        shipment = Shipment(
            digest.digest(), _digest(Path(file).name), _digest(dealing), round(1000 * time.time()), count
        )
        reached: dict[int, int] = {}
        if resume:
            with Scanner(settings) as scanner:
                shipment, reached = resumed(scanner, sender.topic, sender.partitions, shipment)
        sender.ship(shipment, reached)
    except KeyboardInterrupt:
        say(f"interrupted before any row went to {topic or settings.kafka.topics[0]}")
        raise Exit(_INTERRUPTED) from None
    with progress(source.label) as advance:
        messages = _messages(settings, source, lambda *_: None, topic, rate)
        sent, earlier = _publish(sender, messages, rate, lambda done: advance(done / total))
    before = f"; {earlier:,} were there already" * resume
    if sent + earlier < total:
        say(f"interrupted: sent {sent:,} of {total:,} rows to {sender.topic}{before}. {_GO_ON}")
        raise Exit(_INTERRUPTED)
    say(f"sent {sent:,} rows to {sender.topic}{before}")


def _digest(value: object) -> bytes:
    return hashlib.blake2b(repr(value).encode(), digest_size=4).digest()


def _publish(
    sender: "Sender", messages: Iterator[_Message], rate: float | None, advance: Callable[[int], None]
) -> tuple[int, int]:
    """Send messages until the last, or until a signal. Returns the rows sent now, and those that were there already."""
    stopped = False

    def stop(number: int, _frame: object) -> None:
        nonlocal stopped
        stopped = True
        # A second signal ends the wait for a broker that is away.
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    started, sent, earlier = time.monotonic(), 0, 0
    try:
        for value, key, rows in messages:
            while rate and not stopped and (early := started + sent / rate - time.monotonic()) > 0:
                time.sleep(min(early, 0.1))
            if stopped:
                break
            if sender.send(value, key):
                sent += len(rows)
            else:
                earlier += len(rows)
            if rate or len(rows) > 1 or (sent + earlier) % 1000 == 0:
                advance(sent + earlier)
        sender.flush()
    except BrokerError as error:
        raise BrokerError(f"{error}. Up to {sent:,} rows were sent. {_GO_ON}") from error
    return sent, earlier


def _messages(
    config: "Config", source: "Source", on_unreadable: Callable[[str, str], None], topic: str | None, rate: float | None
) -> Iterator[_Message]:
    """A record's id is its message's key, which keeps its versions in one partition."""
    from streambma.codecs import codec_for
    from streambma.kafka.admin.sender import observations
    from streambma.stream.prepare.sources import columns_in, completed
    from streambma.values.ids import joint_id, message_key

    codec, is_input = (
        codec_for(config.kafka_for(topic or config.kafka.topics[0]), topic),
        topic in (None, *config.kafka.topics),
    )
    # A row that is only scored needs no response or id, and its score says if it lacks anything else.
    matches = columns_in(config, source.names, source.label) if is_input else {}
    id_columns = config.records.columns if is_input else ()
    spelling = {own: name for name, own in matches.items()}
    # A paced feed should not arrive in bursts.
    size = 1 if id_columns else min(codec.message_rows, math.ceil(rate or codec.message_rows))

    def encode(rows: list[dict[str, Any]], places: list[int]) -> Iterator[_Message]:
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
            record = joint_id([rows[0][name] for name in id_columns]) if id_columns else None
            yield _Message(message, message_key(id_columns, record) if record else None, rows)

    for chunk in source.chunks():
        faults = list(chunk.unreadable)
        columns = {spelling.get(own, own): cells for own, cells in chunk.columns.items()}
        if config.prepare.sql and config.kafka.format != "json":
            # A flat message has a path such as road.class as a field of its own.
            paths = {name: own for name, own in completed(config, columns).items() if name.partition(".")[0] in columns}
            columns |= paths
        rows, places = observations(config, columns), chunk.places.tolist()
        for start in range(0, len(places), size):
            yield from encode(list(islice(rows, size)), places[start : start + size])
        for place, reason in sorted(faults):
            on_unreadable(chunk.where(place), reason)
