"""The stream's input: consecutive rows from Kafka, a file or a data frame."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import orjson

from streambma.arrays import Floats
from streambma.values import cells
from streambma.values.faults import Fault


class Origin(NamedTuple):
    """The message that a row came from. `row` is its place there, if the message holds several rows."""

    key: bytes | None
    value: bytes | None
    row: int | None = None


class Resent(NamedTuple):
    """What a copy from `redrive` says of its original. `rejected_by` is that pipeline's `state_prefix`."""

    offset: int
    # The original's row, if it was one of an Arrow message.
    row: int | None
    # In milliseconds, or −1 if it is not known.
    timestamp: int
    repaired: bool
    rejected_by: str


class Forgiven(NamedTuple):
    """A rejection that no longer counts under this key, from the copy at this `row` and `offset` on."""

    row: int
    offset: int
    key: str
    fault: Fault


@dataclass(frozen=True)
class Batch:
    """Rows are numbered from 0 within the batch."""

    columns: cells.Columns
    # By row, why it could not be decoded. The cells of such a row are placeholders.
    unusable: Mapping[int, str] = field(default_factory=dict)
    # The timestamp of each row's message in milliseconds, or −1 if it has none. Files and frames have no messages.
    timestamps: Floats | None = None
    # By row, the id of the record that it withdraws.
    deleted: Mapping[int, str] = field(default_factory=dict)
    # Those of the deletions that routinely follow another, as Debezium's tombstones do, and so are no repeats.
    trailing_tombstones: Collection[int] = ()
    # The feed warnings that the reader of the messages has found, each with the first offset that shows it.
    warnings: Mapping[str, int] = field(default_factory=dict)
    offset_of: Callable[[int], int] = int
    origin_of: Callable[[int], Origin] | None = None
    # The partition that the offsets are in, or empty if they are numbers of rows.
    source: str = ""
    # By row, the id of an unusable row whose id could still be read. Its record's earlier values are no longer true.
    rejected_ids: Mapping[int, str] = field(default_factory=dict)
    # The rows that withdraw every record.
    truncations: Collection[int] = ()
    # The columns whose text a later change event may leave out as unchanged; by row, those that it does leave out; and
    # by row, the id that such a record had before, if the event changes that.
    text_columns: Sequence[str] = ()
    left_out: Mapping[int, Sequence[str]] = field(default_factory=dict)
    former_ids: Mapping[int, str] = field(default_factory=dict)
    # By offset, the messages that are copies from `redrive`; and the rows of those that are not to count.
    resent: Mapping[int, Resent] = field(default_factory=dict)
    passed_over: Collection[int] = ()
    forgiven: Sequence[Forgiven] = ()

    @cached_property
    def without_values(self) -> frozenset[int]:
        """The deletions, truncations and copies to pass over. They are neither rows of the model nor rejected."""
        return frozenset({*self.deleted, *self.truncations, *self.passed_over})

    @cached_property
    def resent_rows(self) -> dict[int, Resent]:
        offsets = map(self.offset_of, range(self.size)) if self.resent else ()
        return {row: self.resent[offset] for row, offset in enumerate(offsets) if offset in self.resent}

    def passing_over(self, rows: Collection[int]) -> "Batch":
        """These rows then have no id either, and so change no record."""
        rows = set(rows)
        ids = [{row: name for row, name in own.items() if row not in rows} for own in (self.deleted, self.rejected_ids)]
        unusable = {**self.unusable, **dict.fromkeys(rows, "")}
        return replace(self, unusable=unusable, deleted=ids[0], rejected_ids=ids[1], passed_over=rows)

    def warning(self, name: str, row: int) -> "Batch":
        """With a feed warning from this row on, unless an earlier row has given it."""
        return self if name in self.warnings else replace(self, warnings={**self.warnings, name: self.offset_of(row)})

    @cached_property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    def origin(self, row: int) -> Origin:
        return self.origin_of(row) if self.origin_of else Origin(None, as_json(self.columns, row))


def as_json(columns: cells.Columns, row: int) -> bytes:
    values = {name: cells.cell(column, row) for name, column in columns.items()}
    return orjson.dumps(values, default=str, option=orjson.OPT_PASSTHROUGH_DATETIME)
