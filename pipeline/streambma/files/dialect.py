"""The delimiter and the header of a delimited text file, from its first lines."""

import re
from collections import Counter

from streambma.errors import InputError
from streambma.files.layout import NUMBER, SAMPLE_ROWS, TableLayout, find_layout
from streambma.files.records import split_records
from streambma.files.stream import ByteSource
from streambma.files.text import BLOCK_BYTES, read_blocks

# In order of preference. The comma is last, as it also turns up in names and numbers.
_CANDIDATES = "\t;|,"
_SPELLINGS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


def find_dialect(stream: ByteSource, encoding: str, given: str | None) -> tuple[str, TableLayout]:
    text, whole = _read_sample(stream, encoding)
    if declared := _DECLARATION.match(text):
        text = "\n" + text[declared.end() :]
        given = declared[1] if given is None else given
    delimiter = _detect(text) if given is None else _SPELLINGS.get(given.lower(), given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n\0':
        raise InputError(f"{stream.label}: --delimiter {given!r} cannot be used; give one such as ';' or tab")

    records, unreadable, _ = split_records(text, 1, delimiter, last=whole)
    lines = text.split("\n")
    # A broken line above the table may be the header itself.
    top = next((place for place, cells in records if len(cells) > 1), len(lines) if not records else 0)
    for place, reason in unreadable:
        if place < top and not lines[place - 1].startswith("#"):
            raise InputError(f"{stream.label}, line {place}: {reason}")
    quoted = all(lines[place - 1].startswith('"') for place, cells in records if len(cells) > 1)
    return delimiter, find_layout(records, stream.label, "line", quoted_row_names=quoted)


def _read_sample(stream: ByteSource, encoding: str) -> tuple[str, bool]:
    """The first lines, and whether they are the whole file."""
    data = b""
    for block in read_blocks(stream, encoding, 1 << 16):
        data += block.data
        lines = data.split(b"\n", SAMPLE_ROWS)
        if len(lines) > SAMPLE_ROWS or len(data) > BLOCK_BYTES:
            return data[: len(data) - len(lines[-1])].decode(), block.last and not lines[-1]
    return data.decode(), True


def _detect(text: str) -> str:
    scores = {delimiter: score for delimiter in _CANDIDATES if (score := _score(text, delimiter))}
    if scores:
        return max(scores, key=scores.__getitem__)
    return " " if re.match(r'"[^"\n]+" "', text) else ","  # Spaces are the default of R's write.table.


def _score(text: str, delimiter: str) -> tuple[bool, int] | None:
    """How well a delimiter fits: whether it gives a header without numbers, and how many rows it gives one width."""
    if delimiter not in text:
        return None
    rows = [cells for _, cells in split_records(text, 1, delimiter, last=True).records if any(cells)]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return None
    width, count = widths.most_common(1)[0]
    start = next(i for i, cells in enumerate(rows) if len(cells) > 1 and width - len(cells) in (0, 1))
    if start and 2 * widths.total() <= len(rows) - start:
        return None
    words = re.split(f"[{_CANDIDATES}]", delimiter.join(rows[start]))
    return not any(map(NUMBER.fullmatch, words)), count
