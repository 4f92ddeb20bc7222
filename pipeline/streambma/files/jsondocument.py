"""A JSON document that holds a table: an array of rows, alone or inside the object that a web service wraps it in.

A row is an object, or an array of cells. Arrays take their column names from the document, as in Socrata's
`rows.json`, or else from the first row, as the US Census API sends them.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from streambma.errors import InputError
from streambma.files.columns import CHUNK_CELLS, Header, clean_name, select, to_column
from streambma.files.jsoncursor import JsonCursor, MalformedJson, RepeatedKeys
from streambma.files.jsonl import JsonLinesSource, KeyCensus, Record, unique_keys
from streambma.files.source import Chunk, Source
from streambma.files.stream import ByteSource
from streambma.files.text import undecodable

# The keys that lead from the top of the document to an array.
KeyPath = tuple[str, ...]

_ARRAY_START = re.compile(r"\s*(?:```\w*\s*)?\[")
_OBJECT_LINE = re.compile(r"^\{.*\}\s*$", re.MULTILINE)
_ROW_KEYS = {"data", "rows", "records", "results", "result", "features", "items", "value"}
# Where Socrata, pandas (orient split and table) and CKAN list the columns.
_COLUMN_LISTS = {("meta", "view", "columns"), ("columns",), ("schema", "fields"), ("fields",), ("result", "fields")}
_DEEPEST = 3


def open_json(stream: ByteSource, encoding: str, start: str) -> Source:
    """Open a file that begins with the text `start` as one document or, if it has an object a line, as JSON Lines."""
    if _ARRAY_START.match(start):
        return JsonDocumentSource(stream, encoding, (), None)
    # A document may have one such line: its last row, which no comma follows.
    has_lines = "\n" in start.strip() and (_OBJECT_LINE.match(start) or len(_OBJECT_LINE.findall(start)) > 1)
    if not has_lines:
        with _explained(stream, encoding):
            found = _find_rows(JsonCursor(stream, encoding), stream.label)
        if found:
            return JsonDocumentSource(stream, encoding, *found)
    return JsonLinesSource(stream, encoding)


class JsonDocumentSource:
    """The rows of the array at `path`. `columns` names the cells of rows that are arrays, if the document does."""

    unit = "record"

    def __init__(self, stream: ByteSource, encoding: str, path: KeyPath, columns: list[str] | None) -> None:
        self.label = stream.label
        self._stream, self._encoding, self._path, self._columns = stream, encoding, path, columns
        census, empty = KeyCensus(), True
        for batch, _ in self._batches(1000):
            census.add([record for record in batch.values() if isinstance(record, dict)])
            empty = False
        self.header = Header() if empty else census.header()
        self.names = tuple(self.header.positions)
        if empty:
            self.header.notes.append(f"{self.label}: the JSON array is empty, so the file has no rows")
        elif not self.names:
            raise InputError(f"{self.label}: no object has a key; write one object for each row")

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        names = select(names, self.names, self.label)
        for batch, progress in self._batches(max(1, CHUNK_CELLS // max(1, len(self.names)))):
            rows = {place: record for place, record in batch.items() if isinstance(record, dict)}
            columns = {name: to_column([record.get(name) for record in rows.values()]) for name in names}
            unreadable = [(place, reason) for place, reason in batch.items() if isinstance(reason, str)]
            yield Chunk(columns, np.array(list(rows), np.int64), unreadable, progress)

    def _batches(self, size: int) -> Iterator[tuple[dict[int, Record | str], float]]:
        """Each row's record, or the reason why it has none, by row number; and the share of the file read."""
        cursor = JsonCursor(self._stream, self._encoding)
        records = self._records(cursor)
        while batch := dict(islice(records, size)):
            yield batch, cursor.progress

    def _records(self, cursor: JsonCursor) -> Iterator[tuple[int, Record | str]]:
        done = 0
        try:
            with _explained(self._stream, self._encoding):
                # Pages of a download may have been appended to one file.
                while cursor.peek():
                    for record in self._page(cursor):
                        done += 1
                        yield done, record
        except MalformedJson:
            raise InputError(
                f"{self.label}, record {done + 1}: not valid JSON, or cut short; download or write the file again"
            ) from None

    def _page(self, cursor: JsonCursor) -> Iterator[Record | str]:
        columns, first = self._columns, True
        for path in _arrays(cursor):
            for _ in cursor.elements():
                row = cursor.value()
                if path != self._path:
                    continue
                if first and columns is None and isinstance(row, list) and _are_names(row):
                    columns = row
                elif isinstance(row, list) and row and all(isinstance(inner, dict) for inner in row):
                    yield from (_record(inner, None) for inner in row)  # An array of pages.
                elif row != []:
                    yield _record(row, columns)
                first = False


