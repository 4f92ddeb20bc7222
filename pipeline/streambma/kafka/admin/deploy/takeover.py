"""Put a candidate in the running model's place. The workers stop for the few seconds that the last steps take."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from streambma.config.deployed import number_of, shared_settings
from streambma.errors import BrokerError, InputError
from streambma.kafka.admin.delete import state_topics
from streambma.kafka.admin.deploy.candidate import Candidate
from streambma.kafka.admin.deploy.running import published
from streambma.kafka.admin.in_process import places_of
from streambma.kafka.clients import Publisher
from streambma.kafka.deployments import LEASE_SECONDS, DeploymentLog
from streambma.kafka.group import look_at
from streambma.kafka.ownership import Ownership
from streambma.kafka.topics import Topics
from streambma.kafka.transactions import TransactionalPublisher
from streambma.stream.stages.events import ALERTS_A_MESSAGE, Announcement

log = logging.getLogger(__name__)

# Before it stops the workers, the new model reads on until a round has had fewer offsets than this, or this often.
_CLOSE_ENOUGH, _ROUNDS = 10_000, 5
# How long the workers may take to stop, beyond their session timeout.
_STOP_SECONDS = 60.0


def take_over(candidate: Candidate) -> bool:
    """Returns whether workers were running. Until step 6 the old model stays in force, whatever happens here."""
    config, deployments, scanner = candidate.config, candidate.log, candidate.scanner
    publisher, build = Publisher(config.kafka), config.state_prefix.removeprefix(f"{config.name}.")
    running = bool(asyncio.run(look_at(config.kafka, config.name)).members)
    deployments.refresh()
    if running and not deployments.current.settings:
        raise InputError(f"the workers of {config.name} are of a release without `deploy`; upgrade or stop them first")
    # 1. Store the bulk of the new state, in topics of its own, while the old model runs on.
    Ownership(config, Topics(config), scanner).acquire(publisher)
    for _ in range(_ROUNDS):
        if candidate.catch_up() < _CLOSE_ENOUGH:
            break
    candidate.model.store(publisher)
    alerts_end = _read_alerts(candidate, 0)
    # 2. Ask the workers to stop, and wait until they have stored their state and left the group.
    with _pause(deployments, build, candidate):
        _wait_for_workers(candidate, build)
        # 3. A frozen worker has not left by itself. Under exactly-once, see that it can publish no more.
        if candidate.old.kafka.guarantee == "exactly-once":
            for place in places_of([*candidate.old.read_topics, *candidate.old.internal_topics], candidate.counts):
                TransactionalPublisher(candidate.old, *place)
        # 4. Read on to exactly where they stopped, so that no rejection or score is missed or repeated.
        candidate.catch_up()
        candidate.model.pause()
        candidate.model.store(publisher)
        if grown := candidate.topics.grown({topic: candidate.counts[topic] for topic in config.read_topics}):
            raise InputError(f"{grown} has gained partitions meanwhile, so nothing was changed; deploy again")
        # 5. Leave the workers what to publish first: the alerts about the change, and every key's update.
        _read_alerts(candidate, alerts_end)
        alerts = candidate.alerts.at_takeover(config, candidate.model.states.values(), candidate.totals[0])
        writer = candidate.model.nodes[config.summaries_topic].writer
        for start in range(0, len(alerts), ALERTS_A_MESSAGE):
            for message in writer.internal(Announcement(tuple(alerts[start : start + ALERTS_A_MESSAGE]))):
                publisher.send(message)
        for message in candidate.refreshes():
            publisher.send(message)
        publisher.flush()
        # 6. The switch, which is one record.
        deployments.append("switch", build)
        if not any(own.build == build for own in deployments.history):
            raise _given_up(deployments, build)
    # 7. Keep the state of the model just replaced, for --undo, and delete those of all before it.
    kept = {own.build for own in deployments.history if own.number >= candidate.after}
    for other, topics in state_topics(config, deployments, candidate.topics.partition_counts()).items():
        # A build with a higher number is that of a deploy which has begun since.
        if other not in kept and number_of(other) <= config.deployment:
            try:
                candidate.topics.delete(topics)
            except BrokerError as error:
                log.warning("the topics of an earlier model are left: %s", error)
    return running


@contextmanager
def _pause(deployments: DeploymentLog, build: str, candidate: Candidate) -> Iterator[None]:
    """Keeps the workers stopped while it lasts. If no switch has come by its end, they go on with the old model."""
    done = threading.Event()

    def keep_alive() -> None:
        with suppress(BrokerError):
            while not done.wait(LEASE_SECONDS / 5):
                deployments.append("alive", build)

    deployments.settle()
    (thread := threading.Thread(target=keep_alive, daemon=True)).start()
    try:
        deployments.append("pause", build, after=candidate.after, settings=shared_settings(candidate.config))
        yield
    finally:
        done.set()
        thread.join()
        if deployments.pending and deployments.pending.build == build:
            deployments.append("resume", build, reason="deploy failed")


def _wait_for_workers(candidate: Candidate, build: str) -> None:
    config, deployments = candidate.config, candidate.log
    deadline = time.monotonic() + config.kafka.session_timeout + _STOP_SECONDS
    while True:
        members = asyncio.run(look_at(config.kafka, config.name)).members
        deployments.refresh()
        if not (deployments.pending and deployments.pending.build == build):
            raise _given_up(deployments, build)
        if not members:
            return
        if time.monotonic() > deadline:
            raise BrokerError(f"the worker on {members[0].host} has not stopped, so nothing was changed; stop it first")
        time.sleep(0.1)


def _given_up(deployments: DeploymentLog, build: str) -> BrokerError:
    reason = deployments.reasons.get(build, "another deploy came first")
    return BrokerError(f"this deploy was given up, and the pipeline goes on without it: {reason}")


def _read_alerts(candidate: Candidate, start: int) -> int:
    """Tell the ledger what has been published from this offset on. Returns the offset to go on from."""
    end = candidate.scanner.bounds(candidate.config.output_topic("alerts"), 0)[1]
    for alert in published(candidate.config, "alerts", candidate.scanner, start, end):
        candidate.alerts.add_published(alert)
    return end
