"""The pipeline's stages, each with the topics that it reads. The runtime runs whatever is declared here."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from streambma.codecs.base import Record
from streambma.config.pipeline import Config
from streambma.kafka import metrics
from streambma.kafka.clients import Outgoing
from streambma.kafka.stages.batches import BatchReader
from streambma.kafka.stages.events import read_events
from streambma.kafka.stages.publishing import ModelPublisher
from streambma.kafka.stages.scoring import LazyFollower, PositionStage, ScoringWriter, TopicScorer
from streambma.kafka.stages.summaries import SummaryReader
from streambma.kafka.stages.writer import MessageWriter
from streambma.results import Update
from streambma.stream.batch import Batch
from streambma.stream.count.events import EventStage
from streambma.stream.count.messages import Events
from streambma.stream.count.stage import CountStage
from streambma.stream.count.units import Units
from streambma.stream.stages.base import CurrentModel, Output, RowsRead, Source, Stage, State
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.history import History
from streambma.stream.stages.partials import PartialAggregate
from streambma.stream.stages.posterior import PosteriorStage
from streambma.stream.stages.state import PosteriorState, WindowState
from streambma.stream.stages.window import WindowStage
from streambma.stream.steps import Step, flat_map

Input = TypeVar("Input")


@dataclass(frozen=True)
class Node(Generic[State, Input]):
    """A stage, with Kafka records as its input and Kafka messages as its outputs."""

    name: str
    stage: Stage[State, Input]
    topics: Sequence[str]
    # Whether the pipeline itself writes these topics. They are then trimmed, and hold up the inputs if they back up.
    internal: bool
    # Decodes a fetch. The state may change, to keep the first pieces of a large message.
    read: Callable[[State, Source, Sequence[Record]], tuple[State, Iterable[Input]]]
    writer: MessageWriter
    setup: Setup
    # Only a worker has these. Neither has any effect on the stage's state.
    scorer: TopicScorer | None = None
    models: ModelPublisher | None = None

    def resume(self, state: State, source: Source) -> Step[Outgoing, State]:
        if self.models and isinstance(state, PosteriorState):
            self.models.take_over(source.partition, state)
        return self.writer.encoded(self.stage.resume(state, source))

    def advance(self, state: State, source: Source, records: Sequence[Record]) -> Step[Outgoing, State]:
        if self.scorer:
            yield from self.scorer.scores(source, records)
        state, inputs = self.read(state, source, records)
        return (yield from self.writer.encoded(self._measured(self.stage.advance(state, source, inputs))))

    def pause(self, state: State, source: Source, position: int) -> Step[Outgoing, State]:
        return self.writer.encoded(self.stage.pause(state, source, position))

    def open_windows(self, state: State) -> Sequence[Any]:
        """Those that a timer has to close."""
        return self.stage.open_windows(state) if self.stage.close_after < math.inf else ()

    def close(self, state: State, source: Source, position: int, windows: Sequence[Any]) -> Step[Outgoing, State]:
        return self.writer.encoded(self.stage.close(state, source, position, windows))

    def due(self, state: State, source: Source) -> Step[Outgoing, State] | None:
        """A step that publishes the models whose time has come, if any are waiting."""

        def publish(models: ModelPublisher) -> Step[Outgoing, State]:
            yield from models.due(source.partition)
            return state

        return publish(self.models) if self.models and self.models.is_waiting(source.partition) else None

    def _measured(self, step: Step[Output, State]) -> Step[Output, State]:
        started = time.perf_counter()

        def measure(output: Output) -> Iterator[Output]:
            nonlocal started
            yield output
            if isinstance(output, RowsRead):
                metrics.ROWS.labels(output.topic).inc(output.used)
                metrics.REJECTED.labels(output.topic).inc(output.rejected)
                metrics.LATE.inc(output.late)
            elif isinstance(output, PartialAggregate | Update):
                metrics.WINDOW_SECONDS.labels(self.name).observe(time.perf_counter() - started)
                started = time.perf_counter()
            elif isinstance(output, CurrentModel) and self.models:
                self.models.note(output)

        return flat_map(step, measure)


def _events(state: State, source: Source, records: Sequence[Record]) -> tuple[State, Iterable[Events]]:
    return state, read_events(source, records)


def topology(config: Config) -> list[Node[Any, Any]]:
    """Raises InputError at a bad schema file or initial state."""
    history, setup = History(config), Setup.of(config)
    counts = CountStage(config, Units(config)) if config.count else None
    windows = EventStage(config, history, counts.units) if counts else WindowStage(config, history)
    readers = {topic: BatchReader(config, topic) for topic in config.kafka.topics}
    # One for each stage, since the stages run in threads of their own.
    first, second = MessageWriter(config, windows.engine), MessageWriter(config, windows.engine)
    posteriors = PosteriorStage(config, history, second.outputs.encoded_update)

    def batches(state: WindowState, source: Source, records: Sequence[Record]) -> tuple[WindowState, Iterable[Batch]]:
        return state, readers[source.topic].batches(records, source.partition, state.partition.warnings)

    counting: list[Node[Any, Any]] = []
    if counts:
        writer = MessageWriter(config, windows.engine)
        counting.append(Node("count", counts, [config.events_topic], True, _events, writer, setup))
    nodes: list[Node[Any, Any]] = [
        Node("window", windows, config.kafka.topics, False, batches, first, setup),
        *counting,
        Node("posterior", posteriors, [config.summaries_topic], True, SummaryReader(config, setup).read, second, setup),
    ]
    if scored := [topic for topic in config.score.topics if topic not in config.kafka.topics]:
        writer = ScoringWriter(config, windows.engine)
        nodes.append(Node("score", PositionStage(), scored, False, lambda state, *_: (state, ()), writer, setup))
    return nodes


def worker_topology(config: Config) -> list[Node[Any, Any]]:
    """The same nodes, which also publish models and score rows. Whatever reads the inputs again must do neither."""
    follower, nodes = LazyFollower(config), []
    for node in topology(config):
        scored = [topic for topic in node.topics if topic in config.score.topics]
        scorer = TopicScorer(config, scored, follower) if scored else None
        models = ModelPublisher(config, node.stage) if isinstance(node.stage, PosteriorStage) else None
        nodes.append(replace(node, scorer=scorer, models=models))
    return nodes
