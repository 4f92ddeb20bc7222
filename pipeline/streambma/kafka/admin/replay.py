"""Rebuild a pipeline from a range of its input, under a new name.

It runs the worker's two stages, in an order that the records alone decide, and leaves the same
outputs and checkpoints as workers would have. A worker under the new name can go on from them.

The first pass publishes what a live run would have. Any later one only corrects each key's last update, and the state.
Given a pool of processes, the window stage runs there (see ranges.py), and only the last updates are published.
"""

import asyncio
import heapq
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from streambma.analysis.analysis import Analysis
from streambma.analysis.combiner import Part, Parts
from streambma.codecs import codec_class
from streambma.config.model import DEFAULT_WINDOW_ROWS
from streambma.config.pipeline import OUTPUTS, Config
from streambma.design.estimate import Estimate
from streambma.errors import InputError
from streambma.kafka.admin.offsets import is_offsets, offsets_named
from streambma.kafka.admin.ranges import replay_in_parallel, summarise
from streambma.kafka.checkpoints import Writer, publishing
from streambma.kafka.clients import Publisher
from streambma.kafka.outputs import Outputs
from streambma.kafka.ownership import Ownership
from streambma.kafka.scan import Deleted, Scanner, Stored
from streambma.kafka.stages.batches import BatchReader
from streambma.kafka.topics import Topics
from streambma.pools import Pool
from streambma.stream.batch import Batch
from streambma.stream.count.local import local_pipeline
from streambma.stream.driver import Driver
from streambma.stream.joining import NeedsOneStream
from streambma.stream.passes import pass_limit, refine, rereading
from streambma.stream.stages.base import Source, StageState
from streambma.stream.stages.events import Notice
from streambma.stream.stages.local import LocalPipeline
from streambma.stream.stages.partials import owner_of
from streambma.stream.stages.state import WindowState, dump_section
from streambma.stream.stages.warnings import ROWS_LOST
from streambma.stream.stages.window import WindowStage
from streambma.stream.state import Partition
from streambma.stream.steps import run
from streambma.summaries.engine import Engine

log = logging.getLogger(__name__)


def replay(
    config: Config,
    start: str | None,
    end: str | None,
    advance: Callable[[float], None],
    passes: str = "auto",
    begin_pass: Callable[[int, float], None] = lambda _number, _error: None,
    pool: Pool | None = None,
) -> list[dict[str, Any]]:
    """`config` has the new name. Returns each key's last update.

    `advance` gets the share of a pass that is done, and `begin_pass` each later one's number and the error so far.
    """
    topics, limit = Topics(config), pass_limit(Engine(config.model), passes)
    if config.count:
        # The rows come from all the partitions together, and so from no range of one.
        limit = 1
    counts = topics.partition_counts()
    if missing := [topic for topic in config.kafka.topics if topic not in counts]:
        raise InputError(f"{missing[0]} does not exist, so there is nothing to replay")
    places = [Source(topic, partition) for topic in config.kafka.topics for partition in range(counts[topic])]
    readers = {topic: BatchReader(config, topic) for topic in config.kafka.topics}
    with Scanner(config) as scanner:
        own = [config.changelog_topic(config.summaries_topic), *map(config.output_topic, OUTPUTS)]
        if any(scanner.bounds(topic, 0)[1] for topic in own if topic in counts):
            raise InputError(f"the name {config.name} has been used; replay under a new one, or `streambma delete` it")
        ranges, lost = _ranges(scanner, places, start, end)
        publisher, outputs = Publisher(config.kafka), Outputs(config)
        partitions = {topic: counts[topic] for topic in config.kafka.topics}
        pipeline = local_pipeline(config, partitions, lambda output: publisher.send(outputs.message(output)))
        Ownership(config, topics, scanner).acquire(publisher)
        for notice in lost:
            pipeline.route(notice)
        if pool:
            try:
                replay_in_parallel(pipeline, pool, ranges, advance)
            except NeedsOneStream as obstacle:
                log.warning("%s", obstacle.note())
                pool = None
        if not pool:
            for place, records in _in_turns(config, scanner, ranges, advance):
                pipeline.advance(place, _batches(readers, place, records, pipeline.window_states[place]))
        pipeline.caught_up({place: span.stop for place, span in ranges.items()})
        first = _Pass.first(pipeline)
        # A later pass merges the partitions' own summaries, which together would pass the limit on levels.
        if any(model.inbox.refused for state in pipeline.posterior_states for model in state.models.values()):
            limit = 1

        def read_again(expansion_points: Mapping[str, Estimate], number: int, error: float) -> _Pass | None:
            begin_pass(number, error)
            stage = WindowStage(config.changed(model=rereading(config.model)), pipeline.history, expansion_points)
            states = {place: stage.start(place, counts[place.topic]) for place in places}
            with suppress(Deleted):
                if pool:
                    states = summarise(pool, stage, expansion_points, states, ranges, advance)
                else:
                    for place, records in _in_turns(config, scanner, ranges, advance):
                        step = stage.advance(states[place], place, _batches(readers, place, records, states[place]))
                        states[place] = run(step, lambda _: None)
                again = first.repeated({place: state.partition for place, state in states.items()}, stage.driver)
                if all(again.parts[key].totals == parts.totals for key, parts in first.parts.items()):
                    return again
            log.warning("the input has lost records since it was first read, so this pass is left out")
            return None

        last = refine(first, lambda done: done.analyses, read_again, limit)
    if last is not first:
        _correct(pipeline, last)
    publisher.flush()
    _store(pipeline, publisher, ranges)
    return [update.to_dict() for _, update in sorted(pipeline.latest.items())]


