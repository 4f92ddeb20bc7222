"""Refuse a repeated name, or text in an unknown encoding, only in a column that is read."""

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import replace

from streambma.errors import InputError
from streambma.files.pieces import Divisible, Piece
from streambma.files.source import Chunk, Source
from streambma.files.stream import ByteSource
from streambma.files.text import MARK, undecodable
from streambma.values.cells import Cells, is_text, to_values
from streambma.values.scalars import loosely


class CheckedSource:
    """Wraps the reader of one file. It checks the columns that are read, and gives each chunk its origin.

    `send` reads every column, but its model uses only the `needed` ones. A fault in any other column does not stop
    it: the column is left out, or its bad cells are made missing, with a note.
    """

    def __init__(self, source: Source, stream: ByteSource, needed: Collection[str] | None) -> None:
        self._source, self._stream = source, stream
        self.label, self.unit, self.names, self.header = source.label, source.unit, source.names, source.header
        self._needed = None if needed is None else set(map(loosely, needed))
        self.size = source.size if isinstance(source, Divisible) else stream.size

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        wanted = [name for name in (self.names if names is None else names) if self._is_readable(name)]
        for chunk in self._source.chunks(wanted):
            chunk = replace(chunk, origin=f"{self.label}, {self.unit}")
            if self._stream.marked:
                chunk = replace(chunk, columns={name: self._decoded(name, chunk) for name in wanted})
            yield chunk

    def split(self, size: int) -> Iterator[Piece]:
        reader = self._source
        for piece in reader.split(size) if isinstance(reader, Divisible) else [Piece(reader, self.size)]:
            own = copy(self)
            own._source = piece.source
            yield piece._replace(source=own)

    def _is_readable(self, name: str) -> bool:
        if found := MARK.search(name):
            shown = MARK.sub("?", name)
            self._refuse(name, undecodable(f"{self.label}, in the name {shown!r}", ord(found[0]) & 0xFF), "it is")
        elif name in self.header.refusals:
            self._refuse(name, InputError(self.header.refusals[name]), "it is")
        return not found and name not in self.header.refusals

    def _decoded(self, name: str, chunk: Chunk) -> Cells:
        cells = chunk.columns[name]
        if not isinstance(cells, list) and not (is_text(cells.type) and b"\xf4" in bytes(cells.buffers()[2] or b"")):
            return cells
        values = to_values(cells)
        marks = {
            row: found for row, value in enumerate(values) if isinstance(value, str) and (found := MARK.search(value))
        }
        for row in list(marks)[:1]:
            place = chunk.where(chunk.places[row])
            self._refuse(name, undecodable(place, ord(marks[row][0]) & 0xFF), "some of its cells are")
        return [None if row in marks else value for row, value in enumerate(values)] if marks else cells

    def _refuse(self, name: str, error: InputError, part: str) -> None:
        if self._needed is None or loosely(name) in self._needed:
            raise error
        start = f"the model does not use column {MARK.sub('?', name)!r}, and {part} left out: "
        if not any(note.startswith(start) for note in self.header.notes):
            self.header.notes.append(f"{start}{error}")
