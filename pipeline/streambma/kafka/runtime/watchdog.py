"""End a worker that is alive but getting nowhere, with the cause, so that its supervisor can start a new one."""

import asyncio
import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from aiokafka import errors

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka.clients import Refused
from streambma.kafka.runtime.agent import Agent
from streambma.kafka.runtime.internals.app import App
from streambma.kafka.topics import Topics, require_same

log = logging.getLogger(__name__)

_PROBE_SECONDS = 1.0
_GROUP_SECONDS = 5.0
# Looks at the group, in a row, that must find a partition with no owner before a new assignment is asked for.
_GROUP_LOOKS = 2
# No topic can be deleted, made anew, filled up to the old offset and found again by the consumer in this many seconds.
_SAME_TOPICS_FOR = 0.25


class Watchdog:
    """Watches the broker, the worker's progress and its group. The worker sets `loaded` once it has its state."""

    def __init__(
        self, config: Config, app: App, topics: Topics, sources: Mapping[str, int], agents: Sequence[Agent[Any]]
    ) -> None:
        self.loaded = False
        self.jobs = self._watch_broker, self._watch_progress, self._watch_group, self._watch_topics
        self._config = config
        self._app = app
        self._topics = topics
        self._sources = sources
        self._agents = agents
        self._topic_ids = topics.ids([*sources, *map(config.changelog_topic, sources)])
        self._watched_at = self._answered_at = self._same_topics_at = time.monotonic()

    def healthy(self) -> bool:
        """Whether the watchdog itself still runs."""
        return time.monotonic() - self._watched_at < self._config.kafka.stall_timeout

    @property
    def answered(self) -> bool:
        """Whether any broker has answered of late."""
        return time.monotonic() - self._answered_at < self._config.kafka.request_timeout + 3 * _PROBE_SECONDS

    async def require_same_topics(self) -> None:
        """Raises if an input, or a topic that holds the state, has been deleted since the worker started."""
        if (now := time.monotonic()) - self._same_topics_at > _SAME_TOPICS_FOR:
            # A refusal says nothing about the topics, and the consumer reports one that lasts.
            with suppress(Refused):
                require_same(self._topic_ids, await asyncio.to_thread(self._topics.ids, list(self._topic_ids)))
            self._same_topics_at = now

    async def _watch_topics(self) -> None:
        while True:
            await asyncio.sleep(_PROBE_SECONDS)
            await self.require_same_topics()

    async def _watch_broker(self) -> None:
        while True:
            await asyncio.to_thread(self._topics.require_answer)
            self._answered_at = time.monotonic()
            await asyncio.sleep(_PROBE_SECONDS)

    async def _watch_progress(self) -> None:
        marks: object = None
        moved_at, limit = time.monotonic(), self._config.kafka.stall_timeout
        while True:
            await asyncio.sleep(0.5)
            self._watched_at = time.monotonic()
            if failure := self._app.failure:
                raise self._explained(failure)
            latest = (self._app.recovery_progress, *(agent.progress_at for agent in self._agents))
            idle = self.loaded and not any([await agent.behind() for agent in self._agents])
            if idle or latest != marks:
                marks, moved_at = latest, time.monotonic()
            elif time.monotonic() - moved_at > limit:
                what = "been able to read its partitions" if self.loaded else "joined its group and loaded its state"
                raise BrokerError(f"the worker has not {what} in {limit:g} seconds; see `streambma status`")

    async def _watch_group(self) -> None:
        """A leader that lacked a topic's metadata leaves its partitions out, and every member then looks idle."""
        looks = 0
        while True:
            await asyncio.sleep(_GROUP_SECONDS)
            group = None
            with suppress(errors.KafkaError):
                group = await self._app.fetcher.group() if self.loaded else None
            if not (group and group.stable):
                continue
            unheld = group.unheld(self._sources)
            looks = looks + 1 if unheld else 0
            if looks and looks % _GROUP_LOOKS == 0:
                fact = "no worker holds {}, partition {}".format(*unheld[0])
                if looks * _GROUP_SECONDS > self._config.kafka.stall_timeout:
                    raise BrokerError(f"{fact}; check that all of the group {self._config.name} run this config")
                log.warning("%s; asking the group for a new assignment", fact)
                await self._app.fetcher.rejoin()

    def _explained(self, failure: BaseException) -> BaseException:
        name, kafka = self._config.name, self._config.kafka
        match failure:
            case BrokerError() | InputError():
                return failure
            case errors.InvalidSessionTimeoutError():
                return InputError(
                    f"Kafka refuses kafka.session_timeout = {kafka.session_timeout:g}; choose one between the brokers' "
                    "group.min.session.timeout.ms and group.max.session.timeout.ms, by default 6 to 1,800 seconds"
                )
            case errors.GroupAuthorizationFailedError():
                return BrokerError(f"Kafka denies access to the group {name}; grant Read on it")
            case errors.TopicAuthorizationFailedError():
                return BrokerError(f"Kafka denies access to {failure.args[0]}; grant Read on it")
            case errors.InconsistentGroupProtocolError():
                return InputError(f"another application uses the consumer group {name}; give the config a new name")
        return BrokerError(f"Faust stopped: {failure!r}")
