"""Summarise ranges of a topic's partitions in a pool of processes, and join them in the order of their offsets.

The ranges depend on the offsets alone, so the result does not depend on how many processes there are.
"""

import pickle
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import NamedTuple

from streambma.codecs import codec_class
from streambma.config.pipeline import Config
from streambma.design.estimate import Estimate
from streambma.errors import InputError
from streambma.kafka.scan import Scanner
from streambma.kafka.stages.batches import BatchReader
from streambma.pools import Pool
from streambma.stream import joining
from streambma.stream.stages.base import Output, RowsRead, Source
from streambma.stream.stages.history import History
from streambma.stream.stages.local import LocalPipeline
from streambma.stream.stages.partials import PartialAggregate
from streambma.stream.stages.state import WindowState
from streambma.stream.stages.window import WindowStage
from streambma.stream.state import Partition
from streambma.stream.steps import run

# The input is cut into about so many ranges. A shorter one would cost more to start and join than to read.
_RANGES, _LEAST_ROWS, _MOST_ROWS = 16, 20_000, 1_000_000
_FETCHED_ROWS = 10_000


def require_divisible(config: Config, flag: str) -> None:
    if config.count:
        raise InputError(f"{flag} cannot be used: [count] makes each row from all the partitions; leave it out")
    if not config.learns_by_partition:
        method = config.model.chosen_method
        raise InputError(f"{flag} cannot be used: method {method} learns from one stream; leave it out")


@dataclass(frozen=True)
class _Task:
    """`state` is that before the range or, if the range can be read by itself, None."""

    config: Config
    expansion_points: Mapping[str, Estimate]
    place: Source
    offsets: range
    state: Partition | None


class _Outcome(NamedTuple):
    state: Partition
    # All but the partial aggregates: chiefly the rejected rows.
    outputs: list[Output]


def replay_in_parallel(
    pipeline: LocalPipeline, pool: Pool, ranges: Mapping[Source, range], advance: Callable[[float], None]
) -> None:
    """Bring the pipeline to the end of the ranges. Of the updates along the way, none is worked out.

    Raises NeedsOneStream, having published nothing, if the ranges have too many levels or keys between them.
    """
    with _spooled(pipeline.route) as hold:
        states = summarise(pool, pipeline.windows, {}, pipeline.window_states, ranges, advance, hold)
    pipeline.skip_to(states, {place: offsets.stop for place, offsets in ranges.items()})


def summarise(
    pool: Pool,
    stage: WindowStage,
    expansion_points: Mapping[str, Estimate],
    states: Mapping[Source, WindowState],
    ranges: Mapping[Source, range],
    advance: Callable[[float], None],
    handle: Callable[[Sequence[Output]], None] = lambda _: None,
) -> dict[Source, WindowState]:
    """The states that `stage` would reach from these. `handle` gets each range's outputs, but for its aggregates."""
    config, total, done = stage.config.changed(initial_state=None), sum(map(len, ranges.values())), 0
    partitions = {place: state.partition for place, state in states.items()}
    turns = _turns(ranges, total, codec_class(config.kafka).message_rows)
    # Where a row's effect depends on those before it, each range starts from the state that the one before it left.
    if not (in_turn := _depends_on_order(config)):
        turns = [[part for turn in turns for part in turn]]
        config = config.changed(
            window=config.window.changed(rows=joining.window_rows(config.window.rows, stage.engine))
        )
    for turn in turns:
        tasks = [_Task(config, expansion_points, at, own, partitions[at] if in_turn else None) for at, own in turn]
        for (place, offsets), (state, outputs) in zip(turn, pool.map(_read, tasks), strict=True):
            partitions[place] = state if in_turn else joining.joined(stage, partitions[place], state)
            handle(outputs)
            done += len(offsets)
            advance(done / total)
    joining.require_room(stage, partitions.values())
    return {place: WindowState(partition) for place, partition in partitions.items()}


def _depends_on_order(config: Config) -> bool:
    return bool(
        config.window.seconds
        or config.prepare.sql
        or joining.order_obstacle(config.model, has_records=bool(config.records.id))
    )


def _turns(ranges: Mapping[Source, range], total: int, message_rows: int) -> list[list[tuple[Source, range]]]:
    """Every partition's first range, then every partition's second, and so on."""
    size = max(min(total // _RANGES, _MOST_ROWS // message_rows), _LEAST_ROWS // message_rows, 1)
    each = []
    for place, offsets in sorted(ranges.items()):
        count, length = -(-len(offsets) // size), len(offsets)
        each.append([(place, offsets[length * at // count : length * (at + 1) // count]) for at in range(count)])
    return [[part for part in turn if part] for turn in zip_longest(*each)]


def _read(task: _Task) -> _Outcome:
    config, place, outputs = task.config, task.place, list[Output]()
    stage, reader = WindowStage(config, History(config), task.expansion_points), BatchReader(config, place.topic)
    state = WindowState(task.state) if task.state else stage.start(place, 1)

    def keep(output: Output) -> None:
        if not isinstance(output, PartialAggregate | RowsRead):
            outputs.append(output)

    with Scanner(config) as scanner:
        records = scanner.read(*place, task.offsets.start, task.offsets.stop)
        while fetch := list(islice(records, max(_FETCHED_ROWS // codec_class(config.kafka).message_rows, 1))):
            batches = reader.batches(fetch, place.partition, state.partition.warnings)
            state = run(stage.advance(state, place, batches), keep)
    return _Outcome(state.partition, outputs)


@contextmanager
def _spooled(route: Callable[[Output], None]) -> Iterator[Callable[[Sequence[Output]], None]]:
    """Outputs wait on disk, since there may be any number, and are routed once all has gone well."""
    with tempfile.TemporaryFile(prefix="streambma-") as file:
        yield lambda outputs: pickle.dump(outputs, file)
        end = file.tell()
        file.seek(0)
        while file.tell() < end:
            for output in pickle.load(file):
                route(output)
