"""Which model a pipeline runs, as its topic `<name>.deployments` says. Workers and `deploy` agree by that log's order.

A record is a version byte and then a JSON object, whose `kind` is one of these:

    settings    a worker has started under `build` with these `settings`
    pause       `deploy` asks the workers to stop, so that `build` can follow deployment number `after`
    alive       that `deploy` is still at work
    switch      `build` is now the pipeline's model
    resume      `build` is given up, for this `reason`

Only the first `switch` or `resume` after a `pause` counts. So whenever `deploy` dies, exactly one model is in force.
"""

import json
import logging
import threading
import time
import uuid
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from confluent_kafka import KafkaError

from streambma.config.deployed import shared_settings, with_settings
from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka.clients import Publisher, Refused
from streambma.kafka.scan import Scanner
from streambma.kafka.topics import Topics
from streambma.results import message_id
from streambma.stream.stages.compatibility import Setup

log = logging.getLogger(__name__)

VERSION = 1
# Whoever waits for a `deploy` that has given no sign of life for this many seconds gives it up.
LEASE_SECONDS = 10.0
_POLL_SECONDS = 0.1
# A value that begins with text has no version.
_FIRST_PRINTABLE = 32


@dataclass
class Deployment:
    """`settings` are all that its workers have had, the latest last. An earlier release's workers recorded none."""

    number: int = 0
    build: str = ""
    settings: list[dict[str, Any]] = field(default_factory=list)

    def config(self, local: Config) -> Config:
        """If its settings are unknown, those of `local` stand in: they still give the names of its topics."""
        return with_settings(local, self.settings[-1] if self.settings else shared_settings(local), self.build)


