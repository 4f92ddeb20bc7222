"""How a partition's summary travels to the posterior agent: in pieces that fit a broker's limit.

A piece's key is "<topic>/<partition>/<model's key>". Its value is this header, then a slice of the stored form:

    format version (1 byte), windows closed (8), rows read (8), digest (16), index (4), pieces (4)

A record with the key "quiet" says that the feed fell silent: the version, then the last update's id. One with
the key "share" holds a `Share` in the stored form. Both go to the first partition, whose owner watches the whole feed.
"""

import hashlib
import math
import struct
import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from streambma.arrays import Ints
from streambma.data.rows import Rows
from streambma.errors import InputError
from streambma.kafka.compatibility import Setup
from streambma.kafka.runtime.checkpoints import CHUNK_BYTES
from streambma.results import rows_read
from streambma.state import format as state_format
from streambma.stream.strays import Strays
from streambma.summaries.core import Summary

VERSION = 1
QUIET_KEY, SHARE_KEY = b"quiet", b"share"
_HEADER = struct.Struct("<BQQ16sII")
_MOST_CLOSINGS, _RIVALS = 32, 2
_AS_HANDED_OFF = ("topic", "partition", "offset", "progress", "late", "repeats", "signs", "strays", "sent")


def quiet_marker(update_id: str) -> bytes:
    return bytes([VERSION]) + update_id.encode()


def owner_of(key: str, partitions: int) -> int:
    """The partition of the summaries topic that has this key's summaries: the first, for rows with no key."""
    return zlib.crc32(key.encode()) % partitions


def split_key(record_key: bytes | None, place: str) -> tuple[str, str]:
    """A piece's source, and its model's key."""
    parts = (record_key or b"").decode(errors="replace").split("/", 2)
    if len(parts) < 3:
        raise InputError(f"{place} is not a summary; nothing but the workers may write to that topic")
    return f"{parts[0]}/{parts[1]}", parts[2]


@dataclass(frozen=True)
class Share:
    """The rows of the keys that another partition of the summaries topic has, after so many `updates` of theirs."""

    partition: int
    updates: int
    used: int
    rejected: int
    provisional: bool
    update_id: str
    stored_as = "Share"


@dataclass(frozen=True)
class Handoff:
    """The summary of one key's rows in an input partition before `offset`, and the rows of its latest window.

    `sent` is the timestamp of the last row's message. `serials` number the rows, if one owner learns from windows
    that a timer may close. Only the rows that belong to no key come with `strays`. A `brief` one has a summary that
    only counts, and leaves its reader to add the rows to the last one.
    """

    setup: Setup
    topic: str
    partition: int
    offset: int
    key: str
    provisional: bool
    summary: Summary
    rows: Rows
    late: int = 0
    start: int | None = None
    repeats: int = 0
    signs: tuple[str, ...] = ()
    strays: Strays = field(default_factory=Strays)
    sent: int | None = None
    serials: Ints | None = None
    brief: bool = False
    stored_as = "Handoff"

    @property
    def record_key(self) -> bytes:
        return f"{self.topic}/{self.partition}/{self.key}".encode()

    @property
    def progress(self) -> tuple[int, ...]:
        """Rises with each handoff from a source, and is the same when a restart repeats one."""
        summary = self.summary
        counts = summary.count, summary.rejected, self.repeats, summary.corrections, summary.withdrawals
        return summary.windows, rows_read(*counts)

    def pieces(self) -> list[bytes]:
        data = state_format.dump(self)
        digest, starts = hashlib.sha256(data).digest(), range(0, len(data), CHUNK_BYTES)
        return [
            _HEADER.pack(VERSION, *self.progress, digest, index, len(starts)) + data[start : start + CHUNK_BYTES]
            for index, start in enumerate(starts)
        ]


@dataclass(frozen=True)
class Unfinished:
    source: str
    progress: tuple[int, ...]
    pieces: dict[int, bytes]


@dataclass(frozen=True)
class Taken:
    """The serial numbers of a source's rows that the one owner has learned from: all `below`, and these `others`."""

    below: int = 0
    others: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    def lacks(self, serials: Ints) -> Ints:
        """The places of those that are not among them."""
        return np.flatnonzero((serials >= self.below) & ~np.isin(serials, self.others))

    def including(self, serials: Ints) -> "Taken":
        others = np.union1d(self.others, serials[serials >= self.below])
        run = int((others == self.below + np.arange(len(others))).sum())
        return Taken(self.below + run, others[run:])


