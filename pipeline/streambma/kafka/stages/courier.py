"""Send handoffs to their keys' owners, without repeating a large summary for each small window."""

from dataclasses import replace

from streambma.config.pipeline import Config
from streambma.inference.method import Thinning
from streambma.kafka.clients import Outlet
from streambma.kafka.handoff import Handoff, owner_of
from streambma.summaries.core import Engine, Summary

# With fewer kept rows for each of a window's, sending them costs less than learning from the window twice.
_KEPT_A_ROW = 8


class Courier:
    """A closed window waits for the next of its key, and then goes as a brief handoff. The last of a fetch goes whole.

    So an owner that cannot use a brief one, since a crash has left it with other cuts, is right again by then.
    """

    def __init__(self, config: Config, engine: Engine, outlet: Outlet) -> None:
        self._config, self._engine, self._outlet = config, engine, outlet
        self._abridges = engine.entry.partitioned and engine.method.keeps_rows and not config.records.id
        self._thinning = engine.method if isinstance(engine.method, Thinning) else None
        self._waiting: dict[str, Handoff] = {}

    def send(self, handoff: Handoff) -> None:
        """`flush` must follow, before another partition's turn."""
        if earlier := self._waiting.pop(handoff.key, None):
            self._publish(earlier if handoff.provisional else self._brief(earlier))
        if self._abridges and not handoff.provisional and self._cheaper_to_redo(handoff):
            self._waiting[handoff.key] = handoff
        else:
            self._publish(handoff)

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for handoff in waiting.values():
            self._publish(handoff)

    def _cheaper_to_redo(self, handoff: Handoff) -> bool:
        if self._thinning and self._thinning.has_just_thinned(handoff.summary.method):
            return False
        return _KEPT_A_ROW * len(handoff.rows) <= min(handoff.summary.count, self._config.model.keep_rows)

    def _brief(self, handoff: Handoff) -> Handoff:
        counts = {name: getattr(handoff.summary, name) for name in ("count", "rejected", "windows", "tally")}
        return replace(handoff, summary=replace(self._engine.start().closed, **counts), brief=True)

    def _publish(self, handoff: Handoff) -> None:
        """Every owner hears of the rows that have no feed, since some may be its own keys'."""
        topic, partitions = self._config.summaries_topic, self._config.kafka.summary_partitions
        for piece in handoff.pieces():
            for partition in [owner_of(handoff.key, partitions)] if handoff.key else range(partitions):
                self._outlet.publish(topic, piece, key=handoff.record_key, partition=partition)


def whole_summary(engine: Engine, handoff: Handoff, last: Summary) -> Summary | None:
    """None if the handoff is brief, and does not follow on from its source's `last` closed window."""
    told = handoff.summary
    if not handoff.brief:
        return told
    if (last.windows + 1, last.count + len(handoff.rows)) != (told.windows, told.count):
        return None
    return replace(engine.add(last, handoff.rows), rejected=told.rejected, windows=told.windows, tally=told.tally)
