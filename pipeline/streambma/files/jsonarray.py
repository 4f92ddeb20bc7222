"""A JSON file that is one array of objects, read an element at a time."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from streambma.errors import InputError
from streambma.files.columns import CHUNK_CELLS, Header, clean_name, select, to_column
from streambma.files.jsonl import Record, unique_keys
from streambma.files.source import Chunk
from streambma.files.stream import ByteSource
from streambma.files.text import MAX_LINE_BYTES, read_pieces, undecodable

START = re.compile(r"\s*(?:```\w*\s*)?\[\s*(?=\{)")
_BLANK = re.compile(r"\s*")
_AFTER = re.compile(r"\s*([,\]])")
# An object comes as a tuple of its pairs, so that a repeated key shows.
_DECODER = json.JSONDecoder(object_pairs_hook=tuple)


class JsonArraySource:
    unit = "record"

    def __init__(self, stream: ByteSource, encoding: str) -> None:
        self.label = stream.label
        self._stream, self._encoding, self._progress = stream, encoding, 0.0
        keys = {key: None for _, record in self._records() if isinstance(record, dict) for key in record}
        self.names = tuple(filter(None, keys))
        self.header = Header({name: place for place, name in enumerate(self.names)})
        if not self.names:
            raise InputError(f"{self.label}: no object has a key; write one object for each row")

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        names, records = select(names, self.names, self.label), self._records()
        while batch := list(islice(records, max(1, CHUNK_CELLS // len(self.names)))):
            rows = {place: record for place, record in batch if isinstance(record, dict)}
            columns = {name: to_column([record.get(name) for record in rows.values()]) for name in names}
            unreadable = [(place, reason) for place, reason in batch if isinstance(reason, str)]
            yield Chunk(columns, np.array(list(rows), np.int64), unreadable, self._progress)

    def _records(self) -> Iterator[tuple[int, Record | str]]:
        """Each element's number, and its record or the reason why it is none."""
        text, start, done, closed = "", None, 0, False
        try:
            for piece, self._progress, _ in read_pieces(self._stream, self._encoding):  # noqa: B020
                text = text[start:] + piece.decode()
                if start is None and not (opening := START.match(text)):
                    continue
                start = opening.end() if start is None and opening else 0
                while not closed and (found := _element(text, start)):
                    value, start, closed = found
                    done += 1
                    yield done, _record(value)
                if len(text) - start > MAX_LINE_BYTES:
                    break
        except UnicodeDecodeError as error:
            raise undecodable(
                f"{self.label}, after record {done}", error.object[error.start], self._encoding
            ) from error
        if not closed or text[start:].strip() not in ("", "```"):
            problem = "more follows the array's end" if closed else "not valid JSON, or cut short"
            raise InputError(f"{self.label}, record {done + 1}: {problem}; write one whole array of objects")


def _element(text: str, start: int) -> tuple[object, int, bool] | None:
    """The next element, where the one after it starts, and whether the array ends. None if more text is needed."""
    blank = _BLANK.match(text, start)
    try:
        value, end = _DECODER.raw_decode(text, blank.end() if blank else start)
    except (ValueError, RecursionError):
        return None
    after = _AFTER.match(text, end)
    return (value, after.end(), after[1] == "]") if after else None


def _record(value: object) -> Record | str:
    if not isinstance(value, tuple):
        return "not a JSON object; write one object for each row"
    try:
        return unique_keys([(clean_name(key), dict(item) if isinstance(item, tuple) else item) for key, item in value])
    except ValueError as error:
        return str(error)
