"""Run a pipeline's stages within one process, as `backtest`, `replay` and `Pipeline` do."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from copy import copy

from streambma.config.pipeline import Config
from streambma.results import Alert, Rejection, Update
from streambma.stream.batch import Batch
from streambma.stream.stages.base import Internal, Output, Source, StageState
from streambma.stream.stages.history import History
from streambma.stream.stages.partials import PartialAggregate, destinations
from streambma.stream.stages.posterior import PosteriorStage
from streambma.stream.stages.state import WindowState
from streambma.stream.stages.window import WindowStage
from streambma.stream.state import NO_KEY
from streambma.stream.steps import run

Published = Update | Alert | Rejection


class LocalPipeline:
    """Each partial aggregate goes straight to the posterior stage, and `publish` gets what a worker would publish.

    `partitions` says how many each input topic has. No timer runs, so the outputs depend on the input alone.
    """

    def __init__(self, config: Config, partitions: dict[str, int], publish: Callable[[Published], object]) -> None:
        self.config, self.history, self._publish = config, History(config), publish
        self.windows, self.posteriors = self._input_stage(), PosteriorStage(config, self.history)
        self.preparer = self.windows.preparer
        sources = [Source(topic, number) for topic, count in partitions.items() for number in range(count)]
        self.window_states = {source: self.windows.start(source, partitions[source.topic]) for source in sources}
        owners = config.kafka.summary_partitions
        self.posterior_states = [self.posteriors.start(self._owner(number), owners) for number in range(owners)]
        # Each key's last update.
        self.latest: dict[str, Update] = {}
        if len(sources) > 1:
            for source, state in self.window_states.items():
                run(self.windows.resume(state, source), self.route)

    def advance(self, source: Source, batches: Iterable[Batch]) -> None:
        self.window_states[source] = run(self.windows.advance(self.window_states[source], source, batches), self.route)

    def pause(self, source: Source, position: int) -> None:
        """Publish provisional updates that count the source's open windows."""
        self.window_states[source] = run(self.windows.pause(self.window_states[source], source, position), self.route)

    def close(self, source: Source, position: int) -> None:
        """Close the source's open windows, and count any rejected rows or repeats that came after them."""
        state = self.window_states[source]
        step = self.windows.close(state, source, position, self.windows.open_windows(state))
        self.window_states[source] = run(step, self.route)
        self.pause(source, position)

    def caught_up(self, positions: Mapping[Source, int]) -> None:
        """A replay has read all its input. A worker may go on from here, so no window closes early."""
        for source, position in positions.items():
            self.pause(source, position)

    def internal_states(self) -> dict[Source, StageState]:
        """The states of the stages that read the pipeline's own topics."""
        return {self._owner(number): state for number, state in enumerate(self.posterior_states)}

    def skip_to(self, states: Mapping[Source, WindowState], positions: Mapping[Source, int]) -> None:
        """Go on from states that were reached elsewhere. Each key gets one update, of all its closed windows."""
        self.window_states, owners = dict(states), self.posterior_states
        by_key = defaultdict[str, list[PartialAggregate]](list)
        for source, state in states.items():
            for aggregate in self.windows.closed_aggregates(state, source, positions[source]):
                by_key[aggregate.key].append(aggregate)
        for _, (*earlier, last) in sorted(by_key.items()):
            for aggregate in earlier:
                for number in destinations(aggregate, len(owners)):
                    owners[number], _ = self.posteriors.intake.absorb(owners[number], aggregate)
            self.route(last)

    def route(self, output: Output) -> None:
        if isinstance(output, Internal):
            for number in destinations(output, len(self.posterior_states)):
                step = self.posteriors.advance(self.posterior_states[number], self._owner(number), [output])
                self.posterior_states[number] = run(step, self.route)
        elif isinstance(output, Published):
            if isinstance(output, Update):
                self.latest[output.key or NO_KEY] = output
            self._publish(output)

    def silent_copy(self) -> "LocalPipeline":
        """A pipeline that goes on from here by itself, and publishes nothing."""
        other = copy(self)
        other.window_states, other.posterior_states = dict(self.window_states), list(self.posterior_states)
        other.latest, other._publish = dict(self.latest), lambda _: None
        return other

    def _input_stage(self) -> WindowStage:
        return WindowStage(self.config, self.history)

    def _owner(self, number: int) -> Source:
        return Source(self.config.summaries_topic, number)