class DeploymentLog:
    """`history` ends with the deployment in force. `pending` is one for which the workers have been asked to stop."""

    def __init__(self, config: Config, topics: Topics, group: str | None = None) -> None:
        """`group` is as for a `Scanner`."""
        self.history = [Deployment()]
        self.pending: Deployment | None = None
        self.proposed: list[Deployment] = []
        # By build, why it was given up.
        self.reasons: dict[str, str] = {}
        self._config, self._scanner, self._topics = config, Scanner(config, group), topics
        self._topic = config.deployments_topic
        self._position = 0
        self._lock = threading.Lock()
        # The ids of this object's own records that it has yet to read.
        self._awaited: set[str] = set()
        self._exists = self._topic in topics.partition_counts()
        self.refresh()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._scanner.__exit__()

    @property
    def current(self) -> Deployment:
        return self.history[-1]

    def refresh(self) -> bool:
        """Read on to the end. Tells whether there was anything new."""
        with self._lock:
            first, end = self._bounds() if self._exists else (0, 0)
            for record in self._scanner.read(self._topic, 0, max(first, self._position), end):
                self._apply(record.value or b"\0")
            self._scanner.rest()
            news, self._position = end > self._position, max(end, self._position)
            return news

    def settle(self) -> None:
        """Wait until no `deploy` is taking over."""
        if self.pending:
            log.info("waiting for deployment %d to take over", self.pending.number)
        heard_at = time.monotonic()
        while pending := self.pending:
            time.sleep(_POLL_SECONDS)
            if self.refresh():
                heard_at = time.monotonic()
            elif time.monotonic() - heard_at > LEASE_SECONDS:
                log.warning("`streambma deploy` has gone silent, so deployment %d stays", self.current.number)
                self.append("resume", pending.build, reason=f"it was silent for {LEASE_SECONDS:g} seconds")

    def append(self, kind: str, build: str, **fields: Any) -> None:
        """Write a record, and read the log up to it, which then shows whether the record counted."""
        record = {"kind": kind, "build": build, **fields}
        self._awaited.add(own := uuid.uuid4().hex)
        # Compaction keeps the last record of each key, and must keep all that decide anything.
        key = message_id(record) if kind in ("settings", "alive") else own
        self._publisher.store(self._topic, 0, {key: bytes([VERSION]) + json.dumps(record | {"id": own}).encode()})
        deadline = time.monotonic() + self._config.kafka.stall_timeout
        while own in self._awaited:
            if not self.refresh():
                if time.monotonic() > deadline:
                    raise BrokerError(f"{self._topic} does not show a record that Kafka has confirmed")
                time.sleep(_POLL_SECONDS)

    def record_settings(self, config: Config) -> None:
        if self.current.settings[-1:] != [settings := shared_settings(config)]:
            self.append("settings", self.current.build, settings=settings)

    def config_for(self, file: Config) -> Config:
        """What a process that was given this config file runs.

        That is the file, unless it is that of a model which `deploy` has replaced, or has failed to put in place.
        So a supervisor may restart a worker with the file that it has always used.
        """
        current, settings = self.current, shared_settings(file)
        own = with_settings(file, settings, current.build) if current.build else file
        if not current.settings or shared_settings(own) in current.settings:
            return own
        replaced = [known for deployment in self.history[:-1] for known in deployment.settings]
        others = [*replaced, *(deployment.settings[-1] for deployment in self.proposed)]
        in_force = current.config(file)
        unusable = _differ(own, in_force) or _file_name(own) != _file_name(in_force)
        known = any(not _differ(own, with_settings(file, other, "")) for other in others)
        if settings in replaced or shared_settings(own) in replaced or (unusable and known):
            log.warning(
                "the config is not that of deployment %d, which is in force; using that deployment's settings, "
                "and only the connection and timeouts of the config",
                current.number,
            )
            return in_force
        return own

    def _bounds(self) -> tuple[int, int]:
        """A client that has lost its connections may take a partition that it does not fetch for unknown."""
        deadline = time.monotonic() + self._config.kafka.broker_timeout
        while True:
            try:
                return self._scanner.bounds(self._topic, 0)
            except Refused as refusal:
                if refusal.code != KafkaError._UNKNOWN_PARTITION or time.monotonic() > deadline:
                    raise
            self._topics.require_answer()
            self._scanner.rest()
            time.sleep(_POLL_SECONDS)

    @cached_property
    def _publisher(self) -> Publisher:
        self._topics.ensure_deployments()
        self._exists = True
        return Publisher(self._config.kafka)

    def _apply(self, value: bytes) -> None:
        if VERSION < value[0] < _FIRST_PRINTABLE:
            raise InputError(f"{self._topic} has format version {value[0]}, and this release reads {VERSION}; upgrade")
        try:
            record = json.loads(value[1:])
        except ValueError:
            return
        if isinstance(record, dict):
            self._awaited.discard(str(record.get("id")))
        match record:
            case {"kind": "settings", "build": build, "settings": dict(settings)}:
                for deployment in self.history:
                    if deployment.build == build:
                        deployment.settings.append(settings)
            case {"kind": "pause", "build": str(build), "after": int(after), "settings": dict(settings)}:
                if after == self.current.number and not self.pending:
                    self.pending = Deployment(after + 1, build, [settings])
                    self.proposed.append(self.pending)
            case {"kind": "switch", "build": build} if self.pending and self.pending.build == build:
                self.history.append(self.pending)
                self.pending = None
            case {"kind": "resume", "build": build, "reason": reason} if self.pending and self.pending.build == build:
                self.reasons[build], self.pending = reason, None


def in_force(config: Config) -> Config:
    """The config that the pipeline's workers would run, given this one."""
    with DeploymentLog(config, Topics(config)) as deployments:
        return deployments.config_for(config)


def _file_name(config: Config) -> str | None:
    return config.initial_state.name if config.initial_state else None


def _differ(one: Config, other: Config) -> bool:
    """Whether a worker of one could not go on from the other's state, leaving `initial_state` aside."""
    ours, theirs = (Setup.of(config.changed(initial_state=None)) for config in (one, other))
    return set(one.kafka.topics) != set(other.kafka.topics) or bool(ours.conflict(theirs))
