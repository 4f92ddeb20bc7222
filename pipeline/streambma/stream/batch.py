"""The stream's input: consecutive rows from Kafka, a file or a data frame."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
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

    @cached_property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    def origin(self, row: int) -> Origin:
        return self.origin_of(row) if self.origin_of else Origin(None, as_json(self.columns, row))


def as_json(columns: cells.Columns, row: int) -> bytes:
    values = {name: cells.cell(column, row) for name, column in columns.items()}
    return orjson.dumps(values, default=str, option=orjson.OPT_PASSTHROUGH_DATETIME)
