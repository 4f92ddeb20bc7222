"""Rebuild a pipeline from a range of its input, under a new name, in this process.

It runs the worker's two stages, in an order that the records alone decide, and leaves the same
outputs and checkpoints as workers would have. A worker under the new name can go on from them.

The first pass publishes what a live run would have. Any later one only corrects each key's last update, and the state.
"""

import asyncio
import heapq
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from typing import Any

from streambma.analysis.analysis import Analysis
from streambma.analysis.parts import Part, Parts
from streambma.codecs import codec_class
from streambma.config.model import DEFAULT_WINDOW_ROWS
from streambma.config.pipeline import OUTPUTS, Config
from streambma.errors import InputError
from streambma.kafka.clients import Publisher
from streambma.kafka.handoff import owner_of
from streambma.kafka.runtime.checkpoints import Writer, publishing
from streambma.kafka.scan import Deleted, Scanner, Stored
from streambma.kafka.stages import PosteriorStage, WindowStage
from streambma.kafka.state import WindowState, dump_section
from streambma.kafka.topics import Topics
from streambma.stream.passes import pass_limit, refine, rereading
from streambma.stream.rebuild import restated
from streambma.summaries.core import Engine, Estimate

log = logging.getLogger(__name__)

Place = tuple[str, int]


def replay(
    config: Config,
    start: str | None,
    end: str | None,
    advance: Callable[[float], None],
    passes: str = "auto",
    begin_pass: Callable[[int, float], None] = lambda _number, _error: None,
) -> list[dict[str, Any]]:
    """`config` has the new name. Returns each key's last update.

    `advance` gets the share of a pass that is done, and `begin_pass` each later one's number and the error so far.
    """
    topics, limit = Topics(config), pass_limit(Engine(config.model), passes)
    counts = topics.partition_counts()
    if missing := [topic for topic in config.kafka.topics if topic not in counts]:
        raise InputError(f"{missing[0]} does not exist, so there is nothing to replay")
    places = [(topic, partition) for topic in config.kafka.topics for partition in range(counts[topic])]
    with Scanner(config) as scanner:
        own = [config.changelog_topic(config.summaries_topic), *map(config.output_topic, OUTPUTS)]
        if any(scanner.bounds(topic, 0)[1] for topic in own if topic in counts):
            raise InputError(f"the name {config.name} has been used; replay under a new one, or delete its topics")
        ranges = _ranges(scanner, places, start, end)
        run, ends = _Run(config), {place: span.stop for place, span in ranges.items()}
        topics.ensure_all()
        first = run.first_pass(_read(scanner, ranges, run.windows, advance), ends)

        def read_again(expansion_points: Mapping[str, Estimate], number: int, error: float) -> _Pass | None:
            begin_pass(number, error)
            with suppress(Deleted):
                stage = WindowStage(config.changed(model=rereading(config.model)), _Silence(), expansion_points)
                engines = {key: stage.engine.expanding_at(expansion_points.get(key)) for key in first.parts}
                again = first.repeated(_read(scanner, ranges, stage, advance), engines)
                if all(again.parts[key].totals == parts.totals for key, parts in first.parts.items()):
                    return again
            log.warning("the input has lost records since it was first read, so this pass is left out")
            return None

        last = refine(first, lambda done: done.analyses, read_again, limit)
    if last is first:
        return run.finish(first, ends, corrected=False)
    return run.finish(last.compacted(run.windows.engine), ends, corrected=True)


