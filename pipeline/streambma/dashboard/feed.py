"""Read a pipeline's updates and alerts together, once or for as long as the dashboard runs."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka.admin.reader import OutputReader
from streambma.kafka.group import look_at
from streambma.kafka.topics import Topics
from streambma.report.history import History
from streambma.report.tables import Record

if TYPE_CHECKING:
    from streambma.dashboard.board import Board

_OUTPUTS = ("posteriors", "alerts")
# So that a long backlog of updates does not hold up the alerts.
_RECORDS_A_TURN = 500
_LOOK_EVERY_SECONDS = 2.0

Warn = Callable[[str], None]


class Message(NamedTuple):
    """`published` is its timestamp, or the time at which it was read if that is earlier."""

    output: str
    record: Record
    published: int


def missing_topic(config: Config) -> str | None:
    existing = Topics(config).partition_counts()
    return next((topic for topic in map(config.output_topic, _OUTPUTS) if topic not in existing), None)


def published(config: Config, warn: Warn, outputs: Sequence[str] = _OUTPUTS) -> Iterator[Message]:
    """All that the topics hold. A foreign message is skipped."""
    with _readers(config, outputs) as readers:
        yield from _backlog(readers, warn)


def follow(config: Config, board: "Board", warn: Warn) -> NoReturn:
    """Keep the board up to date. After an outage the topics are read anew, since they may have been replaced."""
    while True:
        try:
            if missing := missing_topic(config):
                warn(f"waiting for a worker to create {missing}")
                while missing_topic(config):
                    time.sleep(1)
            with _readers(config, _OUTPUTS) as readers:
                if board.liveness.outage:
                    history = History()
                    for message in _backlog(readers, warn):
                        history.add(*message)
                    board.start_from(history)
                    board.liveness.outage = ""
                    warn("reading from Kafka again")
                while True:
                    for message in _turn(readers, warn):
                        board.add(*message)
        except BrokerError as error:
            if not board.liveness.outage:
                warn(f"warning: {error}; trying again")
            board.liveness.outage = str(error)
            time.sleep(1)


def watch_workers(config: Config, board: "Board") -> NoReturn:
    """Keep telling the board how many workers there are. It stops trusting a count that is not renewed."""
    while True:
        with suppress(BrokerError, InputError):
            board.liveness.saw_workers(len(asyncio.run(look_at(config.kafka, config.name)).members))
        time.sleep(_LOOK_EVERY_SECONDS)


@contextmanager
def _readers(config: Config, outputs: Sequence[str]) -> Iterator[dict[str, OutputReader]]:
    with ExitStack() as stack:
        yield {output: stack.enter_context(OutputReader(config, output)) for output in outputs}


def _backlog(readers: Mapping[str, OutputReader], warn: Warn) -> Iterator[Message]:
    while not all(reader.caught_up for reader in readers.values()):
        yield from _turn(readers, warn)


def _turn(readers: Mapping[str, OutputReader], warn: Warn) -> Iterator[Message]:
    for output, reader in readers.items():
        try:
            position = reader.position
            for record in islice(reader.poll(0.05), _RECORDS_A_TURN):
                if reader.position <= position:
                    raise BrokerError(f"the topic of {output} has been made anew")
                yield Message(output, record, min(reader.timestamp, int(1000 * time.time())))
        except InputError as error:
            warn(f"warning: {error}")
