"""A worker: the Faust app with an agent for each stage, from start to stop."""

import asyncio
import gc
import logging
import signal
import sys
import tempfile
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any

from aiokafka.errors import KafkaError
from faust.types import TP

from streambma.codecs import codec_class
from streambma.config.client_table import fetch_settings
from streambma.config.pipeline import Config
from streambma.errors import BrokerError
from streambma.kafka import metrics, security
from streambma.kafka.clients import Publisher
from streambma.kafka.deployments import DeploymentLog
from streambma.kafka.ownership import Ownership
from streambma.kafka.resuming import Mismatch
from streambma.kafka.runtime.agent import Agent, OwnedPartition, PartitionsAdded
from streambma.kafka.runtime.following import Follower, Replaced
from streambma.kafka.runtime.internals.app import App
from streambma.kafka.runtime.watchdog import Watchdog
from streambma.kafka.scan import Scanner
from streambma.kafka.stages.topology import Node, worker_topology
from streambma.kafka.topics import Topics
from streambma.kafka.transactions import TransactionFailed
from streambma.monitor.alerts.standing import OpenAlert

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.1
_PROBE_SECONDS = 1.0
_STOP_SECONDS = 10.0
_LEAVE_SECONDS = 3.0
# Window agents wait while this many summaries are unread, which bounds the disk that a backfill takes.
_MAX_BACKLOG = 1000
# A state that does not match its log is read again this many times before that is believed.
_RELOADS = 2
_KEYED_FETCH_BYTES = 8 << 20


def run_worker(file: Config, http: tuple[str, int] | None = None) -> bool:
    """Run until SIGTERM or SIGINT. Raises as soon as the worker cannot go on.

    Returns True if it stopped because an input gained partitions or for `deploy`, and should be started again.
    """
    publisher, topics = Publisher(file.kafka), Topics(file)
    deployments = DeploymentLog(file, topics, group=file.name)
    deployments.settle()
    if (config := deployments.config_for(file)) is not file:
        log.info("running deployment %d: %s", config.deployment, config.model.formula)
        topics = Topics(config)
    # Before any topic is made, since this refuses a bad schema file or initial state.
    nodes = worker_topology(config)
    with Scanner(config, group=config.name) as scanner:
        sources = Ownership(config, topics, scanner).acquire(publisher)
    deployments.record_settings(config)
    for warning in topics.replica_warnings():
        log.warning("%s", warning)
    _tune_interpreter()

    async def run(folder: str) -> bool:
        worker = _Worker(config, topics, sources, publisher, nodes, Follower(config, deployments), folder)
        if http:
            checks = {"/health": worker.watchdog.healthy, "/ready": worker.ready}
            metrics.serve(*http, checks, worker.status, worker.open_alerts)
        await worker.run()
        return worker.replaced

    with tempfile.TemporaryDirectory(prefix="streambma-") as folder:
        try:
            # Not asyncio.run: it would wait for Faust's tasks, which a lost broker can hold up for minutes.
            if asyncio.new_event_loop().run_until_complete(run(folder)):
                log.info("stopped for `streambma deploy`; starting again")
                return True
        except PartitionsAdded as added:
            log.info("%s has gained partitions; starting again to take them in", added)
            return True
    log.info("stopped")
    return False


def _tune_interpreter() -> None:
    # A fetch makes tens of thousands of objects, none in a cycle, and each would set off collections of the whole heap.
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)
    # NumPy lets go of the GIL at each call, and would wait 5 ms to get it back from another thread.
    sys.setswitchinterval(0.0005)


