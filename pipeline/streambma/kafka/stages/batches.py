"""One input topic's messages as the stream's batches: their rows, their times, and the records that they withdraw."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from streambma.codecs import CHANGE_FEEDS, codec_for
from streambma.codecs.base import Block, Record
from streambma.codecs.connect_fields import HAS_PLACEHOLDER, HELD_DEFAULT, NULLS_KEPT
from streambma.codecs.debezium import is_change_event
from streambma.codecs.json import is_null
from streambma.config.pipeline import Config
from streambma.kafka import resent
from streambma.kafka.stages.changes import ChangeReader
from streambma.stream.batch import Batch, Origin, Resent, as_json
from streambma.stream.stages.warnings import CHANGE_EVENTS, TOMBSTONES, UNKEYED


def _apart_from_originals(records: Sequence[Record], copies: Mapping[int, Resent]) -> Iterator[Sequence[Record]]:
    """Cut the records into runs, so that a copy's original has been judged by the time that the copy is."""
    start = 0
    for at, record in enumerate(records if copies else ()):
        if record.offset in copies and copies[record.offset].offset >= records[start].offset:
            yield records[start:at]
            start = at
    yield records[start:] if start else records


class BatchReader:
    def __init__(self, config: Config, topic: str) -> None:
        self._codec, self._names = codec_for(config.kafka, topic, config.label_columns), config.columns
        self._changes = ChangeReader(config, topic, self._codec) if config.records.id else None
        self._is_change_feed = config.kafka.envelope in CHANGE_FEEDS
        self._is_json = config.kafka.format == "json"

    def batches(self, records: Sequence[Record], partition: int, known: Collection[str]) -> Iterator[Batch]:
        """The rows of one fetch. The messages are not searched for the feed warnings that are `known` already."""
        if self._changes:
            self._changes.begin_fetch()
        warnings = self._unexpected_change_event(records, known)
        copies = resent.copies(records)
        for run in _apart_from_originals(records, copies):
            for block in self._codec.decode(self._codec.messages(run), self._names):
                messages = run[block.first : block.first + (len(block.sizes) or len(block.columns[self._names[0]]))]
                batch = self._batch(block, messages, warnings, partition)
                own = {each.offset: copies[each.offset] for each in messages if each.offset in copies} if copies else {}
                yield replace(batch, resent=own) if own else batch

    def _batch(self, block: Block, messages: Sequence[Record], warnings: dict[str, int], partition: int) -> Batch:
        timestamps = np.array([-1 if own.timestamp is None else own.timestamp for own in messages], np.float64)
        if block.sizes:
            timestamps, messages = timestamps.repeat(block.sizes), [*chain(*map(repeat, messages, block.sizes))]

        def origin_of(row: int) -> Origin:
            if block.sizes:
                # Repeating the whole message for each bad row in it would multiply its size.
                return Origin(messages[row].key, as_json(block.columns, row), block.row_in_message(row))
            return Origin(messages[row].key, messages[row].value)

        batch = Batch(
            block.columns,
            block.faults,
            timestamps,
            warnings=warnings,
            offset_of=lambda row: messages[row].offset,
            origin_of=origin_of,
        )
        for row, notes in block.notes.items():
            for note in notes:
                if note.startswith((HELD_DEFAULT, NULLS_KEPT)):
                    batch = batch.warning(note, row)
                elif note == HAS_PLACEHOLDER and not self._is_change_feed:
                    batch = batch.warning(CHANGE_EVENTS, row)
        # A tombstone cannot be decoded, so it is among the block's faults.
        tombstones = {row for row in block.faults if self._is_tombstone(messages[row].value)}
        if not self._changes:
            keyed = [row for row in tombstones if messages[row].key]
            return batch.warning(TOMBSTONES, min(keyed)) if keyed else batch
        batch = self._changes.read(batch, block, messages, tombstones)
        # Any partition but the first shows that the topic has several. A truncation never has a key.
        unkeyed = (row for row, message in enumerate(messages) if message.key is None and row not in batch.truncations)
        return batch if not partition or (first := next(unkeyed, None)) is None else batch.warning(UNKEYED, first)

    def _is_tombstone(self, value: bytes | None) -> bool:
        return value is None or (self._is_json and is_null(value))

    def _unexpected_change_event(self, records: Sequence[Record], known: Collection[str]) -> dict[str, int]:
        """The feed warning with its offset, if the fetch begins with a change event that the config does not expect."""
        first = next((record for record in records if record.value), None)
        if self._is_change_feed or CHANGE_EVENTS in known or first is None:
            return {}
        found = is_change_event(self._codec, self._codec.messages([first])[0] or b"")
        return {CHANGE_EVENTS: first.offset} if found else {}
