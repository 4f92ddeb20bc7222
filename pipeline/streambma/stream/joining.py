"""Join consecutive parts of one stream that were read apart, each from an empty state."""

from collections.abc import Collection
from dataclasses import replace

from streambma.config.model import DEFAULT_WINDOW_ROWS, ModelSpec
from streambma.config.stream import WindowRows
from streambma.stream.stages.window import WindowStage
from streambma.stream.state import NO_KEY, Partition
from streambma.stream.windows import GrowingWindows, by_rows
from streambma.summaries.engine import Engine
from streambma.values.faults import Tally

_GROWN_WINDOW_ROWS = 25_000


class NeedsOneStream(Exception):
    """The parts pass a limit between them, and which rows to reject for that depends on their order in one stream."""

    def note(self) -> str:
        return f"reading again, in one process, since the pieces cannot be merged: {self}"


def order_obstacle(spec: ModelSpec, *, has_records: bool) -> str | None:
    """Why a part of the stream cannot be summarised without the rows before it, if it cannot."""
    if has_records:
        return "with --id, a row may correct any earlier one"
    if spec.decay < 1 or spec.rolling_windows:
        return "with forgetting or rolling_windows, the order of the rows matters"
    if not spec.entry.partitioned:
        return f"method {spec.chosen_method} learns from one stream"
    return None


def window_rows(rows: WindowRows, engine: Engine) -> WindowRows:
    """A part lies somewhere in a long stream, so windows that grow need not start small in it."""
    windows = by_rows(rows, engine)
    if not isinstance(windows, GrowingWindows):
        return rows
    return max(min(windows.largest(engine.coding.declared_levels), _GROWN_WINDOW_ROWS), DEFAULT_WINDOW_ROWS)


def renumbered(later: Partition, earlier: Partition) -> Partition:
    """A file's extreme values are named by their rows' numbers, which here go on from those of `earlier`."""
    first = sum(state.rows_read for state in earlier.keys.values())

    def shifted(tally: Tally) -> Tally:
        return replace(tally, spikes=tuple(replace(own, position=own.position + first) for own in tally.spikes))

    keys = {}
    for key, state in later.keys.items():
        closed = replace(state.stream.closed, tally=shifted(state.stream.closed.tally))
        keys[key] = replace(state, stream=replace(state.stream, closed=closed, tally=shifted(state.stream.tally)))
    return replace(later, keys=keys)


def joined(stage: WindowStage, earlier: Partition, later: Partition) -> Partition:
    """The state after both parts. A window that `earlier` left open is closed if `later` has the same key."""
    require_room(stage, [earlier, later])
    keys = earlier.keys | later.keys
    for key in (key for key in later.keys if key in earlier.keys):
        engine, stream = stage.driver.engine_for(key), later.keys[key].stream
        before = stage.driver.provisional(earlier, key).summary
        before = replace(before, windows=before.windows + bool(len(earlier.keys[key].stream.open)))
        closed = engine.merge([before, stream.closed])
        rows = stream.open.recoded(engine.with_declared([closed.levels, stream.open.levels]))
        stream = replace(stream, closed=closed, open=rows, rejected=before.rejected + stream.rejected)
        keys[key] = replace(later.keys[key], stream=stream)
    keyless, warnings = earlier.keyless + later.keyless, later.warnings | earlier.warnings
    ledger = (
        earlier.ledger.followed_by(later.ledger) if earlier.ledger and later.ledger else earlier.ledger or later.ledger
    )
    return replace(later, keys=keys, keyless=keyless, warnings=warnings, ledger=ledger)


def require_room(stage: WindowStage, parts: Collection[Partition]) -> None:
    """Raise NeedsOneStream if the parts have too many keys between them, or too many levels under one key."""
    if any(part.ledger and len(part.ledger.head.earlier) for part in parts):
        raise NeedsOneStream("a message that `redrive` sent counts only if its original was rejected")
    keys, engine = {key for part in parts for key in part.keys}, stage.engine
    if len(keys - {NO_KEY}) > (most := stage.config.window.max_keys):
        raise NeedsOneStream(f"there are more than {most:,} keys")
    for key in sorted(keys):
        levels = engine.with_declared([part.keys[key].stream.open.levels for part in parts if key in part.keys])
        if problem := engine.coding.over_limit(list(map(len, levels))):
            raise NeedsOneStream(problem)