def _arrays(cursor: JsonCursor, path: KeyPath = ()) -> Iterator[KeyPath]:
    """Stop before each array of the next value that is not inside another array. The caller must consume it."""
    if cursor.peek() == "[":
        yield path
    elif cursor.peek() == "{" and len(path) < _DEEPEST:
        for key in cursor.members():
            yield from _arrays(cursor, (*path, key))
    else:
        cursor.value()


def _find_rows(cursor: JsonCursor, label: str) -> tuple[KeyPath, list[str] | None] | None:
    """Where the file's first object keeps its rows, and the columns that it lists. None if it holds no table."""
    candidates: dict[KeyPath, int] = {}
    columns = None
    try:
        for path in _arrays(cursor):
            if path in _COLUMN_LISTS:
                columns = [_column_name(cursor.value()) for _ in cursor.elements()]
                continue
            candidates[path] = 0
            for _ in cursor.elements():
                if isinstance(cursor.value(), dict | list) and path in candidates:
                    candidates[path] += 1
                else:
                    candidates.pop(path, None)
    except MalformedJson:
        # Reading the rows will say where the document breaks off.
        candidates = {path: count for path, count in candidates.items() if count}
    else:
        if cursor.peek() and not any(path[-1].lower() in _ROW_KEYS for path in candidates):
            return None
    usual = [path for path in candidates if path[-1].lower() in _ROW_KEYS]
    # Under an unusual key, a single object is more likely a part of one record than a table.
    paths = [path for path in usual if candidates[path]] or usual or [path for path, n in candidates.items() if n > 1]
    if len(paths) > 1 and candidates[paths[0]]:
        listed = ", ".join(repr(".".join(path)) for path in paths[:5])
        raise InputError(
            f"{label}: the JSON holds several tables, under {listed}; take one out, as jq '.KEY' does with its key"
        )
    return (paths[0], columns) if paths else None


def _column_name(column: Any) -> str:
    if not isinstance(column, dict):
        return str(column)
    name = str(column.get("fieldName") or column.get("name") or column.get("id") or "")
    # Socrata's own bookkeeping, such as :sid and :created_at, is no part of the table.
    return "" if name.startswith(":") else name


def _are_names(row: list[Any]) -> bool:
    return bool(row) and all(isinstance(cell, str) and re.search(r"[^\W\d]", cell) for cell in row)


def _record(row: Any, columns: list[str] | None) -> Record | str:
    """A row's cells by name, or the reason why it cannot be read."""
    if isinstance(row, list) and columns:
        if len(row) != len(columns):
            return f"the row has {len(row)} cells where {len(columns)} are expected; repair or remove it"
        pairs = [(name, cell) for name, cell in zip(columns, row, strict=True) if name]
    elif isinstance(row, dict):
        # A feature of GeoJSON, or of ArcGIS, keeps its columns one level down.
        if row.get("type") == "Feature":
            row = row.get("properties") if isinstance(row.get("properties"), dict) else {}
        elif row.keys() <= {"attributes", "geometry"} and isinstance(row.get("attributes"), dict):
            row = row["attributes"]
        pairs = row.pairs if isinstance(row, RepeatedKeys) else list(row.items())
    else:
        return "not a JSON object; write one object for each row"
    try:
        return unique_keys([(clean_name(key), cell) for key, cell in pairs])
    except ValueError as error:
        return str(error)


@contextmanager
def _explained(stream: ByteSource, encoding: str) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError as error:
        raise undecodable(stream.label, error.object[error.start], encoding) from error
