"""A pipeline whose input is rows from files or frames, taken as the messages of one partition."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from streambma.analysis.ranking import Listing
from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.results import Update
from streambma.stream.batch import Batch
from streambma.stream.count.local import CountingPipeline, local_pipeline
from streambma.stream.count.ranking import ranked
from streambma.stream.prepare.sources import columns_in, completed
from streambma.stream.records import HISTORY_WITHOUT_IDS, read_ids
from streambma.stream.session import Session
from streambma.stream.stages.base import Source
from streambma.stream.stages.local import LocalPipeline, Published
from streambma.stream.stages.saving import session_of
from streambma.values.cells import Columns


class Backtest:
    """The rows get the offsets 0, 1, 2 and so on in the config's first topic."""

    def __init__(self, config: Config, publish: Callable[[Published], object]) -> None:
        if (config.window.seconds or config.model.half_life or config.count) and not config.window.time_column:
            raise InputError(
                "window.seconds, half_life and [count] need each row's time, and rows without Kafka have no message "
                "timestamps; name the column in window.time_column"
            )
        self.config = config.changed(kafka=config.kafka.changed(partitions=1))
        self._source, self.position = Source(config.kafka.topics[0], 0), 0
        self._pipeline = local_pipeline(self.config, {self._source.topic: 1}, publish)

    def columns_in(self, available: Sequence[str], place: str) -> dict[str, str]:
        """The columns that `feed` wants of a file or a frame, each with its name there."""
        preparer = self._pipeline.preparer
        return columns_in(self.config, available, place, preparer.needed if preparer else ())

    def feed(self, columns: Columns) -> None:
        self._advance(Batch(completed(self.config, columns)))

    def reject(self, reasons: Sequence[str]) -> None:
        """Count some lines of a file that could not be split into columns."""
        columns = {name: list[object]([None] * len(reasons)) for name in self.config.columns}
        self._advance(Batch(columns, dict(enumerate(reasons))))

    def withdraw(self, ids: Columns) -> None:
        """Take out the records with these ids, as tombstones do."""
        batch = Batch(ids)
        found, faults = read_ids(self.config.records.columns, batch)
        columns = {name: ids.get(name, [None] * batch.size) for name in self.config.columns}
        self._advance(Batch(columns, faults, deleted={row: name for row, name in enumerate(found) if name}))

    def close(self) -> None:
        self._pipeline.close(self._source, self.position)

    def latest(self) -> dict[str, Update]:
        """Each key's update for all rows so far: a provisional one if a window is open. Publishes nothing."""
        return self._paused().latest

    def session(self) -> Session:
        """The models of all rows so far, with the records if it knows them all."""
        paused = self._paused()
        partition = paused.window_states[self._source].partition
        knows_all = (
            self.config.records.id and partition.memory.complete and HISTORY_WITHOUT_IDS not in partition.warnings
        )
        knows_all = knows_all and not self.config.count
        screens = {key: state.stream.screen for key, state in partition.keys.items()}
        return session_of(paused.posteriors, paused.posterior_states, partition.memory if knows_all else None, screens)

    def ranking(self) -> Listing:
        if not isinstance(pipeline := self._pipeline, CountingPipeline):
            raise InputError("ranking needs [count] in the config")
        return ranked(pipeline.count_state.counts, pipeline.counts.units, self.session())

    def _paused(self) -> LocalPipeline:
        paused = self._pipeline.silent_copy()
        paused.pause(self._source, self.position)
        return paused

    def _advance(self, batch: Batch) -> None:
        first = self.position
        self._pipeline.advance(self._source, [replace(batch, offset_of=lambda row: first + row)])
        self.position += batch.size
