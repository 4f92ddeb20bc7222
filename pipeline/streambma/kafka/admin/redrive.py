"""Send rejected messages again, to the partitions that they came from."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import orjson

from streambma.codecs import CHANGE_FEEDS, codec_for
from streambma.codecs.json import read_object
from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka import messages, resent
from streambma.kafka.admin.sender import observations
from streambma.kafka.clients import Publisher
from streambma.kafka.scan import Scanner, Stored
from streambma.kafka.stages.batches import BatchReader
from streambma.kafka.stages.topology import topology
from streambma.kafka.topics import Topics
from streambma.results import Rejection
from streambma.stream.batch import Resent
from streambma.stream.records import read_ids
from streambma.stream.stages.base import Source
from streambma.stream.steps import run
from streambma.values import cells

# By a rejection's id, the cells to put in its row.
Repairs = Mapping[str, Mapping[str, Any]]
_BLOCK = 2000
_CUT = "the message was too large to be reported whole, and its topic no longer has it"
_SUPERSEDED = "a later message has the same record's id, so this version is out of date"


@dataclass
class Waiting:
    """A rejection that has not been sent again. `message` is what would be sent, unless `obstacle` says why not."""

    id: str
    place: Source
    # The row of an Arrow message. Any other message goes again whole.
    row: int | None
    message: Stored
    obstacle: str | None = None
    repaired: bool = False


class Redrive:
    """`config` is the one in force. Nothing is written before `send`."""

    def __init__(self, config: Config, scanner: Scanner) -> None:
        self._config, self._scanner = config, scanner
        self._codecs = {topic: codec_for(config.kafka, topic, config.label_columns) for topic in config.kafka.topics}
        self._readers = {topic: BatchReader(config, topic) for topic in config.kafka.topics}
        # The ids of the rejections that have been sent again before.
        self.sent_before: set[str] = set()

    def waiting(self, repairs: Repairs) -> list[Waiting]:
        """In the order of each partition, with the repairs made, and tried under the config."""
        found: list[Waiting] = []
        for place, by_spot in sorted(self._rejections().items()):
            own = self._with_originals(place, [by_spot[spot] for spot in sorted(by_spot)])
            for waiting in (waiting for waiting in own if not waiting.obstacle):
                self._rewrite(waiting, repairs.get(waiting.id, {}))
            self._try(place, [waiting for waiting in own if not waiting.obstacle])
            if self._config.records.id:
                self._check_order(place, [waiting for waiting in own if not waiting.obstacle])
            found += own
        for unknown in repairs.keys() - self.sent_before - {own.id for own in found}:
            raise InputError(
                f"no rejection has the id {cells.show(unknown)}; take the ids from `streambma redrive --list`"
            )
        return found

    def fields(self, waiting: Waiting) -> dict[str, Any]:
        """The config's columns of a message, or none if it cannot be decoded."""
        codec = self._codecs[waiting.place.topic]
        block = next(codec.decode(codec.messages([waiting.message]), self._config.columns))
        return {} if block.faults else {name: cells.cell(column, 0) for name, column in block.columns.items()}

    def send(self, ready: Iterable[Waiting]) -> None:
        publisher = Publisher(self._config.kafka)
        for waiting in ready:
            (topic, partition), copy = waiting.place, self._copy(waiting, 0)
            publisher.publish(topic, copy.value, key=copy.key, partition=partition, headers=copy.headers)
        publisher.flush()

    def _rejections(self) -> dict[Source, dict[tuple[int, int], Waiting]]:
        config, found = self._config, defaultdict[Source, dict[tuple[int, int], Waiting]](dict)
        if (topic := config.output_topic("rejected")) not in Topics(config).partition_counts():
            raise InputError(f"no pipeline named {config.name} has run on {config.kafka.brokers}")
        for record in self._scanner.read(topic, 0, *self._scanner.bounds(topic, 0)):
            # Another's message on this topic is no rejection.
            with suppress(InputError):
                own = messages.decode("rejected", record.value or b"", topic)
                if own["topic"] in config.kafka.topics:
                    row = own["row"] if self._codecs[own["topic"]].message_rows > 1 else None
                    waiting = Waiting(
                        own["id"],
                        Source(own["topic"], own["partition"]),
                        row,
                        Stored(own["offset"], None, own["key"], own["value"]),
                    )
                    # The count stage refuses an event whose period is settled, and keeps nothing of it.
                    if own["truncated"]:
                        waiting.obstacle = own["reason"] if own["value"] is None else _CUT
                    found[waiting.place].setdefault((own["offset"], row or 0), waiting)
        return found

    def _with_originals(self, place: Source, rejections: list[Waiting]) -> list[Waiting]:
        """Without those that the topic already has a copy of. An original that it still has gives its timestamp too."""
        by_offset, copied = defaultdict[int, list[Waiting]](list), set[tuple[int, int | None]]()
        for waiting in rejections:
            by_offset[waiting.message.offset].append(waiting)
        for block in self._blocks(place, rejections[0].message.offset):
            copies = resent.copies(block)
            copied |= {(own.offset, own.row) for own in copies.values()}
            for record in block:
                for waiting in by_offset.get(record.offset, ()):
                    timestamp = copies[record.offset].timestamp if record.offset in copies else record.timestamp
                    value = record.value if waiting.row is None else waiting.message.value
                    waiting.message = record._replace(timestamp=timestamp, value=value)
                    waiting.obstacle = None if waiting.obstacle == _CUT and waiting.row is None else waiting.obstacle
        self.sent_before |= {own.id for own in rejections if (own.message.offset, own.row) in copied}
        return [own for own in rejections if own.id not in self.sent_before]

    def _rewrite(self, waiting: Waiting, repair: Mapping[str, Any]) -> None:
        """Make a repair. The row of an Arrow message is reported as JSON, and must become a message in any case."""
        kafka, codec, message = self._config.kafka, self._codecs[waiting.place.topic], waiting.message
        try:
            if waiting.row is not None:
                message = waiting.message = message._replace(value=codec.encode([orjson.loads(message.value or b"")]))
            row = self.fields(waiting) if repair else {}
            changes = {name: own for name, own in repair.items() if _differs(own, row.get(name))}
            if changes and kafka.envelope in CHANGE_FEEDS:
                raise ValueError("a change event is repaired in its database")
            if changes:
                # Other readers of the topic may want the fields that this pipeline does not.
                with suppress(ValueError):
                    row = (
                        read_object(message.value or b"", ()) if kafka.format == "json" and not kafka.envelope else row
                    )
                numeric = observations(self._config, {name: [own] for name, own in changes.items()})
                waiting.message, waiting.repaired = Stored(*message[:3], codec.encode([row | next(numeric)])), True
        except InputError:
            raise
        except ValueError as error:
            waiting.obstacle = f"it cannot be written anew: {error}"

    def _try(self, place: Source, candidates: Sequence[Waiting]) -> None:
        """Give the copies to a stage of their own. What depends on earlier rows may differ in a worker."""
        model = self._config.model
        trial = self._config.changed(initial_state=None, model=model.changed(outliers="keep"))
        stage = topology(trial)[0].stage
        # The stage has read none of the originals, and so takes every copy.
        first = candidates[-1].message.offset + 1 if candidates else 0

        def note(output: object) -> None:
            if isinstance(output, Rejection):
                candidates[output.offset - first].obstacle = output.reason

        state = stage.start(place, place.partition + 1)
        for start in range(0, len(candidates), _BLOCK):
            records = [self._copy(own, at) for at, own in enumerate(candidates[start : start + _BLOCK], first + start)]
            batches = self._readers[place.topic].batches(records, place.partition, ())
            state = run(stage.advance(state, place, batches), note)

    def _check_order(self, place: Source, candidates: Sequence[Waiting]) -> None:
        """An old version of a record must not replace a newer one."""
        if not candidates:
            return
        ids = [name for own in candidates for _, name in self._ids(place, [own.message])]
        latest = dict.fromkeys(ids, -1)
        for block in self._blocks(place, candidates[0].message.offset):
            copies = resent.copies(block)
            for offset, name in self._ids(place, block):
                if name in latest:
                    latest[name] = max(latest[name], copies[offset].offset if offset in copies else offset)
        for waiting, name in zip(candidates, ids, strict=True):
            if name is not None and latest[name] > waiting.message.offset:
                waiting.obstacle = _SUPERSEDED

    def _ids(self, place: Source, records: Sequence[Stored]) -> Iterator[tuple[int, str | None]]:
        for batch in self._readers[place.topic].batches(records, place.partition, ()):
            yield from zip(
                map(batch.offset_of, range(batch.size)), read_ids(self._config.records.columns, batch)[0], strict=True
            )

    def _blocks(self, place: Source, start: int) -> Iterator[list[Stored]]:
        first, end = self._scanner.bounds(*place)
        records = self._scanner.read(*place, max(first, start), end)
        while block := list(islice(records, _BLOCK)):
            yield block

    def _copy(self, waiting: Waiting, offset: int) -> Stored:
        message, timestamp = waiting.message, waiting.message.timestamp
        mark = Resent(
            message.offset,
            waiting.row,
            -1 if timestamp is None else timestamp,
            waiting.repaired,
            self._config.state_prefix,
        )
        # A receipt of `send` would make this copy seem the last message of its file.
        kept = [own for own in message.headers if not own[0].startswith("streambma.")]
        return Stored(offset, round(1000 * time.time()), message.key, message.value, [*kept, resent.header(mark)])


def _differs(new: object, old: object) -> bool:
    """A list of rejections that comes back unchanged repairs nothing, although its cells have become text."""
    return cells.to_label(new) != cells.to_label(old)