def _read(
    scanner: Scanner, ranges: Mapping[Place, range], stage: WindowStage, advance: Callable[[float], None]
) -> dict[Place, WindowState]:
    config, states = stage.config, {place: stage.start(*place) for place in ranges}
    reached, total = {place: span.start for place, span in ranges.items()}, sum(map(len, ranges.values()))
    size = max(min(config.window.rows, DEFAULT_WINDOW_ROWS) // codec_class(config.kafka).message_rows, 1)
    # The partitions take turns by their records' timestamps, so that alerts tell the story in order.
    turns = [_blocks(place, scanner.read(*place, span.start, span.stop), size) for place, span in ranges.items()]
    done = 0
    for place, records in heapq.merge(*turns, key=lambda turn: turn[1][-1].timestamp or 0):
        states[place] = stage.advance(states[place], *place, records)
        done += records[-1].offset + 1 - reached[place]
        reached[place] = records[-1].offset + 1
        advance(done / total)
    return states


def _blocks(place: Place, records: Iterator[Stored], size: int) -> Iterator[tuple[Place, list[Stored]]]:
    while block := list(islice(records, size)):
        yield place, block


def _ranges(scanner: Scanner, places: list[Place], start: str | None, end: str | None) -> dict[Place, range]:
    firsts, lasts = _offsets(scanner, places, "--from", start), _offsets(scanner, places, "--to", end)
    ranges = {}
    for place in places:
        low, high = scanner.bounds(*place)
        first, where = firsts.get(place, low), "{}, partition {},".format(*place)
        if first < low:
            raise InputError(f"{where} now starts at offset {low}, after --from; earlier records have been deleted")
        if low and first == low and not (start or "").isdecimal():
            log.warning("%s starts at offset %d: earlier records have been deleted, and are not replayed", where, low)
        stop = max(min(lasts.get(place, high), high), low)
        ranges[place] = range(min(first, stop), stop)
    if not any(ranges.values()):
        raise InputError("the range holds no record; check --from and --to")
    return ranges


def _offsets(scanner: Scanner, places: list[Place], flag: str, text: str | None) -> dict[Place, int]:
    """The offsets that a bound names: one for all partitions, a list, or those at a time."""
    if text is None:
        return {}
    if text.isdecimal():
        return dict.fromkeys(places, int(text))
    if re.fullmatch(r"(?:(?:[\w.-]+:)?\d+=\d+,?)+", text):
        named = {
            (topic or places[0][0], int(partition)): int(offset)
            for topic, partition, offset in re.findall(r"(?:([\w.-]+):)?(\d+)=(\d+)", text)
        }
        if unknown := named.keys() - set(places):
            raise InputError("{} names {}, partition {}, which is not an input".format(flag, *min(unknown)))
        return named
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{flag} takes an offset, a list such as 0=120,1=95, or a time such as 2024-01-31T12:00:00Z; got {text!r}"
        ) from None
    milliseconds = round(1000 * moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    found = {place: scanner.offset_at(*place, milliseconds) for place in places}
    return {place: scanner.bounds(*place)[1] if offset is None else offset for place, offset in found.items()}


@dataclass(frozen=True)
class _Pass:
    """The partitions' states after one reading of the range, and each key's parts and analysis."""

    states: dict[Place, WindowState]
    parts: dict[str, Parts]
    analyses: dict[str, Analysis]

    def repeated(self, states: dict[Place, WindowState], engines: Mapping[str, Engine]) -> "_Pass":
        """The pass that left these states of the same rows, with an engine for each key."""
        parts, analyses = {}, {}
        for key, earlier in self.parts.items():
            sources, engine = {}, engines[key]
            for (topic, partition), state in sorted(states.items()):
                if key in state.feeds and (source := f"{topic}/{partition}") in earlier.sources:
                    stream = state.feeds[key].stream
                    paused = restated(engine, state.memory, key, engine.provisional(stream)) if stream.pending else None
                    sources[source] = Part(stream.closed, paused)
            summaries = [part.latest for part in sources.values()] or [engine.start().closed]
            parts[key], analyses[key] = Parts(sources), Analysis(engine, engine.merge(summaries))
        return _Pass(states, parts, analyses)

    def compacted(self, engine: Engine) -> "_Pass":
        """With no more rows than `engine` may keep, and the others summarised at this pass's estimates."""
        engines = {
            key: engine.expanding_at(own.estimate if own.summary.informative else None)
            for key, own in self.analyses.items()
        }
        states = {
            place: replace(
                state,
                feeds={
                    key: replace(feed, stream=engines.get(key, engine).compacted(feed.stream))
                    for key, feed in state.feeds.items()
                },
            )
            for place, state in self.states.items()
        }
        return self.repeated(states, engines)


class _Silence:
    """A later pass has nothing new to report."""

    def publish(self, topic: str, value: bytes | None, *, key: bytes | None = None, partition: int = 0) -> None:
        pass


class _Run:
    """Stands between the stages and Kafka: summaries go straight to the posterior stage."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._publisher = Publisher(config.kafka)
        self.windows = WindowStage(config, self)
        self._posteriors = PosteriorStage(config.changed(kafka=config.kafka.changed(update_interval=0)), self)
        self._combined = [self._posteriors.start() for _ in range(config.kafka.summary_partitions)]

    def publish(self, topic: str, value: bytes | None, *, key: bytes | None = None, partition: int = 0) -> None:
        if topic == self._config.summaries_topic:
            records = [Stored(0, None, key, value)]
            self._combined[partition] = self._posteriors.advance(self._combined[partition], topic, partition, records)
        else:
            self._publisher.publish(topic, value, key=key, partition=partition)

    def first_pass(self, states: dict[Place, WindowState], ends: Mapping[Place, int]) -> _Pass:
        for place, state in states.items():
            self.windows.pause(state, *place, ends[place])
        parts = {key: model.parts for state in self._combined for key, model in state.models.items()}
        return _Pass(states, parts, {key: self._posteriors.combiner(key).analyse(own) for key, own in parts.items()})

    def finish(self, last: _Pass, ends: Mapping[Place, int], *, corrected: bool) -> list[dict[str, Any]]:
        stage = self._posteriors
        for key, analysis in last.analyses.items():
            if corrected and analysis.summary.informative:
                at = owner_of(key, len(self._combined))
                self._combined[at] = stage.correct(self._combined[at], last.parts[key], analysis, stage.latest[key])
        self._publisher.flush()
        for partition, combined in enumerate(self._combined):
            self._store((self._config.summaries_topic, partition), 0, combined.sections())
        for place, state in last.states.items():
            self._store(place, ends[place], state.sections())
        return [update.to_dict() for _, update in sorted(stage.latest.items())]

    def _store(self, place: Place, position: int, sections: Mapping[str, object]) -> None:
        write = publishing(self._publisher, self._config.changelog_topic(place[0]), place[1])
        writer = Writer({}, place[1], write, partial(dump_section, self.windows.setup))
        asyncio.run(writer.save(position, sections, confirmed=False))
