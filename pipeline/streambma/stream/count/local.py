"""Run the stages of a pipeline that counts events within one process."""

from collections.abc import Callable, Mapping

from streambma.config.pipeline import Config
from streambma.stream.count.events import EventStage
from streambma.stream.count.messages import ENDED, REPLAYED, Events
from streambma.stream.count.stage import CountStage
from streambma.stream.count.units import Units
from streambma.stream.stages.base import Output, Source, StageState
from streambma.stream.stages.local import LocalPipeline, Published
from streambma.stream.steps import run


class CountingPipeline(LocalPipeline):
    windows: EventStage

    def _input_stage(self) -> EventStage:
        self.counts, self._source = CountStage(self.config, Units(self.config)), Source(self.config.events_topic, 0)
        self.count_state = self.counts.start(self._source, 1)
        return EventStage(self.config, self.history, self.counts.units)

    def pause(self, source: Source, position: int) -> None:
        super().pause(source, position)
        self._pause_counts()

    def close(self, source: Source, position: int) -> None:
        """Close every period that has events, even one that has not ended."""
        self._silent({source: position}, ENDED)

    def caught_up(self, positions: Mapping[Source, int]) -> None:
        """Close the periods that have ended, up to the last one with events."""
        self._silent(positions, REPLAYED)

    def internal_states(self) -> dict[Source, StageState]:
        return super().internal_states() | {self._source: self.count_state}

    def route(self, output: Output) -> None:
        if isinstance(output, Events):
            self.count_state = run(self.counts.advance(self.count_state, self._source, [output]), self.route)
        else:
            super().route(output)

    def _silent(self, positions: Mapping[Source, int], kind: int) -> None:
        for source, position in positions.items():
            self.route(self.windows.silence(self.window_states[source], source, position, kind))
        self._pause_counts()

    def _pause_counts(self) -> None:
        self.count_state = run(self.counts.pause(self.count_state, self._source, 0), self.route)


def local_pipeline(config: Config, partitions: dict[str, int], publish: Callable[[Published], object]) -> LocalPipeline:
    return (CountingPipeline if config.count else LocalPipeline)(config, partitions, publish)
