"""`streambma tail`."""

import time
from contextlib import suppress
from typing import Annotated, Literal

from typer import Option

from streambma.cli import options, pipelines
from streambma.cli.output import say
from streambma.errors import BrokerError, InputError


def tail(
    config: options.ConfigFile,
    topic: Annotated[
        Literal["posteriors", "alerts", "rejected", "scores"], Option(help="The output to show.")
    ] = "posteriors",
    as_json: options.Json = False,
    new: Annotated[bool, Option("--new", help="Skip what the topic already holds.")] = False,
    latest: Annotated[bool, Option("--latest", help="Print only each key's last update, and end.")] = False,
    at: Annotated[str | None, Option(metavar="TIME", help="Print only the updates that stood then, and end.")] = None,
    follow: Annotated[bool, Option(help="Wait for more, until Ctrl-C.")] = True,
    name: pipelines.Name = None,
    brokers: pipelines.Brokers = None,
) -> None:
    """Print a pipeline's posterior updates, alerts, rejected messages or scores."""
    from streambma.cli.printing import OutputPrinter
    from streambma.dashboard.feed import published
    from streambma.kafka.admin.latest import latest_updates
    from streambma.kafka.admin.reader import OutputReader
    from streambma.kafka.topics import Topics

    moment, latest = options.milliseconds(at, "--at"), latest or at is not None
    if latest and (new or topic != "posteriors"):
        flag = "--at" if at else "--latest"
        raise InputError(f"{flag} shows the updates that are there, so it goes with neither --new nor another --topic")
    settings, follow = pipelines.load(config, brokers, name), follow and not latest
    topics, name = Topics(settings), settings.output_topic(topic)
    printer = OutputPrinter(topic, as_json)
    with suppress(KeyboardInterrupt):
        if name not in topics.partition_counts():
            if not follow:
                raise InputError(f"{name} does not exist; `streambma run` creates it")
            say(f"waiting for a worker to create {name}")
            while name not in topics.partition_counts():
                time.sleep(0.5)
        if latest:
            found = sorted(latest_updates(settings, say, at=moment).items())
            if not found:
                say(f"{name} holds no update from {at} or before" if at else f"{name} holds no update yet")
            for _, (update, timestamp) in found:
                if as_json:
                    printer.print(update)
                else:
                    printer.history.add(topic, update, timestamp)
        else:
            with OutputReader(settings, topic, from_start=not new) as reader:
                while follow or not reader.caught_up:
                    for record in reader.poll():
                        printer.print(record, reader.timestamp)
    # Open alerts stand beside the answer, unless that is of an earlier time.
    if printer.history.revision and at is None and not follow:
        with suppress(BrokerError):
            for message in published(settings, say, ["alerts"]):
                printer.history.add(*message)
    printer.print_tables()