def _batches(
    readers: Mapping[str, BatchReader], place: Source, records: Sequence[Stored], state: WindowState
) -> Iterator[Batch]:
    return readers[place.topic].batches(records, place.partition, state.partition.warnings)


def _in_turns(
    config: Config, scanner: Scanner, ranges: Mapping[Source, range], advance: Callable[[float], None]
) -> Iterator[tuple[Source, list[Stored]]]:
    """The partitions take turns by their records' timestamps, so that alerts tell the story in order."""
    reached, total = {place: span.start for place, span in ranges.items()}, sum(map(len, ranges.values()))
    size = max(min(config.window.most_rows, DEFAULT_WINDOW_ROWS) // codec_class(config.kafka).message_rows, 1)
    turns = [_blocks(place, scanner.read(*place, span.start, span.stop), size) for place, span in ranges.items()]
    done = 0
    for place, records in heapq.merge(*turns, key=lambda turn: turn[1][-1].timestamp or 0):
        yield place, records
        done += records[-1].offset + 1 - reached[place]
        reached[place] = records[-1].offset + 1
        advance(done / total)


def _blocks(place: Source, records: Iterator[Stored], size: int) -> Iterator[tuple[Source, list[Stored]]]:
    while block := list(islice(records, size)):
        yield place, block


def _ranges(
    scanner: Scanner, places: list[Source], start: str | None, end: str | None
) -> tuple[dict[Source, range], list[Notice]]:
    """Each partition's offsets to read, and a notice for each that has lost some which the range may have held."""
    firsts, lasts = offsets_named(scanner, places, "--from", start), offsets_named(scanner, places, "--to", end)
    ranges, lost = {}, []
    for place in places:
        low, high = scanner.bounds(*place)
        first, where = firsts.get(place, low), "{}, partition {},".format(*place)
        if first < low:
            raise InputError(f"{where} now starts at offset {low}, after --from; earlier records have been deleted")
        if low and first == low and not (place in firsts and is_offsets(start or "")):
            lost.append(Notice(ROWS_LOST, str(place), 0, low))
            log.warning("%s starts at offset %d: earlier records have been deleted, and are not replayed", where, low)
        stop = max(min(lasts.get(place, high), high), low)
        ranges[place] = range(min(first, stop), stop)
    if not any(ranges.values()):
        raise InputError("the range holds no record; check --from and --to")
    return ranges, lost


@dataclass(frozen=True)
class _Pass:
    """The partitions' states after one reading of the range, and each key's parts and analysis."""

    partitions: dict[Source, Partition]
    parts: dict[str, Parts]
    analyses: dict[str, Analysis]

    @classmethod
    def first(cls, pipeline: LocalPipeline) -> "_Pass":
        parts = {key: model.parts for state in pipeline.posterior_states for key, model in state.models.items()}
        analyses = {key: pipeline.posteriors.combiner(key).analyse(own) for key, own in parts.items()}
        return cls({place: state.partition for place, state in pipeline.window_states.items()}, parts, analyses)

    def repeated(self, partitions: dict[Source, Partition], driver: Driver) -> "_Pass":
        """Another pass over the same rows, in which `driver` has left these states."""
        parts, analyses = {}, {}
        for key, earlier in self.parts.items():
            sources, engine = {}, driver.engine_for(key)
            for place, partition in sorted(partitions.items()):
                if key in partition.keys and str(place) in earlier.sources:
                    stream = partition.keys[key].stream
                    provisional = driver.provisional(partition, key).summary if stream.pending else None
                    sources[str(place)] = Part(stream.closed, provisional)
            summaries = [part.latest for part in sources.values()] or [engine.empty()]
            parts[key], analyses[key] = Parts(sources), Analysis(engine, engine.merge(summaries))
        return _Pass(partitions, parts, analyses)


def _correct(pipeline: LocalPipeline, last: _Pass) -> None:
    """Put the last pass's summaries in the pipeline, and publish each key's last update anew.

    That pass may have kept more rows than the config allows. The others are summarised at its estimates.
    """
    config, states = pipeline.config, pipeline.posterior_states
    points = {key: own.estimate for key, own in last.analyses.items() if own.summary.informative}
    driver = Driver(pipeline.windows.engine, config.window, config.records, points)
    last = last.repeated({place: driver.compacted(own) for place, own in last.partitions.items()}, driver)
    pipeline.window_states = {place: WindowState(own) for place, own in last.partitions.items()}
    for key in points:
        at = owner_of(key, len(states))
        step = pipeline.posteriors.correct(states[at], last.parts[key], last.analyses[key], pipeline.latest[key])
        states[at] = run(step, pipeline.route)


def _store(pipeline: LocalPipeline, publisher: Publisher, ranges: Mapping[Source, range]) -> None:
    """Write the checkpoints from which a worker can go on."""
    config = pipeline.config
    stored: list[tuple[Source, int, StageState]] = [
        *((place, 0, state) for place, state in pipeline.internal_states().items()),
        *((place, ranges[place].stop, state) for place, state in pipeline.window_states.items()),
    ]
    for place, position, state in stored:
        write = publishing(publisher, config.changelog_topic(place.topic), place.partition)
        writer = Writer({}, place.partition, write, partial(dump_section, pipeline.windows.setup))
        asyncio.run(writer.save(position, state.sections(), confirmed=False))
