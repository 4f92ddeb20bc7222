"""Find the form of the table `input` under which the query can read messages with fields of some given types.

Messages declare no table. So the table has the fields that a message has, and DuckDB's complaints show what else the
query expects: a missing field as a column of nulls, text as a time, or a number as text.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING

import pyarrow as pa

from streambma.query.lineage import INPUT, MESSAGE
from streambma.query.parsing import Query
from streambma.stream.prepare.fields import INTEGER, MOMENT, NULL, REAL, TEXT

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

# A column of `input` that stands for the fields that the query does not name. It shows whether a * passes them on.
OTHERS = "__others"
Types = dict[str, pa.DataType]

_MOST_TRIES, _CACHED = 100, 4096
_NOT_FOUND = re.compile(r"not found|does not exist|does not have a column|before it is defined")


def first_line(error: object) -> str:
    return re.sub(r"^[\w ]+ Error: | You might need to add.*", "", str(error).partition("\n")[0])[:300]


class Binder:
    def __init__(self, database: "DuckDBPyConnection", query: Query) -> None:
        self._database, self._query = database, query
        self.types_for = lru_cache(_CACHED)(self._types_for)

    def register(self, columns: dict[str, pa.Array], messages: pa.Array) -> None:
        others = pa.nulls(len(messages), pa.bool_())
        self._database.register(INPUT, pa.table({**columns, OTHERS: others, MESSAGE: messages}))

    def outputs(self, types: Types) -> list[str] | str:
        """The names of the query's columns, or else DuckDB's complaint."""
        from duckdb import Error

        try:
            self.register({name: pa.array([], kind) for name, kind in types.items()}, pa.array([], INTEGER))
            return self._database.sql(self._query.sql).columns
        except Error as error:
            return str(error)

    def _types_for(self, own: tuple[pa.DataType | None, ...]) -> Types | str:
        """`own` has a message's type for each of the query's fields. Returns a complaint if no form will do."""
        given = {name: kind for name, kind in zip(self._query.fields, own, strict=True) if kind != NULL}
        for name in (name for name, kind in given.items() if kind is None):
            return f"{name} holds values that SQL cannot, such as a list of both numbers and words"
        inner = self._query.inner_fields
        if self._query.flattens:
            inner += tuple(name for name in self._query.fields if name not in given)
        waiting, complaints = [{name: _padded(kind, inner) for name, kind in given.items()}], list[str]()
        for _ in range(_MOST_TRIES):
            if not isinstance(complaint := self.outputs(types := waiting.pop()), str):
                return types
            # A complaint quotes its place in the query, so a change that leaves it as it was has not helped.
            if complaint not in complaints:
                complaints.append(complaint)
                waiting += reversed([types | change for change in self._changes(types, complaint, inner)])
            if not waiting:
                break
        return first_line(next((own for own in complaints if not _NOT_FOUND.search(own)), complaints[-1]))

    def _changes(self, types: Types, complaint: str, inner: tuple[str, ...]) -> Iterator[Types]:
        if _NOT_FOUND.search(complaint):
            absent = (name for name in self._query.fields if name not in types)
            yield from ({name: NULL} for name in absent if f'"{name.lower()}"' in first_line(complaint).lower())
            return
        no_items = pa.list_(_padded(pa.struct([]), inner) if self._query.flattens and inner else NULL)
        for name, kind in types.items():
            if kind in (NULL, pa.list_(NULL)):
                yield from (
                    {name: other} for other in (no_items, MOMENT, REAL, TEXT) if kind == NULL or other.num_fields
                )
            elif kind == TEXT and "VARCHAR" in complaint:
                yield {name: MOMENT}
            elif kind in (INTEGER, REAL) and "No function matches" in complaint:
                yield {name: TEXT}


def _padded(kind: pa.DataType, names: tuple[str, ...]) -> pa.DataType:
    """The type with these fields in each of its objects, since an object may leave out a field that is missing."""
    if pa.types.is_list(kind):
        return pa.list_(_padded(kind.value_type, names))
    if not pa.types.is_struct(kind):
        return kind
    own = {field.name: _padded(field.type, names) for field in kind}
    lacking = {name: NULL for name in names if name.lower() not in map(str.lower, own)}
    return pa.struct(sorted((own | lacking).items()) or [(OTHERS, NULL)])
