"""Run the query over a batch of messages. What a message gives does not depend on the others in its batch."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from streambma.arrays import Ints
from streambma.config.pipeline import Config
from streambma.config.prepare import PrepareSpec
from streambma.errors import InputError
from streambma.query.database import connect
from streambma.query.lineage import MESSAGE
from streambma.query.parsing import Query
from streambma.stream.batch import Batch
from streambma.stream.prepare.binding import OTHERS, Binder, Types, first_line
from streambma.stream.prepare.fields import NULL, REAL, TEXT, Field, Typing
from streambma.stream.prepare.tables import read_table
from streambma.values import cells
from streambma.values.faults import Cause, Fault

# The most rows that one message may give, and that one run of the query may.
MOST_ROWS, _MOST_ROWS_A_RUN = 10_000, 2_000_000


@dataclass(frozen=True)
class Prepared:
    """What the query made of a batch. Each message is named by its row number in that batch."""

    columns: cells.Columns
    # The message that each prepared row came from, in ascending order.
    messages: Ints
    # The messages that gave no row, and the reason for each that made the query fail.
    filtered: Ints
    rejected: dict[int, str]


class _Part(NamedTuple):
    messages: Ints
    columns: dict[str, cells.Cells]


class Preparer:
    """`names` are the columns that are wanted of each row. A time without an offset is in the `time_zone`.

    Raises InputError if a table cannot be read, or if the query cannot work whatever the messages hold.
    """

    def __init__(
        self, spec: PrepareSpec, names: Sequence[str], date_format: str | None = None, time_zone: str = "UTC"
    ) -> None:
        assert spec.query
        self.query: Query = spec.query
        self._names, self._date_format, self._database = tuple(names), date_format, connect(time_zone)
        self._zone: tzinfo = ZoneInfo(time_zone)
        self._binder, texts = Binder(self._database, self.query), set[str]()
        for name, path in spec.tables.items():
            if name.lower() in self.query.tables:
                self._load(name, table := read_table(name, path))
                texts |= {field.name.lower() for field in table.schema if field.type == TEXT}
        worded = self.query.worded.union(*(own for own in self.query.compared if texts & own))
        self._typings = {
            name: Typing(name.lower() in worded, name.lower() in self.query.exact, self.query.constants)
            for name in self.query.fields
        }
        # The fields that the query cannot do without.
        self.needed = self._checked()

    @classmethod
    def of(cls, config: Config, names: Sequence[str]) -> "Preparer | None":
        """None if the config has no query."""
        zone = config.count.time_zone if config.count else "UTC"
        return cls(config.prepare, names, config.model.date_format, zone) if config.prepare.sql else None

    def prepare(self, batch: Batch) -> Prepared:
        """The batch needs the config's `columns`. Its deletions and its unusable rows are passed over."""
        messages = np.delete(np.arange(batch.size), [*batch.unusable, *batch.without_values])
        fields = {name: Field(_spelled(batch.columns, name), typing) for name, typing in self._typings.items()}
        rejected: dict[int, str] = {}
        parts = [
            part
            for types, group in self._groups(fields, messages, rejected)
            for part in self._run(batch, fields, types, group, rejected)
        ]
        sources = np.concatenate([messages[:0], *(part.messages for part in parts)])
        columns = {name: _joined([part.columns[name] for part in parts]) for name in self._names}
        if (order := self._order(sources, columns)) is not None:
            sources, columns = sources[order], {name: taken(own, order) for name, own in columns.items()}
        gave = np.bincount(np.append(sources, np.array(list(rejected), np.int64)), minlength=batch.size)
        return Prepared(columns, sources, messages[gave[messages] == 0], dict(sorted(rejected.items())))

    def _load(self, name: str, table: pa.Table) -> None:
        self._database.from_arrow(table).create(f'"{name}"')
        own = {column.lower(): column for column in table.column_names}
        for join in self.query.joins:
            if join.table == name.lower() and all(column.lower() in own for column in join.columns):
                keys = [own[column.lower()] for column in join.columns]
                counts = table.select(keys).drop_null().group_by(keys, use_threads=False).aggregate([([], "count_all")])
                if len(repeated := np.flatnonzero(counts.columns[-1].to_numpy() > 1)):
                    *values, count = (column[repeated[0]].as_py() for column in counts.columns)
                    key = " and ".join(f"{own} = {cells.show(value)}" for own, value in zip(keys, values, strict=True))
                    raise InputError(
                        f"prepare.tables.{name} has {count} rows with {key}, so the join would count such a message "
                        f"{count} times; keep one row for each key, or join on more columns"
                    )

    def _checked(self) -> tuple[str, ...]:
        """Try the query on a message whose fields are all missing."""
        types = self._binder.types_for((NULL,) * len(self.query.fields))
        if isinstance(types, str):
            # Only real values can show whether a function takes them.
            if "best candidate" in types or "NULL" in types:
                return ()
            raise InputError(f"prepare.sql: {types}")
        given = [name.lower() for name in self._binder.outputs(types)]
        if OTHERS not in given and not self.query.flattens:
            for name in (name for name in self._names if name.lower() not in given):
                raise InputError(f"prepare.sql gives no column {name}, which the config uses; select it, or select *")
        return tuple(types)

    def _groups(
        self, fields: Mapping[str, Field], messages: Ints, rejected: dict[int, str]
    ) -> list[tuple[Types, Ints]]:
        """The messages in as few groups as their types allow, since each run of the query has a fixed cost."""
        codes = np.zeros(len(messages), np.int64)
        for field in fields.values():
            if len(field.pieces) > 1 or (field.pieces and field.codes.min() < 0):
                codes = np.unique(codes * (len(field.pieces) + 1) + field.codes[messages], return_inverse=True)[1]
        groups: list[tuple[Types, list[Ints]]] = []
        order = codes.argsort(kind="stable")
        for own in np.split(messages[order], np.flatnonzero(np.diff(codes[order])) + 1) if len(messages) else ():
            if isinstance(types := self._types_of(fields, own[0]), str):
                rejected |= dict.fromkeys(own.tolist(), _failure(types))
                continue
            for place, (others, members) in enumerate(groups):
                if (common := _common(others, types)) is not None:
                    groups[place] = common, [*members, own]
                    break
            else:
                groups.append((types, [own]))
        return [(types, np.sort(np.concatenate(members))) for types, members in groups]

    def _types_of(self, fields: Mapping[str, Field], message: int) -> Types | str:
        return self._binder.types_for(tuple(field.type_at(message) for field in fields.values()))

    def _run(
        self, batch: Batch, fields: Mapping[str, Field], types: Types, messages: Ints, rejected: dict[int, str]
    ) -> Iterator[_Part]:
        """If the query fails, the messages are halved until those that make it fail stand alone."""
        from duckdb import Error

        if len(messages) == 1 and not isinstance(own := self._types_of(fields, messages[0]), str):
            types = own
        try:
            given = {
                name: fields[name].array(messages, own, self._zone, self._date_format) for name, own in types.items()
            }
            self._binder.register(given, pa.array(messages))
            table = self._database.sql(self.query.sql).limit(_MOST_ROWS_A_RUN).to_arrow_table()
            if len(table) == _MOST_ROWS_A_RUN:
                raise ValueError(_TOO_MANY)
        except (Error, pa.ArrowException, ValueError, OverflowError) as error:
            if len(messages) == 1:
                rejected[int(messages[0])] = _failure(first_line(error))
            else:
                for half in np.array_split(messages, 2):
                    yield from self._run(batch, fields, types, half, rejected)
            return
        sources = table.column(table.column_names.index(MESSAGE)).to_numpy()
        if (excess := np.bincount(sources) > (MOST_ROWS if self.query.multiplies else 1)).any():
            reason = _failure(_TOO_MANY if self.query.multiplies else _MATCHES_SEVERAL)
            rejected |= dict.fromkeys(np.flatnonzero(excess).tolist(), reason)
            table, sources = table.filter(~excess[sources]), sources[~excess[sources]]
        if len(sources):
            yield _Part(sources, {name: self._output(batch, table, sources, types, name) for name in self._names})

    def _output(self, batch: Batch, table: pa.Table, sources: Ints, types: Types, name: str) -> cells.Cells:
        """A field that the query does not name, and only passes on, has not gone through DuckDB at all."""
        given, own = [column.lower() for column in table.column_names], name.lower()
        if own in given:
            # In `select *, 1.6 * speed as speed`, the later of the two is meant. DuckDB calls it speed_1.
            again = own in self.query.aliases and f"{own}_1" in given and f"{own}_1" not in self.query.aliases
            column = table.column(given.index(f"{own}_1" if again else own)).combine_chunks()
            return column.cast(TEXT).cast(REAL) if pa.types.is_decimal(column.type) else column
        passed_on = OTHERS in table.column_names and own not in map(str.lower, types)
        return taken(batch.columns[name], sources) if passed_on else pa.nulls(len(sources), REAL)

    def _order(self, sources: Ints, columns: cells.Columns) -> Ints | None:
        """By message, and then by value: DuckDB's order of a message's rows may depend on the other messages."""
        if (np.diff(sources) > 0).all():
            return None
        keys = []
        for column in columns.values() if self.query.multiplies else ():
            labels = cells.to_labels(column)
            keys.append(np.append(np.array(labels.names, object).argsort().argsort(), -1)[labels.codes])
        return np.lexsort([*reversed(keys), sources])


