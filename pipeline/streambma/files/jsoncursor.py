"""Walk through a JSON document of any size, holding one value of it in memory at a time."""

import json
import re
from collections.abc import Iterator
from typing import Any

from streambma.files.stream import ByteSource
from streambma.files.text import MAX_LINE_BYTES, read_pieces

# The fence of a Markdown code block counts as white space.
_BLANK = re.compile(r"(?:\s|```\w*)*")
_DELIMITER = re.compile(r"\s*[,:\]}]")
_LOOKAHEAD = 16


class MalformedJson(Exception):
    """The text at the cursor is not valid JSON, or it ends too soon."""


class RepeatedKeys(dict[str, Any]):
    """An object in which a key was given twice. `pairs` holds every key and value as written."""

    pairs: list[tuple[str, Any]]


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) == len(pairs):
        return found
    repeated = RepeatedKeys(found)
    repeated.pairs = pairs
    return repeated


_DECODER = json.JSONDecoder(object_pairs_hook=_object)


class JsonCursor:
    """A position in a file's JSON. The caller either decodes the next value whole, or steps into it."""

    def __init__(self, stream: ByteSource, encoding: str) -> None:
        self._pieces = read_pieces(stream, encoding)
        self._text, self._at = "", 0
        self.progress = 0.0

    def peek(self) -> str:
        """The next character that is not white space, or "" at the end of the file."""
        while True:
            blank = _BLANK.match(self._text, self._at)
            end = blank.end() if blank else self._at
            if len(self._text) - end >= _LOOKAHEAD or not self._read_more():
                self._at = end
                return self._text[end : end + 1]

    def value(self) -> Any:
        """Decode the next value, which must be inside an array or an object."""
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except (ValueError, RecursionError):
                pass
            else:
                # Without a delimiter after it, 12 may be the start of 123.
                if _DELIMITER.match(self._text, end):
                    self._at = end
                    return value
            if not self._read_more():
                raise MalformedJson

    def elements(self) -> Iterator[None]:
        """Step into an array, and stop before each element. The caller must consume the element."""
        return self._items("[", "]")

    def members(self) -> Iterator[str]:
        """Step into an object, and give each key. The caller must consume the key's value."""
        for _ in self._items("{", "}"):
            if not isinstance(key := self.value(), str):
                raise MalformedJson
            self._take(":")
            yield key

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self.peek() == closing:
            self._take(closing)
            return
        yield
        while self._take(",", closing) == ",":
            yield

    def _take(self, *allowed: str) -> str:
        if (found := self.peek()) not in allowed:
            raise MalformedJson
        self._at += 1
        return found

    def _read_more(self) -> bool:
        if len(self._text) - self._at > MAX_LINE_BYTES:
            raise MalformedJson
        for piece, self.progress, _ in self._pieces:  # noqa: B020
            self._text, self._at = self._text[self._at :] + piece.decode(), 0
            return True
        return False
