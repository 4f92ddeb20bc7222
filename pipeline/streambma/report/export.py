"""CSV that a spreadsheet opens without running any of it."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import TextIO

from streambma.report.coefficients import tidy
from streambma.report.tables import Record

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"\s*[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?\s*")


def write_csv(file: TextIO, rows: Iterable[Sequence[object]]) -> None:
    """Text that would start a formula gets a leading apostrophe. Numbers are left as they are."""
    # With CRLF as the terminator, csv quotes a cell that holds either character.
    writer = csv.writer(_LineFeeds(file), lineterminator="\r\n")
    writer.writerows([_inert(cell) for cell in row] for row in rows)


def coefficients_csv(updates: Iterable[Record]) -> bytes:
    """With a byte-order mark, without which Excel misreads accents."""
    text = io.StringIO()
    for at, update in enumerate(updates):
        write_csv(text, islice(tidy(update), min(at, 1), None))
    return text.getvalue().encode("utf-8-sig", errors="backslashreplace")


class _LineFeeds:
    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, row: str) -> None:
        self._file.write(row.removesuffix("\r\n") + "\n")


def _inert(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
