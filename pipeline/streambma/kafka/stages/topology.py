"""The pipeline's stages, each with the topics that it reads. The runtime runs whatever is declared here."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from streambma.codecs.base import Record
from streambma.config.pipeline import Config
from streambma.kafka import metrics
from streambma.kafka.clients import Outgoing
from streambma.kafka.stages.batches import BatchReader
from streambma.kafka.stages.events import read_events
from streambma.kafka.stages.summaries import SummaryReader
from streambma.kafka.stages.writer import MessageWriter
from streambma.results import Update
from streambma.stream.batch import Batch
from streambma.stream.count.events import EventStage
from streambma.stream.count.messages import Events
from streambma.stream.count.stage import CountStage
from streambma.stream.count.units import Units
from streambma.stream.stages.base import Output, RowsRead, Source, Stage, State
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.history import History
from streambma.stream.stages.partials import PartialAggregate
from streambma.stream.stages.posterior import PosteriorStage
from streambma.stream.stages.state import WindowState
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

    def resume(self, state: State, source: Source) -> Step[Outgoing, State]:
        return self.writer.encoded(self.stage.resume(state, source))

    def advance(self, state: State, source: Source, records: Sequence[Record]) -> Step[Outgoing, State]:
        state, inputs = self.read(state, source, records)
        return (yield from self.writer.encoded(self._measured(self.stage.advance(state, source, inputs))))

    def pause(self, state: State, source: Source, position: int) -> Step[Outgoing, State]:
        return self.writer.encoded(self.stage.pause(state, source, position))

    def open_windows(self, state: State) -> Sequence[Any]:
        """Those that a timer has to close."""
        return self.stage.open_windows(state) if self.stage.close_after < math.inf else ()

    def close(self, state: State, source: Source, position: int, windows: Sequence[Any]) -> Step[Outgoing, State]:
        return self.writer.encoded(self.stage.close(state, source, position, windows))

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
    return [
        Node("window", windows, config.kafka.topics, False, batches, first, setup),
        *counting,
        Node("posterior", posteriors, [config.summaries_topic], True, SummaryReader(config, setup).read, second, setup),
    ]
