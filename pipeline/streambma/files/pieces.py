"""Files in pieces that different processes can read: row groups, stretches of lines, and the files of a folder."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

from streambma.files.source import Source


@dataclass
class Seam:
    """What the reader of a text file knows at the end of a line, and needs in order to read on.

    That is how many `lines` it has read, the start of an `open_record` whose quote is not closed yet, and the decimal
    mark that it has settled for each column.
    """

    lines: int = 0
    open_record: bytes = b""
    marks: dict[str, str] = field(default_factory=dict)


@dataclass
class Stretch:
    """The whole lines from byte `start` to byte `stop` of a text file, which is None at its end.

    `seam` begins as a guess, since the earlier lines have not been read. Reading moves it on to `stop`.
    """

    start: int
    stop: int | None
    seam: Seam

    @property
    def is_whole(self) -> bool:
        return not self.start and self.stop is None

    def was_read_rightly(self, before: Seam, after: Seam) -> bool:
        """Whether a reader that began with the guess, and ended with `after`, read what one from `before` would."""
        return (
            not before.open_record and before.lines >= self.seam.lines and after.marks.items() <= before.marks.items()
        )


class Piece(NamedTuple):
    """`source` gives the piece's rows, under the whole table's names. `size` is in the units of `Divisible.size`."""

    source: Source
    size: int
    stretch: Stretch | None = None


@runtime_checkable
class Divisible(Source, Protocol):
    @property
    def size(self) -> int:
        """A measure of the work of reading it, in bytes."""

    def split(self, size: int) -> Iterator[Piece]:
        """Pieces of about this size where the format allows, in the order of their rows. Each can be pickled."""
