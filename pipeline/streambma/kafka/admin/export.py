"""Read a pipeline's models from Kafka, while it runs or after."""

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka import checkpoints
from streambma.kafka.scan import Deleted, Scanner
from streambma.kafka.stages.summaries import SummaryReader
from streambma.kafka.topics import Topics
from streambma.stream.session import Session
from streambma.stream.stages.base import Source
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.events import SeenKeys
from streambma.stream.stages.history import History
from streambma.stream.stages.partials import PartialAggregate
from streambma.stream.stages.posterior import PosteriorStage
from streambma.stream.stages.saving import session_of
from streambma.stream.stages.state import PosteriorState, load_sections

_ATTEMPTS = 5


def live_session(config: Config, key: str | None) -> Session:
    """One key's model, or else all, as of the latest summary. That is at least as new as any update so far."""
    if key is not None and not config.window.group_by:
        raise InputError("--key needs window.group_by in the config")
    if config.changelog_topic(config.summaries_topic) not in Topics(config).partition_counts():
        raise InputError(f"no pipeline named {config.name} has run on {config.kafka.brokers}")
    stage = PosteriorStage(config, History(config))
    with Scanner(config) as scanner:
        states = [_latest(scanner, stage, partition) for partition in range(config.kafka.summary_partitions)]
    session = session_of(stage, states)
    if not session.totals[0]:
        raise InputError(f"{config.name} has used no rows yet")
    return session if key is None else session.of_key(session.key_named(key, config.name))


def _latest(scanner: Scanner, stage: PosteriorStage, partition: int) -> PosteriorState:
    """A partition's last checkpoint, brought up to the end of the summaries topic."""
    config, setup = stage.config, Setup.of(stage.config)
    source, reader = Source(config.summaries_topic, partition), SummaryReader(config, setup)
    changelog = config.changelog_topic(source.topic)
    place = f"the state in {changelog}"
    for _ in range(_ATTEMPTS):
        if stored := checkpoints.load(scanner.table(changelog, partition), partition, place):
            position, state = stored[0], stage.restore(load_sections(setup, stored[1], place))
        else:
            position, state = 0, stage.start(source, config.kafka.summary_partitions)
        try:
            for record in scanner.read(*source, position, scanner.bounds(*source)[1]):
                state, events = reader.read(state, source, [record])
                for event in events:
                    if isinstance(event, PartialAggregate | SeenKeys):
                        state, _ = stage.intake.absorb(state, event)
        except Deleted:
            # A worker has stored a later checkpoint meanwhile, and trimmed what that covers.
            continue
        return state
    raise BrokerError(f"{source.topic} was trimmed past {place} in each of {_ATTEMPTS} attempts; try again")
