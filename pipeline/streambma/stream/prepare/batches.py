"""A batch of raw messages as the batch of rows that the driver takes.

Under `records.id`, a message's first row has the message's id, and its further rows have that id with a number. So a
new version of the record replaces as many of them as it has itself, and withdraws the rest.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from streambma.arrays import Flags, Ints
from streambma.config.stream import RecordSpec
from streambma.stream.batch import Batch, Origin
from streambma.stream.prepare.preparer import Preparer, taken
from streambma.stream.records import Memory, read_ids
from streambma.stream.state import Partition
from streambma.stream.unchanged import restore_unchanged


@dataclass(frozen=True)
class _Rows(Batch):
    # The rows that only say that a record no longer gives a row here. Unlike a deletion, it need not have been seen.
    emptied: Collection[int] = ()

    @cached_property
    def without_values(self) -> frozenset[int]:
        return frozenset({*self.deleted, *self.truncations, *self.passed_over, *self.emptied})


class PreparedBatch(NamedTuple):
    partition: Partition
    rows: Batch
    # For each message that the query has seen, whether it left it out; and the numbers in the batch of those.
    left_out: Flags
    filtered: Ints


def prepared_batch(preparer: Preparer, records: RecordSpec, partition: Partition, raw: Batch) -> PreparedBatch:
    ids, faults = read_ids(records.columns, raw) if records.id else ([], {})
    if raw.text_columns or raw.left_out:
        texts, raw = restore_unchanged(partition.texts, raw, ids, records.remember)
        partition = replace(partition, texts=texts)
    raw = replace(raw, unusable={**faults, **raw.unusable})
    prepared, left_out = preparer.prepare(raw), np.zeros(raw.size, np.bool_)
    left_out[prepared.filtered] = True
    given = np.bincount(prepared.messages, minlength=raw.size)
    # A message that gave no row keeps one with no values, if it must still be rejected or withdraw a record.
    sizes = np.maximum(given, 1 if records.id else ~left_out)
    if records.id and preparer.query.multiplies:
        sizes = np.maximum(sizes, _earlier_sizes(partition.memory, ids, given.tolist()))
    messages, starts = np.arange(raw.size).repeat(sizes), sizes.cumsum() - sizes
    parts = np.arange(len(messages)) - starts[messages]
    has_values, columns = parts < given[messages], dict(prepared.columns)
    if not has_values.all():
        columns = {name: taken(own, np.where(has_values, has_values.cumsum() - 1, -1)) for name, own in columns.items()}
    columns |= {name: taken(raw.columns[name], messages) for name in records.columns if name not in columns}

    def moved(by_message: Mapping[int, str]) -> dict[int, str]:
        return {int(starts[message]): text for message, text in by_message.items()}

    def origin_of(row: int) -> Origin:
        origin = raw.origin(int(messages[row]))
        return origin._replace(row=int(parts[row])) if given[messages[row]] > 1 else origin

    rows = _Rows(
        columns,
        moved({**raw.unusable, **prepared.rejected}),
        None if raw.timestamps is None else raw.timestamps[messages],
        moved(raw.deleted),
        set(starts[list(raw.trailing_tombstones)].tolist()),
        raw.warnings,
        lambda row: raw.offset_of(int(messages[row])),
        origin_of,
        truncations=set(starts[list(raw.truncations)].tolist()),
        resent=raw.resent,
        emptied=np.flatnonzero(~has_values & (left_out[messages] | (parts > 0))).tolist(),
    )
    if records.id:
        # The ids are those of the messages, whatever the query has made of their columns.
        named = enumerate(zip(messages.tolist(), parts.tolist(), strict=True))
        rows = replace(rows, rejected_ids={row: _part_id(own, at) for row, (of, at) in named if (own := ids[of])})
    return PreparedBatch(partition, rows, np.delete(left_out, [*raw.unusable, *raw.without_values]), prepared.filtered)


def _part_id(record: str, part: int) -> str:
    return f"{record}\x1f{part}" if part else record


def _earlier_sizes(memory: Memory, ids: Sequence[str | None], sizes: Sequence[int]) -> list[int]:
    """For each message, how many rows the version of its record before it gave."""
    latest, longer = dict[str | None, int](), set(filter(None, ids))
    for part in count(1):
        found = memory.find({_part_id(name, part) for name in longer})
        if not (longer := {name for name in longer if _part_id(name, part) in found}):
            break
        latest |= {name: part + 1 for name in longer if found[_part_id(name, part)][1].place >= 0}
    earlier = []
    for name, size in zip(ids, sizes, strict=True):
        earlier.append(latest.get(name, 0))
        latest[name] = size
    return earlier
