"""One topic's messages as the engine's batches: their rows, their times, and the records that they withdraw."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from streambma.codecs import CHANGE_FEEDS, codec_for
from streambma.codecs.base import Block, Record
from streambma.codecs.debezium import is_change_event
from streambma.codecs.record_keys import KeyReader
from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka.signs import CHANGE_EVENTS, TOMBSTONES, UNKEYED
from streambma.stream.keys import Batch
from streambma.values import cells
from streambma.values.ids import id_of


class BatchReader:
    def __init__(self, config: Config, topic: str, *, stamped: bool) -> None:
        self._codec, self._names = codec_for(config.kafka, topic, config.label_columns), config.columns
        self._id, self._stamped = config.records.id, stamped
        self._keys = KeyReader(config.kafka, topic, config.records.id or "")
        self._of_changes = config.kafka.envelope in CHANGE_FEEDS

    def batches(self, records: Sequence[Record]) -> Iterator[tuple[Block, Sequence[Record], Batch]]:
        """Each with its block, and the record that each row came from."""
        self._keys.begin_fetch()
        for block in self._codec.decode(self._codec.messages(records), self._names):
            sources = records[block.first : block.first + (len(block.sizes) or len(block.columns[self._names[0]]))]
            if block.sizes:
                sources = list(chain.from_iterable(map(repeat, sources, block.sizes)))
            stamps = None
            if self._stamped:
                stamps = np.array([-1 if own.timestamp is None else own.timestamp for own in sources], np.float64)
            batch = Batch(block.columns, block.faults, stamps)
            yield block, sources, self._with_deletions(batch, block, sources, self._id) if self._id else batch

    def signs(self, records: Sequence[Record], partition: int, known: Collection[str]) -> dict[str, int]:
        """Those that are new, each with its offset. Only a fetch's first message is searched for a change event."""
        found: dict[str, Record | None] = {}
        if not self._of_changes and CHANGE_EVENTS not in known:
            first = next((record for record in records if record.value), None)
            if first and is_change_event(self._codec, self._codec.messages([first])[0] or b""):
                found[CHANGE_EVENTS] = first
        if self._id and partition and UNKEYED not in known:
            found[UNKEYED] = next((record for record in records if record.key is None), None)
        return {sign: record.offset for sign, record in found.items() if record}

    def tombstone_sign(self, block: Block, sources: Sequence[Record], known: Collection[str]) -> dict[str, int]:
        """A tombstone is among a block's faults, so a sound feed is not searched."""
        rows = () if self._id or TOMBSTONES in known else sorted(block.faults)
        first = next((sources[row] for row in rows if sources[row].value is None and sources[row].key), None)
        return {TOMBSTONES: first.offset} if first else {}

    def _with_deletions(self, batch: Batch, block: Block, sources: Sequence[Record], column: str) -> Batch:
        tombstones = {row for row in block.faults if sources[row].value is None}
        unusable, deleted = dict(block.faults), {}
        for row in sorted(tombstones | block.deleted):
            try:
                own = id_of(cells.cell(block.columns[column], row)) if row in block.deleted else None
                deleted[row] = own or self._keys.id_in(sources[row])
            except InputError:
                raise
            except ValueError as error:
                unusable[row] = str(error)
        return replace(batch, unusable=unusable, deleted=deleted, echoes=tombstones if self._of_changes else ())
