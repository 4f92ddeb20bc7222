"""Delimited text split record by record: slow, but it knows each record's line and survives bad ones."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

_UNCLOSED = 'a quote is opened and not closed; close it, or write a quote inside a cell as ""'


class Split(NamedTuple):
    records: list[tuple[int, list[str]]]
    unreadable: list[tuple[int, str]]
    rest: str
    """The lines of a record whose quote may yet be closed by the text that follows."""


def split_records(text: str, first_line: int, delimiter: str, *, last: bool) -> Split:
    """Split whole lines. After a line that leaves a quote open, reading goes on with the next line."""
    lines = text.split("\n")[:-1]
    records: list[tuple[int, list[str]]] = []
    unreadable: list[tuple[int, str]] = []
    start = 0
    while start < len(lines):
        line, place, span = lines[start], first_line + start, 1
        cells: list[str] | None
        if '"' in line or delimiter == " ":
            cells, span = _read_quoted(lines, start, delimiter)
        else:
            cells = line.split(delimiter)
        if start + span > len(lines):
            if not last:
                return Split(records, unreadable, "\n".join(lines[start:]) + "\n")
            cells = None
        if cells is None or (span > 1 and _swallows_rows(lines[start : start + span], cells, delimiter)):
            unreadable.append((place, _UNCLOSED))
            span = 1
        elif "\0" not in line:
            records.append((place, cells))
        elif any("\0" in cell.rstrip("\0") for cell in cells):
            unreadable.append((place, "a cell has NUL bytes inside it; export the file again"))
        else:  # Fixed-width exports pad their cells with NULs.
            records.append((place, [cell.rstrip("\0") for cell in cells]))
        start += span
    return Split(records, unreadable, "")


def _read_quoted(lines: list[str], start: int, delimiter: str) -> tuple[list[str] | None, int]:
    """The cells of the record that begins at line `start`, and its number of lines.

    If a quote is still open at the end of the text, that number is one more than the lines that are left.
    """

    def feed() -> Iterator[str]:
        for index in range(start, len(lines)):
            yield lines[index] + "\n"
        yield "\n"

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:  # The module's limit on a cell's size bounds the search for a closing quote.
        return None, 1


def _swallows_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Whether a record of several lines is really a stray quote that ran on until some later quote."""
    mark = re.escape(delimiter)
    cell = rf'(?: *"(?:[^"]++|"")*+" *|(?! *")[^{mark}\n]*+)'
    if not re.fullmatch(rf"{cell}(?:{mark}{cell})*", "\n".join(lines)):
        return True
    # Two stray quotes in one column are well-formed. They show in that each line is a full row.
    marks, rows = len(cells) - 1, sum(bool(line.strip(delimiter + '" ')) for line in lines)
    return marks * (rows - 1) > 2 and all(line.count(delimiter) == marks for line in lines if line)
