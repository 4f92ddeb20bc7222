"""Say whether a worker with this config could go on from the stored state, without starting or writing anything."""

from collections.abc import Iterator

from streambma.config.deployed import shared_settings
from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka import resuming
from streambma.kafka.deployments import in_force
from streambma.kafka.ownership import Ownership
from streambma.kafka.scan import Scanner
from streambma.kafka.stages.topology import worker_topology
from streambma.kafka.topics import Topics


def check(file: Config) -> Iterator[str]:
    """Yields lines for the operator, the verdict last. Raises what a worker would raise, if it could not go on."""
    config = in_force(file)
    worker_topology(config)
    if shared_settings(config) != shared_settings(file.changed(initial_state=config.initial_state)):
        yield f"note: a worker would use the settings of deployment {config.deployment}, and not those of this config"
    topics, stored = Topics(config), 0
    with Scanner(config, group=config.name) as scanner:
        ownership, counts = Ownership(config, topics, scanner), topics.partition_counts()
        if (held := ownership.verify()) and ownership.changes_inputs(held):
            yield f"note: the inputs were {', '.join(held.inputs)}, so stop all workers before you start this config"
        topics.require_usable(counts)
        for topic in (*config.read_topics, *config.internal_topics):
            places = [(topic, partition) for partition in range(counts.get(topic, 0))]
            # Asked before the states are read, since a running worker moves the state first and these afterwards.
            before = {place: (scanner.committed(*place), scanner.bounds(*place)[0]) for place in places}
            positions, internal = ownership.loaded_positions(topic, counts), topic in config.internal_topics
            stored += len(positions)
            for place, (committed, first) in before.items():
                if (position := positions.get(place[1])) is None:
                    resuming.require_unread(config, place, first, committed, internal=internal)
                elif lost := resuming.lost_rows(place, position, first, scanner.bounds(*place)[1], internal=internal):
                    if config.kafka.on_lost_rows == "stop":
                        raise BrokerError(f"{lost}. {resuming.TO_SKIP}")
                    yield f"warning: {lost}; a worker would go on without them"
    if stored:
        yield f"{config.name} can go on from its stored state"
    else:
        yield f"{config.name} has no stored state; a worker would start afresh"
