"""JSON Lines files: one object a line, whose keys may differ from line to line."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np
import orjson

from streambma.errors import InputError
from streambma.files.columns import Header, clean_name, select, to_column
from streambma.files.pieces import Piece, Stretch
from streambma.files.source import Chunk
from streambma.files.stream import ByteSource
from streambma.files.text import TextBlock, find_stretches, read_blocks

Record = dict[str, object]

_DOCUMENT = re.compile(rb"\s*\{ *\n")
_ONE_A_LINE = "write one JSON object a line (as jq -c . does), or one array of objects"


class KeyCensus:
    """Collects the keys of a file's records, and finds those whose values are mostly objects or lists."""

    def __init__(self) -> None:
        self.keys: Record = {}
        self._nested_excess: Counter[str] = Counter()

    def add(self, records: Sequence[Record], *, flat: bool = False) -> None:
        """`flat` promises that no value is an object or a list, which saves looking at each."""
        for record in records:
            self.keys.update(record)
        for record in () if flat else records:
            for key, value in record.items():
                if value is not None and value != "":
                    self._nested_excess[key] += 1 if isinstance(value, dict | list) else -1

    def header(self) -> Header:
        # As in CSV, the key "" holds row names.
        names = dict.fromkeys(name for name in map(clean_name, self.keys) if name)
        nested = {clean_name(key) for key, excess in self._nested_excess.items() if excess > 0}
        return Header({name: place for place, name in enumerate(names)}, nested=nested & names.keys())


class JsonLinesSource:
    unit = "line"
    _stretch: Stretch | None = None

    def __init__(self, stream: ByteSource, encoding: str) -> None:
        self.label, self.size = stream.label, stream.size
        self._stream = stream
        self._encoding = encoding
        # Any line may bring a new key, so the names take a pass of their own.
        census = KeyCensus()
        for block in read_blocks(stream, encoding):
            records, _, unreadable = _parse_block(block)
            census.add(records, flat=b"[" not in block.data and block.data.count(b"{") == len(records))
            # One line of an indented object could pass for a record, while all its other lines were rejected.
            is_document = block.first_line == 1 and _DOCUMENT.match(block.data)
            if unreadable and (is_document or not census.keys):
                raise InputError(f"{self.label}, line {unreadable[0][0]}: not a JSON object; {_ONE_A_LINE}")
        self._needs_cleaning = any(key != clean_name(key) for key in census.keys)
        self.header = census.header()
        self.names = tuple(self.header.positions)
        if not self.names:
            raise InputError(f"{self.label}: no line has a key; {_ONE_A_LINE}")
        if len(self.header.nested) == len(self.names):
            raise InputError(f"{self.label}: every key holds an object or a list, not a cell of a row; {_ONE_A_LINE}")

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        names = select(names, self.names, self.label)
        for block in read_blocks(self._stream, self._encoding, stretch=self._stretch):
            records, places, unreadable = _parse_block(block, clean=self._needs_cleaning)
            columns = {name: to_column([record.get(name) for record in records]) for name in names}
            if records or unreadable:
                yield Chunk(columns, np.array(places, np.int64), unreadable, block.progress)

    def split(self, size: int) -> Iterator[Piece]:
        for stretch, length in find_stretches(self._stream, self._encoding, size):
            piece = copy(self)
            piece._stretch = stretch
            yield Piece(piece, length, stretch)


def _parse_block(block: TextBlock, *, clean: bool = False) -> tuple[list[Record], list[int], list[tuple[int, str]]]:
    records, places, unreadable = [], [], []
    for place, line in enumerate(block.data.split(b"\n"), block.first_line):
        if not line.strip() or line.startswith(b"```"):
            continue
        try:
            record = _parse_line(line)
            records.append(unique_keys([(clean_name(k), v) for k, v in record.items()]) if clean else record)
            places.append(place)
        except json.JSONDecodeError as error:
            unreadable.append((place, f"not valid JSON at character {error.colno}; repair or remove the line"))
        except RecursionError:
            unreadable.append((place, "the JSON is nested too deeply; write flat objects"))
        except ValueError as error:
            unreadable.append((place, str(error)))
    return records, places, unreadable


def _parse_line(line: bytes) -> Record:
    try:
        value = orjson.loads(line)
    except orjson.JSONDecodeError:
        value = None
    # orjson refuses the NaN that Python writes and keeps the last of two equal keys without a word,
    # so a line that may have either goes to the slower parser.
    if not isinstance(value, dict) or line.count(b'":') != len(value):
        value = json.loads(line.decode(), object_pairs_hook=unique_keys)
    if not isinstance(value, dict):
        raise ValueError("not a JSON object; write one object a line")
    return value


def unique_keys(pairs: list[tuple[str, object]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs):
        key, _ = Counter(key for key, _ in pairs).most_common(1)[0]
        raise ValueError(f"the key {key!r} is given twice; remove one")
    return record