_TOO_MANY = f"it gives more than {MOST_ROWS:,} rows"
_MATCHES_SEVERAL = "it matches several rows of a table, and would count as often; keep one row there for each key"


def _failure(reason: str) -> Fault:
    return Fault(f"prepare.sql fails on this message: {reason}", Cause("", "query"))


def _spelled(columns: cells.Columns, name: str) -> cells.Cells:
    """The field under the query's spelling of its name or, in a message that lacks that, in lower case."""
    if name == name.lower() or name.lower() not in columns:
        return columns[name]
    own, lower = columns[name], columns[name.lower()]
    if not isinstance(lower, list) and lower.null_count == len(lower):
        return own
    return [other if one is None else one for one, other in zip(*map(cells.to_values, (own, lower)), strict=True)]


def _common(first: Types, second: Types) -> Types | None:
    """The types that hold both, if they differ only where one has nothing but missing values."""
    if first.keys() == second.keys():
        with suppress(pa.ArrowException):
            return {field.name: field.type for field in pa.unify_schemas([pa.schema(first), pa.schema(second)])}
    return None


def taken(column: cells.Cells, rows: Ints) -> cells.Cells:
    """The cells at these rows, with a missing one for the row −1."""
    if isinstance(column, list):
        return list(map([*column, None].__getitem__, rows.tolist()))
    return column.take(pa.array(rows, mask=rows < 0))


def _joined(parts: Sequence[cells.Cells]) -> cells.Cells:
    if len(parts) == 1:
        return parts[0]
    if len(kinds := {None if isinstance(part, list) else part.type for part in parts}) == 1 and None not in kinds:
        return pa.concat_arrays(parts)
    return [value for part in parts for value in cells.to_values(part)]