def _build_app(config: Config, folder: str) -> App:
    kafka = config.kafka
    return App(
        config.name,
        float(kafka.client.get("socket.timeout.ms", 1000 * kafka.request_timeout)) / 1000,
        fetch_settings(kafka.client) | security.aiokafka_settings(kafka),
        broker_client_id=str(kafka.client.get("client.id", "streambma")),
        consumer_connections_max_idle_ms=int(kafka.client.get("connections.max.idle.ms") or 540_000),
        broker=[f"kafka://{address}" for address in kafka.brokers.split(",")],
        store="memory://",
        datadir=folder,
        web_enabled=False,
        topic_allow_declare=False,
        topic_disable_leader=True,
        table_standby_replicas=0,
        stream_wait_empty=False,
        stream_buffer_maxsize=4,
        # A fetch should hold a good part of a window, or of its summary. Each key in it has a cost of its own.
        consumer_max_fetch_size=max(codec_class(kafka).fetch_bytes, _KEYED_FETCH_BYTES * bool(config.window.group_by)),
        stream_recovery_delay=0.0,
        consumer_auto_offset_reset="earliest",
        broker_session_timeout=kafka.session_timeout,
        broker_heartbeat_interval=min(kafka.session_timeout / 4, 1.0),
        broker_request_timeout=max(kafka.session_timeout, 90.0),
        broker_commit_interval=1.0,
        # A leader whose request for the topics failed assigns nothing, and assigns anew only once it has seen them.
        # aiokafka does not repeat such a request: it waits for this refresh, by default five minutes.
        consumer_metadata_max_age_ms=2000,
    )


