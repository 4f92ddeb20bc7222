"""One input topic's messages as the stream's batches: their rows, their times, and the records that they withdraw."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, repeat

import numpy as np

from streambma.codecs import CHANGE_FEEDS, codec_for
from streambma.codecs.base import Block, Record
from streambma.codecs.debezium import is_change_event
from streambma.codecs.record_keys import KeyReader
from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.stream.batch import Batch, Origin, as_json
from streambma.stream.stages.warnings import CHANGE_EVENTS, TOMBSTONES, UNKEYED
from streambma.values import cells
from streambma.values.ids import joint_id


class BatchReader:
    def __init__(self, config: Config, topic: str) -> None:
        self._codec, self._names = codec_for(config.kafka, topic, config.label_columns), config.columns
        self._id_columns = config.records.columns
        self._keys = KeyReader(config.kafka, topic, self._id_columns)
        self._of_changes = config.kafka.envelope in CHANGE_FEEDS

    def batches(self, records: Sequence[Record], partition: int, known: Collection[str]) -> Iterator[Batch]:
        """The rows of one fetch. The messages are not searched for the feed warnings that are `known` already."""
        self._keys.begin_fetch()
        warnings = self._warnings(records, partition, known)
        for block in self._codec.decode(self._codec.messages(records), self._names):
            messages = records[block.first : block.first + (len(block.sizes) or len(block.columns[self._names[0]]))]
            yield self._batch(block, messages, warnings)

    def _batch(self, block: Block, messages: Sequence[Record], warnings: dict[str, int]) -> Batch:
        timestamps = np.array([-1 if own.timestamp is None else own.timestamp for own in messages], np.float64)
        if block.sizes:
            timestamps, messages = timestamps.repeat(block.sizes), [*chain(*map(repeat, messages, block.sizes))]

        def origin_of(row: int) -> Origin:
            if block.sizes:
                # Repeating the whole message for each bad row in it would multiply its size.
                return Origin(messages[row].key, as_json(block.columns, row), block.row_in_message(row))
            return Origin(messages[row].key, messages[row].value)

        # A tombstone cannot be decoded, so it is among the block's faults.
        tombstones = sorted(row for row in block.faults if messages[row].value is None)
        unusable, deleted = block.faults, dict[int, str]()
        if self._id_columns:
            unusable, deleted = self._deletions(block, messages, tombstones)
        elif keyed := [messages[row].offset for row in tombstones if messages[row].key]:
            warnings = warnings | {TOMBSTONES: keyed[0]}
        trailing = set(tombstones) if self._of_changes else ()
        return Batch(
            block.columns,
            unusable,
            timestamps,
            deleted,
            trailing,
            warnings,
            lambda row: messages[row].offset,
            origin_of,
        )

    def _warnings(self, records: Sequence[Record], partition: int, known: Collection[str]) -> dict[str, int]:
        """New feed warnings, each with its offset. Only a fetch's first message is searched for a change event."""
        found: dict[str, Record | None] = {}
        if not self._of_changes and CHANGE_EVENTS not in known:
            first = next((record for record in records if record.value), None)
            if first and is_change_event(self._codec, self._codec.messages([first])[0] or b""):
                found[CHANGE_EVENTS] = first
        if self._id_columns and partition and UNKEYED not in known:
            found[UNKEYED] = next((record for record in records if record.key is None), None)
        return {name: record.offset for name, record in found.items() if record}

    def _deletions(
        self, block: Block, messages: Sequence[Record], tombstones: Collection[int]
    ) -> tuple[dict[int, str], dict[int, str]]:
        """The block's faults, with the deletions that name no record; and the id that each other deletion names."""
        unusable, deleted = dict(block.faults), {}
        for row in sorted({*tombstones, *block.deleted}):
            values = [cells.cell(block.columns[name], row) for name in self._id_columns]
            try:
                deleted[row] = (joint_id(values) if row in block.deleted else None) or self._keys.id_in(messages[row])
            except InputError:
                raise
            except ValueError as error:
                unusable[row] = str(error)
        return unusable, deleted