@dataclass(frozen=True)
class SourceProgress:
    """A source's last handoff. `closings` are the `sent` times of some of its latest windows, oldest first, and all
    the rows that still count came after its `horizon`."""

    topic: str
    partition: int
    offset: int
    progress: tuple[int, ...]
    late: int
    repeats: int = 0
    signs: tuple[str, ...] = ()
    strays: Strays = field(default_factory=Strays)
    sent: int | None = None
    closings: tuple[int, ...] = ()
    horizon: int | None = None
    taken: Taken = field(default_factory=Taken)

    def after(self, handoff: Handoff, memory: int) -> "SourceProgress":
        """`memory` is the number of windows that count, or 0."""
        closings, horizon, taken = self.closings, self.horizon, self.taken
        stride = math.ceil(memory / _MOST_CLOSINGS)
        if memory and not handoff.provisional and handoff.sent is not None and handoff.summary.windows % stride == 0:
            count = math.ceil(memory / stride) + 1
            closings = (*closings, handoff.sent)[-count:]
            horizon = closings[0] if len(closings) == count else None
        if handoff.serials is not None and not handoff.provisional:
            taken = taken.including(handoff.serials)
        told = {name: getattr(handoff, name) for name in _AS_HANDED_OFF}
        return SourceProgress(**told, closings=closings, horizon=horizon, taken=taken)


_NOTHING_YET = SourceProgress("", 0, -1, (-1, -1), 0)


@dataclass(frozen=True)
class Inbox:
    """How far each source has come, and by digest the handoffs still arriving."""

    latest: dict[str, SourceProgress] = field(default_factory=dict)
    unfinished: dict[str, Unfinished] = field(default_factory=dict)

    def receive(
        self, source: str, piece: bytes, place: str, *, timed: bool = False, memory: int = 0
    ) -> tuple["Inbox", Handoff | None]:
        """Take in a piece. Returns the handoff that it completes, unless that is a repeat or out of date.

        If windows are `timed`, two owners of a partition may cut the same rows differently.
        """
        if len(piece) < _HEADER.size or piece[0] != VERSION:
            raise InputError(f"{place} is not a summary that this release can read; run one release on all workers")
        _, windows, rows, digest, index, total = _HEADER.unpack_from(piece)
        progress, name, known = (windows, rows), digest.hex(), self.latest.get(source, _NOTHING_YET)
        if not timed and progress <= known.progress:
            return self, None
        pieces = (self.unfinished[name].pieces if name in self.unfinished else {}) | {index: piece[_HEADER.size :]}
        if len(pieces) < total:
            return replace(self, unfinished=self.unfinished | {name: Unfinished(source, progress, pieces)}), None
        handoff = state_format.load(b"".join(pieces[index] for index in range(total)), Handoff, place)
        # A frozen owner's handoff may have come between the pieces of its successor's.
        rivals = [other for other, own in self.unfinished.items() if own.source == source and other != name]
        spared = (
            rivals[-_RIVALS:] if timed else [other for other in rivals if self.unfinished[other].progress > progress]
        )
        unfinished = {other: own for other, own in self.unfinished.items() if own.source != source or other in spared}
        news = _news(handoff, known) if timed else handoff
        return Inbox(self.latest | {source: known.after(news, memory)} if news else self.latest, unfinished), news


def _news(handoff: Handoff, known: SourceProgress) -> Handoff | None:
    """Whatever the cuts, a summary of more of the input is newer, and a row that was learned from is not new."""
    (windows, rows), (known_windows, known_rows) = handoff.progress, known.progress
    newer = handoff.offset > known.offset and handoff.progress != known.progress
    newer |= handoff.offset == known.offset and (windows > known_windows or rows > known_rows)
    if handoff.serials is None:
        return handoff if newer else None
    unseen = known.taken.lacks(handoff.serials)
    if newer or (len(unseen) and not handoff.provisional):
        return replace(handoff, rows=handoff.rows[unseen], serials=handoff.serials[unseen])
    return None
