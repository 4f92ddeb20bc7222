"""The stream's input: consecutive rows from Kafka, a file or a data frame."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import orjson

from streambma.arrays import Floats
from streambma.values import cells


class Origin(NamedTuple):
    """The message that a row came from. `row` is its place there, if the message holds several rows."""

    key: bytes | None
    value: bytes | None
    row: int | None = None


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

    @cached_property
    def without_values(self) -> frozenset[int]:
        """The deletions and truncations. They are neither rows of the model nor rejected."""
        return frozenset({*self.deleted, *self.truncations})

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