class _Worker:
    def __init__(
        self,
        config: Config,
        topics: Topics,
        sources: dict[str, int],
        publisher: Publisher,
        nodes: list[Node[Any, Any]],
        follower: Follower,
        folder: str,
    ) -> None:
        loop = asyncio.get_running_loop()
        self._config = config
        self._topics = topics
        self._follower, self.replaced = follower, False
        internal = [topic for node in nodes if node.internal for topic in node.topics]
        self._internal = [TP(topic, partition) for topic in internal for partition in range(sources[topic])]
        self._ended: asyncio.Future[None] = loop.create_future()
        self._reloads, self._reloading = 0, False
        # Each of the jobs below may hold a thread while it waits for a broker.
        loop.set_default_executor(ThreadPoolExecutor(8, "request"))
        self._app = app = _build_app(config, folder)
        self._inputs = {topic: sources[topic] for topic in config.read_topics}
        # Apart from the outputs, so that a checkpoint does not wait for what another agent keeps publishing.
        changelogs = Publisher(config.kafka)
        self._agents: list[Agent[Any]] = []
        for node in nodes:
            # A thread for each agent: the event loop stays free, and one's kernels run beside another's Python.
            compute = partial(loop.run_in_executor, ThreadPoolExecutor(1, "compute"))
            own = {topic: sources[topic] for topic in node.topics}
            self._agents.append(agent := Agent(app, config, node, own, publisher, changelogs, compute))
            app.agent(app.fetches(*agent.tables), name=node.name)(self._consumer_for(agent))
        self.watchdog = Watchdog(config, app, topics, sources, self._agents)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_rebalance_complete.connect(self._on_recovered)

    def ready(self) -> bool:
        return self.watchdog.loaded and self.watchdog.answered and not self._ended.done()

    def status(self) -> list[metrics.PartitionStatus]:
        return [own for agent in self._agents for own in agent.status()]

    def open_alerts(self) -> list[OpenAlert]:
        return [
            alert for agent in self._agents for own in list(agent.owned.values()) for alert in own.state.open_alerts
        ]

    async def run(self) -> None:
        for signal_number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(signal_number, self._on_signal)
        jobs: list[Callable[[], Awaitable[object]]] = [
            self._app.start,
            *self.watchdog.jobs,
            self._follower.watch,
            self._regulate,
            *(partial(self._tick, agent) for agent in self._agents),
        ]
        tasks = [asyncio.create_task(self._guarded(job)) for job in jobs]
        try:
            await self._ended
            with suppress(TimeoutError):
                await asyncio.wait_for(self._hand_over(), _STOP_SECONDS)
        finally:
            # Leaving the group lets the other workers take over now, and not after the session times out.
            await asyncio.wait([asyncio.create_task(self._app.stop())], timeout=_LEAVE_SECONDS)
            for task in tasks:
                task.cancel()

    def _on_signal(self) -> None:
        self.replaced = False
        self._end()

    def _end(self, error: BaseException | None = None) -> None:
        if self._ended.done():
            return
        if error:
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)

    async def _guarded(self, job: Callable[[], Awaitable[object]]) -> None:
        """Faust would log an agent's exception and go on without the rows. Here it ends the worker."""
        try:
            await job()
        except Mismatch as error:
            await self._guarded(partial(self._reload, error))
        except Replaced:
            self.replaced |= not self._ended.done()
            self._end()
        except TransactionFailed as error:
            log.warning("%s; joining the group again, to learn who owns the partition", error)
            await self._guarded(self._app.fetcher.rejoin)
        except KafkaError as error:
            self._end(BrokerError(f"a request to Kafka at {self._config.kafka.brokers} failed: {error}"))
        except Exception as error:
            self._end(error)

    async def _reload(self, cause: Mismatch) -> None:
        """Join the group again and read the state afresh, as a restart would."""
        if self._reloading:
            return
        if self._reloads >= _RELOADS:
            raise BrokerError(str(cause)) from cause
        log.info("the state does not match its log, and may be out of date; loading it again")
        self._reloads, self._reloading, self.watchdog.loaded = self._reloads + 1, True, False
        await self._app.fetcher.rejoin()

    def _consumer_for(self, agent: Agent[Any]) -> Any:
        async def consume(stream: Any) -> None:
            async for fetch in stream:
                await self._guarded(self.watchdog.require_same_topics)
                await self._guarded(self._follower.require_current)
                if not self._ended.done():
                    await self._guarded(partial(agent.handle, fetch))

        return consume

    async def _hand_over(self) -> None:
        self.watchdog.loaded = False
        for agent in self._agents:
            await agent.hand_over()

    async def _on_revoked(self, *_: object, **__: object) -> None:
        if not self._ended.done():
            await self._guarded(self._hand_over)
        if self._reloading:
            self._reloading = False
            self._app.forget_tables()

    async def _on_recovered(self, *_: object, **__: object) -> None:
        # Either `deploy` has seen this worker in the group, or this worker now sees that it must stop.
        await self._guarded(partial(self._follower.require_current, 0.0))
        for agent in self._agents:
            if not self._ended.done():
                await self._guarded(agent.take_over)
        if self._reloading:
            # A request that came while the group was already being joined has been dropped.
            await self._guarded(self._app.fetcher.rejoin)
        elif self._app.recovered:
            self._reloads, self.watchdog.loaded = 0, True

    async def _tick(self, agent: Agent[Any]) -> None:
        while not self._ended.done():
            await self._guarded(agent.tick)
            await asyncio.sleep(_TICK_SECONDS)
            await self._guarded(self._follower.require_current)

    async def _regulate(self) -> None:
        """Trim the summaries that are stored, hold the inputs while too many wait, and look for new partitions."""
        trimmed: dict[TP, int] = {}
        for probe in count(1):
            await asyncio.sleep(_PROBE_SECONDS)
            if self.watchdog.loaded:
                # Given up soon: during a join the coordinator answers nothing else.
                with suppress(TimeoutError):
                    backlog = await asyncio.wait_for(self._backlog(), self._config.kafka.request_timeout / 2)
                    self._app.fetcher.held = set(self._owned(internal=False)) if backlog > _MAX_BACKLOG else set()
            if probe % 5 == 0 and (topic := await asyncio.to_thread(self._topics.grown, self._inputs)):
                raise PartitionsAdded(topic)
            # Not up to `durable`: a frozen worker that has woken may be ahead of the partition's real owner.
            for place, own in self._owned(internal=True).items():
                if (committed := own.cursor.committed or 0) > trimmed.get(place, 0):
                    trimmed[place] = committed
                    await asyncio.to_thread(self._topics.trim, *place, committed)

    def _owned(self, *, internal: bool) -> dict[TP, OwnedPartition[Any]]:
        agents = (agent for agent in self._agents if agent.node.internal == internal)
        return {place: own for agent in agents for place, own in agent.owned.items()}

    async def _backlog(self) -> int:
        """The most records that a partition of an internal topic has, and that its agent has yet to store."""
        backlog = 0
        for place in self._internal:
            stored = await self._app.fetcher.group_offset(place)
            first, end = await self._app.fetcher.log_bounds(place)
            backlog = max(backlog, end - max(first, stored))
        return backlog
