"""What a batch's messages do to records, beyond giving rows: deletions, truncations and values that are left out."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streambma.codecs import CHANGE_FEEDS, debezium
from streambma.codecs.base import Block, Codec, Record, RecordCodec
from streambma.codecs.connect_fields import HAS_PLACEHOLDER, PLACEHOLDER
from streambma.codecs.record_keys import Key, KeyReader
from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.stream.batch import Batch
from streambma.stream.records import TRUNCATED
from streambma.stream.stages.change_feeds import FOR_UNTYPED, LOST_CHANGES, UNTYPED, WRONG_ID
from streambma.values import cells
from streambma.values.ids import joint_id

# When an update changes the primary key, Debezium puts the old key in this header of the new record's event.
_FORMER_KEY_HEADER = "__debezium.oldkey"
# Base64, unless it could as well be a word or a number.
_BASE64 = re.compile(r"(?![A-Z]?[a-z]+$|[0-9]+$)(?:[A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2}")


class ChangeReader:
    """For a pipeline with `records.id`."""

    def __init__(self, config: Config, topic: str, codec: Codec) -> None:
        self._codec, self._id_columns, labels = codec, config.records.columns, config.label_columns
        self._keys = KeyReader(config.kafka, topic, self._id_columns, labels)
        self._is_change_feed = config.kafka.envelope in CHANGE_FEEDS
        self._numeric_columns, self._date_format = sorted(config.numeric_columns), config.model.date_format
        self._date_columns = sorted({use.column for use in config.model.coding().uses if use.kind == "date"})
        others = {*self._id_columns, *self._date_columns}
        self._text_columns = sorted(name for name, levels in labels.items() if not levels and name not in others)

    def begin_fetch(self) -> None:
        self._keys.begin_fetch()

    def read(self, batch: Batch, block: Block, messages: Sequence[Record], tombstones: set[int]) -> Batch:
        """The batch with its changes. `messages` has the message of each of the block's rows."""
        batch = self._with_deletions(batch, block, messages, tombstones)
        if not self._is_change_feed:
            return batch
        if left_out := {row: _left_out(block, row) for row, notes in block.notes.items() if HAS_PLACEHOLDER in notes}:
            former_keys = {row: self._key(dict(messages[row].headers).get(_FORMER_KEY_HEADER)) for row in left_out}
            former_ids = {row: key.id for row, key in former_keys.items() if key.id}
            batch = replace(batch, left_out=left_out, former_ids=former_ids)
        truncations = {row for row, notes in block.notes.items() if debezium.TRUNCATED in notes}
        batch = replace(batch, truncations=truncations, trailing_tombstones=tombstones, text_columns=self._text_columns)
        if truncations:
            batch = batch.warning(TRUNCATED, min(truncations))
        lost = batch.unusable.keys() - batch.deleted.keys() - batch.rejected_ids.keys()
        if keyed := [row for row in lost if messages[row].key or row in block.deleted]:
            batch = batch.warning(LOST_CHANGES, min(keyed))
        return self._with_keys_checked(self._with_types_checked(batch), messages)

    def _with_deletions(self, batch: Batch, block: Block, messages: Sequence[Record], tombstones: set[int]) -> Batch:
        """Find the record of each deletion, and of each message that could be decoded only in part."""
        deletions = {row: self._id_at(block, row) for row in block.deleted} | dict.fromkeys(tombstones)
        rejected_ids = {}
        if (faulty := sorted(block.faults.keys() - tombstones)) and isinstance(self._codec, RecordCodec):
            (ids_only,) = self._codec.decode(self._codec.messages([messages[row] for row in faulty]), self._id_columns)
            for place, row in enumerate(faulty):
                if place in ids_only.deleted:
                    deletions[row] = self._id_at(ids_only, place)
                elif found := self._id_at(ids_only, place):
                    rejected_ids[row] = found
        unusable, deleted = dict(block.faults), {}
        for row, found in sorted(deletions.items()):
            try:
                deleted[row] = found or self._keys.id_in(messages[row])
            except InputError:
                raise
            except ValueError as error:
                unusable[row] = str(error)
        return replace(batch, unusable=unusable, deleted=deleted, rejected_ids=rejected_ids)

    def _with_types_checked(self, batch: Batch) -> Batch:
        """Reject, with the remedy, the decimals and dates that have come without the schema that explains them."""
        unusable, rejected_ids = dict(batch.unusable), dict(batch.rejected_ids)
        for column, row, kind in self._untyped_cells(batch.columns):
            if row not in unusable and row not in batch.deleted:
                value = cells.show(cells.cell(batch.columns[column], row))
                unusable[row] = f"{column} is {value}, which looks like {kind}; {FOR_UNTYPED}"
                if found := self._id_at(batch, row):
                    rejected_ids[row] = found
                batch = batch.warning(f"{UNTYPED}:{column}", row)
        return replace(batch, unusable=unusable, rejected_ids=rejected_ids)

    def _untyped_cells(self, columns: cells.Columns) -> Iterator[tuple[str, int, str]]:
        for column in self._numeric_columns:
            for row, value in enumerate(columns[column]):
                if type(value) is str and _BASE64.fullmatch(value) and not _is_number_or_gap(value):
                    yield column, row, "a decimal in Base64"
        for column in self._date_columns:
            if counts := {row: value for row, value in enumerate(columns[column]) if type(value) is int}:
                unread = np.isnan(cells.to_days(list(counts.values()), self._date_format))
                yield from ((column, row, "a date as a count") for row in np.array(list(counts))[unread].tolist())

    def _with_keys_checked(self, batch: Batch, messages: Sequence[Record]) -> Batch:
        """Debezium's key is the table's primary key, so it shows whether `records.id` tells the records apart.

        A topic's keys all have the same columns until the table is altered. So the first and last are checked, and the
        others only if one of those disagrees.
        """
        skipped = {*batch.unusable, *batch.without_values}
        rows = [row for row, message in enumerate(messages) if message.key and row not in skipped]

        def disagreeing(row: int) -> Key | None:
            key = self._key(messages[row].key)
            agrees = set(key.fields) == set(self._id_columns) and key.id == self._id_at(batch, row)
            return key if key.fields and not agrees else None

        if not any(map(disagreeing, rows[:1] + rows[-1:])):
            return batch
        unusable, first = dict(batch.unusable), None
        for row, key in ((row, key) for row in rows if (key := disagreeing(row))):
            columns = f"{json.dumps(list(key.fields), ensure_ascii=False):.300}"
            first = first or batch.warning(f"{WRONG_ID}:{columns}", row)
            if set(self._id_columns) < set(key.fields):
                unusable[row] = f"records.id is only a part of the message's key; set records.id = {columns}"
        return replace(first or batch, unusable=unusable)

    def _key(self, key: bytes | None) -> Key:
        """A key that cannot be read says nothing."""
        try:
            return self._keys.read(key) if key else Key(None)
        except InputError:
            raise
        except ValueError:
            return Key(None)

    def _id_at(self, rows: Block | Batch, row: int) -> str | None:
        return joint_id([cells.cell(rows.columns[name], row) for name in self._id_columns])


def _left_out(block: Block, row: int) -> list[str]:
    return [name for name, column in block.columns.items() if column[row] == PLACEHOLDER]


def _is_number_or_gap(text: str) -> bool:
    return cells.is_missing(text) or text.lower() == "true" or not np.isnan(cells.to_number(text))
