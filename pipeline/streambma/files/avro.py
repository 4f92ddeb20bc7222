"""Avro container files of records."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import fastavro
import numpy as np

from streambma.errors import InputError
from streambma.files.columns import CHUNK_CELLS, index_names, one_line, select, to_column
from streambma.files.source import Chunk
from streambma.files.stream import ByteSource
from streambma.values.levels import levels_of


class AvroSource:
    unit = "row"

    def __init__(self, stream: ByteSource) -> None:
        self.label = stream.label
        self._stream = stream
        with stream.open() as file, self._explained("in its header"):
            schema = fastavro.reader(file).writer_schema
        if not isinstance(schema, dict) or schema["type"] != "record":
            raise InputError(f"{self.label}: the Avro schema is not a record; write one record for each row")
        stored = [field["name"] for field in schema["fields"]]
        self.header = index_names(enumerate(stored), self.label)
        self._stored = {name: stored[i] for name, i in self.header.positions.items()}
        enums: dict[str, tuple[str, ...]] = {}
        for name, field in zip(stored, schema["fields"], strict=True):
            kinds = [
                kind
                for kind in (field["type"] if isinstance(field["type"], list) else [field["type"]])
                if kind != "null"
            ]
            if kinds and all(isinstance(kind, dict) and kind["type"] in ("record", "array", "map") for kind in kinds):
                self.header.nested.add(name)
            elif len(kinds) == 1 and isinstance(kinds[0], dict) and kinds[0]["type"] == "enum":
                self.header.categories[name] = enums[kinds[0]["name"]] = levels_of(kinds[0]["symbols"])
            elif len(kinds) == 1 and str(kinds[0]) in enums:
                self.header.categories[name] = enums[kinds[0]]
        self.names = tuple(self._stored)

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        stored = {name: self._stored[name] for name in select(names, self.names, self.label)}
        size, done = max(1, CHUNK_CELLS // max(1, len(self.names))), 0
        with self._stream.open() as file:
            with self._explained("in its header"):
                reader: Iterator[Any] = fastavro.reader(file)
            while True:
                with self._explained(f"at row {done + 1} or later"):
                    records = list(islice(reader, size))
                if not records:
                    return
                places = np.arange(done + 1, done + len(records) + 1, dtype=np.int64)
                done += len(records)
                columns = {name: to_column([row[key] for row in records]) for name, key in stored.items()}
                yield Chunk(columns, places, [], self._stream.progress(file))

    @contextmanager
    def _explained(self, place: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # fastavro and its codecs have no common class for damaged data.
            raise InputError(
                f"{self.label}: the Avro data cannot be read {place} ({one_line(error)}); copy or write the file again"
            ) from error
