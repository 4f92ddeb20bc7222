"""Start a pipeline's stages from the state file that `initial_state` names."""

from dataclasses import replace
from functools import cached_property

from streambma.analysis.combiner import Part, Parts
from streambma.config.pipeline import Config
from streambma.data.rows import Rows
from streambma.errors import InputError
from streambma.stream.records import HISTORY_WITHOUT_IDS, Memory
from streambma.stream.session import Session
from streambma.stream.stages.base import Source
from streambma.stream.state import KeyState, Partition, Stream
from streambma.summaries.engine import Engine
from streambma.values.faults import Tally
from streambma.values.ids import java_partition, message_key


class History:
    """The first partition of the first topic goes on from the file's rows, as `fit --resume` would.

    A record has to be in the partition that its corrections come to. So if the file remembers records by id, they are
    dealt to the topic's partitions as Kafka's Java client and `send` would deal their messages.
    """

    def __init__(self, config: Config) -> None:
        self._config, self._engine = config, Engine(config.model, width=config.window.width)
        self._whole = self._load() if config.initial_state else Partition({})
        self._count = config.kafka.partitions if self._whole.memory.pages else bool(config.initial_state)

    def holds(self, source: Source) -> bool:
        return source.topic == self._config.kafka.topics[0] and source.partition < self._count

    def window_state(self, source: Source, partitions: int) -> Partition:
        """For a source that it `holds`, of a topic with this many partitions."""
        if self._whole.memory.pages and partitions != self._count:
            raise InputError(
                f"the records of initial_state are dealt to kafka.partitions = {self._count} partitions, but "
                f"{source.topic} has {partitions}; set kafka.partitions = {partitions}"
            )
        partition = self._dealt[source.partition]
        if self._config.learns_by_partition:
            return partition
        # The one owner starts from the closed windows itself, so the partition takes only the open one.
        keys = {
            key: KeyState(replace(own, closed=self._engine.empty(), rejected=own.rejected - own.closed.rejected))
            for key, state in partition.keys.items()
            for own in [state.stream]
        }
        return replace(partition, keys=keys)

    def parts(self) -> dict[str, Parts]:
        """What the posterior stage knows of each key at the start."""
        if not self._config.learns_by_partition:
            return {key: Parts(owned=state.stream.closed) for key, state in self._whole.keys.items()}
        sources = [str(Source(self._config.kafka.topics[0], number)) for number in range(self._count)]
        dealt = dict(zip(sources, self._dealt, strict=False))
        return {
            key: Parts({name: Part(own.keys[key].stream.closed) for name, own in dealt.items()})
            for key in self._whole.keys
        }

    @property
    def owned_totals(self) -> tuple[int, int]:
        """The rows, used and rejected, that only the one owner counts and no partition does."""
        owned = [] if self._config.learns_by_partition else [own.stream.closed for own in self._whole.keys.values()]
        return sum(own.count for own in owned), sum(own.rejected for own in owned)

    def _load(self) -> Partition:
        config, place = self._config, f"initial_state {self._config.initial_state}"
        session = Session.load(config.initial_state or "")
        if not config.records.id:
            session = session.without_records()
        session.reconfigure(config.model, place)
        if (key := session.window.group_by) != config.window.group_by:
            raise InputError(
                f"{place} holds {f'a model for each {key}' if key else 'one model'}, but window.group_by is "
                f"{config.window.group_by or 'unset'}; make the state with `streambma backtest --save` and this config"
            )
        if session.records.id and (session.records.id, session.engine.ageing) != (
            config.records.id,
            self._engine.ageing,
        ):
            raise InputError(
                f"{place} remembers its records by another id, or has aged them by other windows; "
                "make it with `streambma backtest --save` and this config"
            )
        # The file's open rows were cut by count, and without ids, so they cannot wait in every kind of window.
        partition = (session.settled() if config.window.seconds or config.records.id else session).partition
        lacks_ids = config.records.id and not session.records.id and session.totals[0]
        keys = {key: KeyState(state.stream) for key, state in partition.keys.items()}
        return replace(partition, keys=keys, warnings={HISTORY_WITHOUT_IDS: -1} if lacks_ids else {})

    @cached_property
    def _dealt(self) -> list[Partition]:
        whole = self._whole
        if self._count <= 1:
            return [whole]
        if not whole.memory.complete:
            raise InputError("initial_state has forgotten some of its records, so it needs kafka.partitions = 1")
        first, *others = whole.memory.split(self._count, self._partition_of)
        return [
            replace(whole, keys=self._summarised(first, counting=True), memory=first),
            *(Partition(self._summarised(memory, counting=False), memory) for memory in others),
        ]

    def _summarised(self, memory: Memory, *, counting: bool) -> dict[str, KeyState]:
        """Each key's records in this memory. Only the one that is `counting` keeps the file's counts of events."""
        keys, engine = {}, self._engine
        for key, state in self._whole.keys.items():
            summary = state.stream.closed
            if not counting:
                summary = replace(summary, rejected=0, windows=0, tally=Tally(), corrections=0, withdrawals=0)
            rows = Rows.join(memory.counted(key) or [state.stream.open])
            keys[key] = KeyState(Stream.after(engine, engine.rebuilt(summary, rows), state.stream.screen))
        return keys

    def _partition_of(self, record_id: str) -> int:
        return java_partition(message_key(self._config.records.columns, record_id), self._count)
