"""Rank the units of a pipeline that counts events, from its state in Kafka."""

from streambma.analysis.ranking import Listing
from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka import checkpoints
from streambma.kafka.admin.export import live_session
from streambma.kafka.scan import Deleted, Scanner
from streambma.kafka.stages.events import read_events
from streambma.stream.count.ranking import ranked
from streambma.stream.count.stage import CountStage, stored_counts
from streambma.stream.count.state import Counts
from streambma.stream.count.units import Units
from streambma.stream.stages.base import Source
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.state import load_sections

_ATTEMPTS = 5


def live_ranking(config: Config, key: str | None = None, level: float | None = None) -> Listing:
    """Of one key's units, or else of all."""
    if not config.count:
        raise InputError(
            "only a pipeline with [count] keeps each unit's events; for another, `streambma export` its state, "
            "and give rank that state, a file of rows and --by"
        )
    session, units = live_session(config, key), Units(config)
    return ranked(live_counts(config, units), units, session, level)


def live_counts(config: Config, units: Units) -> Counts:
    with Scanner(config) as scanner:
        return _latest(scanner, CountStage(config, units))


def _latest(scanner: Scanner, stage: CountStage) -> Counts:
    """The last checkpoint's counts, brought up to the end of the events topic."""
    source = Source(stage.config.events_topic, 0)
    changelog = stage.config.changelog_topic(source.topic)
    place = f"the state in {changelog}"
    for _ in range(_ATTEMPTS):
        position, counts = 0, Counts()
        if stored := checkpoints.load(scanner.table(changelog, 0), 0, place):
            own = {name: data for name, data in stored[1].items() if name.startswith(("counting/", "by_unit/"))}
            position, counts = stored[0], stored_counts(load_sections(Setup.of(stage.config), own, place))
        counter = stage.counter(counts)
        try:
            for record in scanner.read(*source, position, scanner.bounds(*source)[1]):
                for message in read_events(source, [record]):
                    list(counter.read(message))
        except Deleted:
            # A worker has stored a later checkpoint meanwhile, and trimmed what that covers.
            continue
        return counter.result()
    raise BrokerError(f"{source.topic} was trimmed past {place} in each of {_ATTEMPTS} attempts; try again")
