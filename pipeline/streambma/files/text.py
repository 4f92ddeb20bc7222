"""Text in any encoding and with any line ends, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from streambma.errors import InputError
from streambma.files.pieces import Seam, Stretch
from streambma.files.stream import ByteSource

BLOCK_BYTES = 4 << 20
MAX_LINE_BYTES = 64 << 20
# In these encodings a byte 0x0A is always a line feed, and a line can be decoded without those before it.
_DIVISIBLE_ENCODINGS = re.compile(r"utf-8|ascii|cp125\d|iso8859-\d+|gbk|cp932|cp949")
_SEARCHED_BYTES = 1 << 16

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# A byte that is not UTF-8 is kept as a private-use character, until it is known whether its column is read.
_FIRST_MARK = 0x10FF00
MARK = re.compile("[\U0010ff80-\U0010ffff]")
_MARKING = "streambma.mark"


def _mark(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return chr(_FIRST_MARK + error.object[error.start]), error.start + 1


codecs.register_error(_MARKING, _mark)


class TextBlock(NamedTuple):
    data: bytes
    """Valid UTF-8 in which every line ends with a line feed."""
    first_line: int
    progress: float
    last: bool


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def choose_encoding(head: bytes, given: str | None, label: str) -> str:
    """The encoding that a byte-order mark shows, or else the `given` one, or else UTF-16 or UTF-8 by the bytes.

    Code pages such as cp1252 are never guessed.
    """
    if given is not None:
        try:
            "a".encode(given)  # Unlike a look-up, this also refuses codecs such as base64.
        except (LookupError, ValueError) as error:
            raise InputError(
                f"{label}: --encoding {given!r} is not known; use a name such as utf-8, cp1252 or gbk"
            ) from error
        given = codecs.lookup(given).name
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if given not in (None, "utf-16"):
        return given
    # Digits and delimiters in UTF-16 put a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-16-le" if given else "utf-8"


def decode_marking(data: bytes, stream: ByteSource) -> str:
    """Decode UTF-8, with a mark in place of each byte that is not valid."""
    text = data.decode("utf-8", _MARKING)
    stream.marked |= bool(MARK.search(text))
    return text


def read_pieces(
    stream: ByteSource, encoding: str, size: int | None = None, start: int = 0, stop: int | None = None
) -> Iterator[tuple[bytes, float, bool]]:
    """The file as pieces of valid UTF-8, which may end in the middle of a line.

    Each comes with the share of the file read so far, and whether it is the last.
    """
    decoder = codecs.getincrementaldecoder(encoding)(_MARKING if encoding == "utf-8" and stream.lenient else "strict")
    for (piece, progress), (following, _) in pairwise(
        chain(stream.pieces(size or BLOCK_BYTES, start, stop), [(b"", 1)])
    ):
        if not (encoding == "utf-8" and piece.isascii() and not decoder.getstate()[0]):
            # Files that were joined have a byte-order mark at each seam.
            piece = decoder.decode(piece, not following).replace("\ufeff", "").encode()
            stream.marked |= b"\xf4" in piece
        yield piece, progress, not following


def read_blocks(
    stream: ByteSource, encoding: str, size: int | None = None, stretch: Stretch | None = None
) -> Iterator[TextBlock]:
    """The whole file, or only a stretch of it."""
    stretch = stretch or Stretch(0, None, Seam())
    line, rest = stretch.seam.lines + 1, bytearray()
    try:
        for piece, progress, last in read_pieces(stream, encoding, size, stretch.start, stretch.stop):
            if last or b"\n" in piece or b"\r" in piece or rest.endswith(b"\r"):
                data = bytes(rest) + piece
                # A final carriage return may be the first half of a line end.
                held = b"\r" if data.endswith(b"\r") and not last else b""
                data = _unify_line_ends(data.removesuffix(held))
                if last and not data.endswith(b"\n"):
                    data += b"\n"
                end = data.rfind(b"\n") + 1
                data, rest = data[:end], bytearray(data[end:] + held)
                if data:
                    yield TextBlock(data, line, progress, last and stretch.stop is None)
                    line += count_lines(data)
                    stretch.seam.lines = line - 1
            else:
                rest += piece
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(
                    f"{stream.label}, line {line}: the line is longer than {MAX_LINE_BYTES >> 20} MB; "
                    "write one record a line"
                )
    except UnicodeDecodeError as error:
        before = bytes(rest) + error.object[: error.start].decode(encoding, "replace").encode()
        place = f"{stream.label}, line {line + count_lines(_unify_line_ends(before))}"
        raise undecodable(place, error.object[error.start], encoding) from error


def find_stretches(
    stream: ByteSource,
    encoding: str,
    size: int,
    header_lines: int = 0,
    begins_record: Callable[[list[bytes]], bool] = lambda _: True,
) -> Iterator[tuple[Stretch, int]]:
    """Cut the file into stretches of about `size` bytes, each with its length.

    `begins_record` guesses whether the first of some lines does. A wrong guess only costs time, as `Stretch` shows it.
    """
    divisible = not stream.compressed and _DIVISIBLE_ENCODINGS.fullmatch(encoding)
    start, count = 0, round(stream.size / size) if divisible else 1
    for number in range(1, count):
        with stream.open() as file:
            near = file.seek(max(stream.size * number // count, start))
            cut_off, *lines = file.read(min(_SEARCHED_BYTES, size // 2)).split(b"\n")
        if lines := lines[:-1]:
            first = next((at for at in range(len(lines)) if begins_record(lines[at:])), 0)
            stop = near + sum(len(line) + 1 for line in [cut_off, *lines[:first]])
            yield Stretch(start, stop, Seam(header_lines if start else 0)), stop - start
            start = stop
    yield Stretch(start, None, Seam(header_lines if start else 0)), stream.size - start


def _unify_line_ends(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def undecodable(place: str, byte: int, encoding: str = "utf-8") -> InputError:
    return InputError(
        f"{place}: byte 0x{byte:02X} is not valid {encoding.upper()}; "
        "save the file as UTF-8, or name its encoding with --encoding "
        "(such as cp1252 for Western European Windows, cp1251, gbk, cp932 or cp949)"
    )
