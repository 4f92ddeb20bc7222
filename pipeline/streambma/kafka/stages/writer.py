"""Turn a stage's outputs into Kafka messages, without repeating a large summary for each small window."""

from collections.abc import Iterator
from functools import partial

from streambma.config.pipeline import Config
from streambma.inference.method import Thinning
from streambma.kafka.clients import Outgoing
from streambma.kafka.outputs import Outputs
from streambma.kafka.stages import summaries
from streambma.state import format as state_format
from streambma.stream.count.messages import Events
from streambma.stream.stages.base import CurrentModel, Internal, Output, RowsRead, State
from streambma.stream.stages.partials import PartialAggregate, destinations
from streambma.stream.steps import Step, flat_map
from streambma.summaries.engine import Engine

# If a summary keeps fewer rows than this for each row of a window, sending it costs less than learning twice.
_KEPT_A_ROW = 8


class MessageWriter:
    """A window goes as a delta, with its rows and no summary, if the same step closes a later window of its key.

    So each key's last window in a step goes whole. A reader that cannot use a delta, because a crash has left it with
    differently cut windows, is right again as soon as it reads that one.
    """

    def __init__(self, config: Config, engine: Engine) -> None:
        self.outputs, self._config, self._engine = Outputs(config), config, engine
        self._sends_deltas = config.learns_by_partition and engine.method.keeps_rows and not config.has_records
        self._thinning = engine.method if isinstance(engine.method, Thinning) else None

    def encoded(self, step: Step[Output, State]) -> Step[Outgoing, State]:
        waiting: dict[str, PartialAggregate] = {}
        state = yield from flat_map(step, partial(self._messages, waiting))
        for last in waiting.values():
            yield from self.internal(last)
        return state

    def _messages(self, waiting: dict[str, PartialAggregate], output: Output) -> Iterator[Outgoing]:
        """`waiting` has each key's last closed window, until it is known whether another follows."""
        if isinstance(output, PartialAggregate):
            if earlier := waiting.pop(output.key, None):
                yield from self.internal(earlier if output.provisional else earlier.as_delta(self._engine))
            if self._delta_pays(output):
                waiting[output.key] = output
                return
        if isinstance(output, Internal):
            yield from self.internal(output)
        elif isinstance(output, Events):
            yield Outgoing(self._config.events_topic, state_format.dump(output), b"events", 0)
        elif not isinstance(output, RowsRead | CurrentModel):
            yield self.outputs.message(output)

    def _delta_pays(self, window: PartialAggregate) -> bool:
        summary = window.summary
        if not self._sends_deltas or window.provisional or window.is_delta or window.condensed:
            return False
        if _KEPT_A_ROW * len(window.rows) > min(summary.count, self._config.model.keep_rows):
            return False
        return not (self._thinning and self._thinning.has_just_thinned(summary.method))

    def internal(self, event: Internal) -> Iterator[Outgoing]:
        key, pieces = summaries.encode(event)
        for piece in pieces:
            for partition in destinations(event, self._config.kafka.summary_partitions):
                yield Outgoing(self._config.summaries_topic, piece, key, partition)
