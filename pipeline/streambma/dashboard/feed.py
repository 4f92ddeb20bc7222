"""Read a pipeline's updates and alerts together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import islice

from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka.admin.reader import OutputReader
from streambma.kafka.topics import Topics
from streambma.report.tables import Record

_OUTPUTS = ("posteriors", "alerts")
# So that a long backlog of updates does not hold up the alerts.
_RECORDS_A_TURN = 500


def missing_topic(config: Config) -> str | None:
    existing = Topics(config).partition_counts()
    return next((topic for topic in map(config.output_topic, _OUTPUTS) if topic not in existing), None)


def published(
    config: Config, warn: Callable[[str], None], *, follow: bool, outputs: Sequence[str] = _OUTPUTS
) -> Iterator[tuple[str, Record]]:
    """Each record from the start of the topics, with its output's name. A foreign message is skipped."""
    with ExitStack() as stack:
        readers = {output: stack.enter_context(OutputReader(config, output)) for output in outputs}
        while follow or not all(reader.caught_up for reader in readers.values()):
            for output, reader in readers.items():
                try:
                    for record in islice(reader.poll(0.05), _RECORDS_A_TURN):
                        yield output, record
                except InputError as error:
                    warn(f"warning: {error}")
