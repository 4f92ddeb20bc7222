"""Read a pipeline's model from Kafka, while it runs or after."""

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka.clients import Publisher
from streambma.kafka.handoff import owner_of
from streambma.kafka.runtime import checkpoints
from streambma.kafka.scan import Deleted, Scanner
from streambma.kafka.stages import PosteriorStage
from streambma.kafka.state import PosteriorState, load_sections
from streambma.kafka.topics import Topics
from streambma.stream.keys import NO_KEY
from streambma.stream.session import Session
from streambma.values.cells import to_label

_ATTEMPTS = 5
_LISTED_KEYS = 20


def live_session(config: Config, key: str | None) -> Session:
    """The model as of the latest summary, which is at least as new as any update published so far."""
    if key is not None and not config.window.group_by:
        raise InputError("--key needs window.group_by in the config")
    if config.changelog_topic(config.summaries_topic) not in Topics(config).partition_counts():
        raise InputError(f"no pipeline named {config.name} has run on {config.kafka.brokers}")
    stage = PosteriorStage(config, Publisher(config.kafka))
    name, partitions = to_label(key) or NO_KEY, config.kafka.summary_partitions
    with Scanner(config) as scanner:
        models = _latest(scanner, stage, own := owner_of(name, partitions)).models
        for other in set(range(partitions)) - {own} if name not in models or not name else ():
            models = _latest(scanner, stage, other).models | models
    keys = sorted(models.keys() - {NO_KEY})
    if config.window.group_by and keys and name not in keys:
        listed = ", ".join(keys[:_LISTED_KEYS]) + (", ..." if len(keys) > _LISTED_KEYS else "")
        raise InputError(f"{config.name} keeps a model for each {config.window.group_by}; give --key one of: {listed}")
    if name not in models or not (summary := stage.combiner(name).analyse(models[name].parts).summary).count:
        raise InputError(f"{config.name} has used no rows yet")
    return Session(config.model, stage.engine.continuing(summary))


def read_table(scanner: Scanner, changelog: str, partition: int) -> dict[str, bytes]:
    """Reads to the live end: compaction may already have removed what later records replace."""
    table = {}
    for record in scanner.read(changelog, partition, scanner.bounds(changelog, partition)[0]):
        key = (record.key or b"").decode(errors="replace")
        if record.value:
            table[key] = record.value
        else:
            table.pop(key, None)
    return table


def _latest(scanner: Scanner, stage: PosteriorStage, partition: int) -> PosteriorState:
    summaries = stage.config.summaries_topic
    changelog = stage.config.changelog_topic(summaries)
    place = f"the state in {changelog}"
    for _ in range(_ATTEMPTS):
        position, state = 0, stage.start()
        if stored := checkpoints.load(read_table(scanner, changelog, partition), partition, place):
            position, state = stored[0], stage.restore(load_sections(stage.setup, stored[1], place))
        try:
            for record in scanner.read(summaries, partition, position, scanner.bounds(summaries, partition)[1]):
                state, _ = stage.absorb(state, record)
        except Deleted:
            # A worker has stored a later checkpoint meanwhile, and trimmed what that covers.
            continue
        return state
    raise BrokerError(f"{summaries} was trimmed past {place} in each of {_ATTEMPTS} attempts; try again")
