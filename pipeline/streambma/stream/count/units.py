"""The units that events are counted for, such as road segments or districts, and the rows that they give."""

import hashlib
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streambma.arrays import Ints
from streambma.config.count import PERIOD
from streambma.config.pipeline import Config
from streambma.data.detect import match_columns
from streambma.errors import InputError
from streambma.stream.count.calendar import Calendar
from streambma.stream.prepare.tables import read_table
from streambma.values import cells
from streambma.values.ids import joint_id

# The unit of a row whose columns name none.
NO_UNIT = 0


class Units:
    """A unit is known by a hash of its name, which stays the same when the table is replaced.

    `hashes` and `names` are in the table's order. Raises InputError if the table cannot be used.
    """

    def __init__(self, config: Config) -> None:
        assert config.count
        self.spec, self.calendar = config.count, Calendar(config.count)
        table = read_table(self.spec.over, config.prepare.tables[self.spec.over])
        place, made = f"prepare.tables.{self.spec.over}", (self.spec.into, PERIOD)
        wanted = [*self.spec.columns, *config.model.coding().columns, *filter(None, [config.window.group_by])]
        found = match_columns([name for name in dict.fromkeys(wanted) if name not in made], table.column_names, place)
        self._columns = {name: table.column(own).combine_chunks() for name, own in found.items()}
        names, codes = _distinct_names([self._columns[name] for name in self.spec.columns])
        self.names, by = [names[code] or "" for code in codes.tolist()], " and ".join(self.spec.columns)
        if "" in self.names:
            raise InputError(f"{place} has no usable {by} in its row {self.names.index('') + 1}; fill it in")
        if (commonest := Counter(self.names).most_common(1)[0])[1] > 1:
            raise InputError(
                f"{place} has {commonest[1]} rows with {by} = {cells.show(commonest[0])}, so its events would count "
                "as often; keep one row for each unit, or add a column to count.by"
            )
        self.hashes = np.array(list(map(_hash, self.names)), np.int64)
        self.places = {unit: place for place, unit in enumerate(self.hashes.tolist())}
        self._by_name = dict(zip(self.names, self.places, strict=True))

    def __len__(self) -> int:
        return len(self.names)

    def of_events(self, columns: cells.Columns) -> Ints:
        names, codes = _distinct_names([columns[name] for name in self.spec.columns])
        return np.array([self._by_name.get(name or "", NO_UNIT) for name in names], np.int64)[codes]

    def completed(self, columns: cells.Columns) -> cells.Columns:
        """For rows that are to be scored: with their unit's value from the table wherever they have none."""
        places, filled = [self.places.get(unit) for unit in self.of_events(columns).tolist()], dict(columns)
        for name in self._columns.keys() & columns.keys():
            listed = self._columns[name].take(pa.array(places, pa.int64()))
            pairs = zip(cells.to_values(columns[name]), cells.to_values(listed), strict=True)
            filled[name] = [known if cells.is_missing(own) else own for own, known in pairs]
        return filled

    def rows(self, places: Ints, periods: Ints, counts: Ints) -> dict[str, cells.Cells]:
        """The model's rows for the units at these places in the table."""
        distinct, codes = np.unique(periods, return_inverse=True)
        starts = pa.array([self.calendar.start(period) for period in distinct.tolist()])
        own = {name: column.take(places) for name, column in self._columns.items()}
        return own | {PERIOD: starts.take(codes), self.spec.into: pa.array(counts)}


def _distinct_names(columns: Sequence[cells.Cells]) -> tuple[list[str | None], Ints]:
    """The names that these columns give together, and each row's place among them."""
    labels, codes = list(map(cells.to_labels, columns)), np.zeros(len(columns[0]), np.int64)
    for own in labels:
        _, firsts, codes = np.unique(codes * (len(own.names) + 1) + own.codes, return_index=True, return_inverse=True)
    parts = [map([*own.names, None].__getitem__, own.codes[firsts].tolist()) for own in labels]
    return [joint_id(own) for own in zip(*parts, strict=True)], codes


def _hash(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest(), signed=True) or 1
