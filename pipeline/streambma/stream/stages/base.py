"""What every stage offers to whatever runs it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

from streambma.analysis.combiner import Parts
from streambma.monitor.alerts.standing import OpenAlert
from streambma.results import Alert, Rejection, Update, rows_read
from streambma.stream.count.messages import Events
from streambma.stream.stages.partials import Internal as Internal
from streambma.stream.steps import Step


class Source(NamedTuple):
    """One partition of a topic that a stage reads."""

    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}/{self.partition}"


class RowsRead(NamedTuple):
    """One batch's counts, for a worker's metrics."""

    topic: str
    used: int
    rejected: int
    late: int


@dataclass(frozen=True)
class EncodedUpdate:
    """An update as the bytes that will be published, in which form it waits for `kafka.update_interval`."""

    id: str
    value: bytes


class CurrentModel(NamedTuple):
    """What a key's update was made from. It follows that update, so that a worker can publish the model too."""

    key: str
    update_id: str
    parts: Parts

    @property
    def rows(self) -> int:
        """Rises with each row that is learned or taken out."""
        summaries = (part.latest for part in self.parts.sources.values())
        return sum(rows_read(own.count, 0, 0, own.corrections, own.withdrawals) for own in summaries)


# All that any stage may yield.
Output = Internal | Update | EncodedUpdate | Alert | Rejection | Events | RowsRead | CurrentModel


class StageState(Protocol):
    def sections(self) -> dict[str, object]:
        """The state in named, immutable parts. A checkpoint writes only those that have been replaced."""

    @property
    def open_alerts(self) -> list[OpenAlert]: ...


State = TypeVar("State", bound=StageState)
Input = TypeVar("Input", contravariant=True)


class Stage(Protocol[State, Input]):
    """A stage keeps a state for each source. `position` is the offset of the source's next input."""

    # `pause` is called after this many seconds without input, and at least this often while input comes.
    idle_after: float
    pause_every: float
    # `close` is called for the windows that have been open for this many seconds.
    close_after: float

    def start(self, source: Source, partitions: int) -> State:
        """The state of a source that has never been read. Its topic has this many `partitions`."""

    def restore(self, sections: Mapping[str, Any]) -> State: ...

    def resume(self, state: State, source: Source) -> Step[Output, State]:
        """Called once by each new owner of the source, after `start` or `restore`."""

    def advance(self, state: State, source: Source, inputs: Iterable[Input]) -> Step[Output, State]: ...

    def pause(self, state: State, source: Source, position: int) -> Step[Output, State]: ...

    def open_windows(self, state: State) -> Sequence[Any]: ...

    def close(self, state: State, source: Source, position: int, windows: Sequence[Any]) -> Step[Output, State]: ...
