"""Read a pipeline's models from Kafka, while it runs or after."""

from collections.abc import Callable, Iterable
from contextlib import suppress

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka import checkpoints
from streambma.kafka.admin.in_process import InProcess, places_of
from streambma.kafka.clients import Outgoing
from streambma.kafka.ownership import Ownership
from streambma.kafka.scan import Deleted, Scanner, Stored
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
from streambma.stream.state_file import ReadTo

_ATTEMPTS = 5


def live_session(config: Config, key: str | None) -> Session:
    """One key's model, or else all, as of the latest summary. That is at least as new as any update so far."""
    if key is not None and not config.window.group_by:
        raise InputError("--key needs window.group_by in the config")
    stage = _stage(config)
    with Scanner(config) as scanner:
        session = _session(stage, _latest_states(scanner, stage))
    return session if key is None else session.of_key(session.key_named(key, config.name))


def backup(config: Config, warn: Callable[[str], None]) -> tuple[Session, tuple[ReadTo, ...]]:
    """All the models, and the offsets up to which they count every record, from which `deploy` can go on."""
    if config.count:
        # No pipeline can go on from this state, which lacks the counts.
        return live_session(config, None), ()
    stage = _stage(config)
    try:
        with Scanner(config) as scanner:
            states, positions = _at_offsets(scanner, stage)
    except (BrokerError, InputError) as error:
        session = live_session(config, None)
        warn(f"note: the state does not say which records it counts, so `deploy --state` will need --from: {error}")
        return session, ()
    return _session(stage, states), positions


def _stage(config: Config) -> PosteriorStage:
    if config.changelog_topic(config.summaries_topic) not in Topics(config).partition_counts():
        raise InputError(f"no pipeline named {config.name} has run on {config.kafka.brokers}")
    return PosteriorStage(config, History(config))


def _session(stage: PosteriorStage, states: list[PosteriorState]) -> Session:
    session = session_of(stage, states)
    if not session.totals[0]:
        raise InputError(f"{stage.config.name} has used no rows yet")
    return session


def _at_offsets(scanner: Scanner, stage: PosteriorStage) -> tuple[list[PosteriorState], tuple[ReadTo, ...]]:
    """The summaries lack the rows of open windows, and each key's have reached another offset.

    So each input partition is read on from its checkpoint to the furthest of those offsets, and paused there.
    """
    config, topics = stage.config, Topics(stage.config)
    inputs, counts, ids = config.kafka.topics, topics.partition_counts(), topics.ids(config.kafka.topics)
    if gone := Ownership(config, topics, scanner).remade(inputs) | set(inputs).difference(ids):
        raise BrokerError(f"{min(gone)} has been deleted since the pipeline read it")
    # These first: all that a checkpoint covers is then among the summaries.
    windows = InProcess(config, scanner, {})
    windows.positions = windows.restore(places_of(inputs, counts), counts)
    states = _latest_states(scanner, stage)
    ends = {place: windows.positions.setdefault(place, scanner.bounds(*place)[0]) for place in windows.states}
    for model in (model for state in states for model in state.models.values()):
        for reached in model.inbox.latest.values():
            if (place := Source(reached.topic, reached.partition)) in ends:
                ends[place] = max(ends[place], reached.offset)
    reader = SummaryReader(config, Setup.of(config))

    def absorb(message: Outgoing) -> None:
        if message.topic == config.summaries_topic:
            at, record = message.partition, Stored(0, None, message.key, message.value)
            states[at] = _absorbed(stage, reader, states[at], at, [record])

    windows.on_output = absorb
    windows.resume()
    windows.advance_to(ends)
    windows.pause()
    return states, tuple(ReadTo(topic, ids[topic], partition, end) for (topic, partition), end in ends.items())


def _latest_states(scanner: Scanner, stage: PosteriorStage) -> list[PosteriorState]:
    config = stage.config
    # Committed summaries may lie behind another partition's open transaction, which is then waited for.
    with Scanner(config, committed=False) as everything:
        return [_latest(scanner, everything, stage, at) for at in range(config.kafka.summary_partitions)]


def _latest(scanner: Scanner, everything: Scanner, stage: PosteriorStage, partition: int) -> PosteriorState:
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
        # If the records are gone, a worker has stored a later checkpoint meanwhile, and trimmed what that covers.
        with suppress(Deleted):
            records = scanner.read(*source, position, everything.bounds(*source)[1])
            return _absorbed(stage, reader, state, partition, records)
    raise BrokerError(f"{source.topic} was trimmed past {place} in each of {_ATTEMPTS} attempts; try again")


def _absorbed(
    stage: PosteriorStage, reader: SummaryReader, state: PosteriorState, partition: int, records: Iterable[Stored]
) -> PosteriorState:
    for record in records:
        state, events = reader.read(state, Source(stage.config.summaries_topic, partition), [record])
        for event in events:
            if isinstance(event, PartialAggregate | SeenKeys):
                state, _ = stage.intake.absorb(state, event)
    return state
