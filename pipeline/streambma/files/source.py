"""What the reader of every file format offers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streambma.files.columns import Header
from streambma.settings import FileSpec


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file's form. Whatever is None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    file_format: str | None = None
    value_labels: bool | None = None
    """False reads the codes of a SAS, Stata or SPSS file in place of their labels."""

    def over(self, settings: FileSpec) -> "ReadOptions":
        """These options, with each one that is None taken from a config's [files] table."""
        return replace(self, **{name: value for name, value in settings if getattr(self, name) is None})


@dataclass(frozen=True)
class Chunk:
    """Consecutive records of a file. There may be no rows when `unreadable` has entries."""

    columns: Mapping[str, pa.Array | list[object]]
    """Of equal length. A column is a list only where its values have no one Arrow type."""
    places: NDArray[np.int64]
    """Each row's line or row number, from 1, as the user's editor shows it."""
    unreadable: list[tuple[int, str]]
    """The place of each record that could not be split into columns, and the reason."""
    progress: float | None
    """The share of the file read so far, where known."""
    origin: str = ""
    """The file that the rows come from, and what its places count, such as "crashes.csv, line"."""

    def where(self, place: int) -> str:
        """A place as messages name it. In a folder, that includes which file it is in."""
        return f"{self.origin} {place}"


class Source(Protocol):
    """An opened file or folder. It holds no handle between reads, so it needs no closing.

    `label` is its name in messages, and `unit` is what places count: "line", "row" or "record". A file with no rows
    may have no `names` either.
    """

    label: str
    unit: str
    names: tuple[str, ...]
    header: Header

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[Chunk]:
        """Read the named columns, or all, from the start of the file."""
        ...
