"""How a partition's summary travels to the posterior agent: in pieces that fit a broker's limit.

A piece's key is "<topic>/<partition>/<model's key>". Its value is this header, then a slice of the stored form:

    format version (1 byte), windows closed (8), rows read (8), digest (16), index (4), pieces (4)

A record with the key "quiet" says that the feed fell silent: the version, then the last update's id.
"""

import hashlib
import struct
from dataclasses import dataclass, field, replace
from typing import Annotated

from streambma.engine.core import Summary
from streambma.engine.state import format as state_format
from streambma.errors import InputError
from streambma.features.rows import Rows
from streambma.kafka.checkpoints import CHUNK_BYTES
from streambma.kafka.compatibility import Setup

VERSION = 1
QUIET_KEY = b"quiet"
_HEADER = struct.Struct("<BQQ16sII")


def quiet_marker(update_id: str) -> bytes:
    return bytes([VERSION]) + update_id.encode()


def split_key(record_key: bytes | None, place: str) -> tuple[str, str]:
    """A piece's source, and its model's key."""
    parts = (record_key or b"").decode(errors="replace").split("/", 2)
    if len(parts) < 3:
        raise InputError(f"{place} is not a summary; nothing but the workers may write to that topic")
    return f"{parts[0]}/{parts[1]}", parts[2]


@dataclass(frozen=True)
class Handoff:
    """The summary of one key's rows in an input partition before `offset`, and the rows of its latest window."""

    setup: Annotated[Setup, "setup"]
    topic: Annotated[str, "topic"]
    partition: Annotated[int, "partition"]
    offset: Annotated[int, "offset"]
    key: Annotated[str, "key"]
    provisional: Annotated[bool, "provisional"]
    summary: Annotated[Summary, "summary"]
    rows: Annotated[Rows, "rows"]
    late: Annotated[int, "late"] = 0
    start: Annotated[int | None, "start"] = None
    stored_as = "Handoff"

    @property
    def record_key(self) -> bytes:
        return f"{self.topic}/{self.partition}/{self.key}".encode()

    @property
    def progress(self) -> tuple[int, ...]:
        """Rises with each handoff from a source, and is the same when a restart repeats one."""
        return self.summary.windows, self.summary.count + self.summary.rejected

    def pieces(self) -> list[bytes]:
        data = state_format.dump(self)
        digest, starts = hashlib.sha256(data).digest(), range(0, len(data), CHUNK_BYTES)
        return [
            _HEADER.pack(VERSION, *self.progress, digest, index, len(starts)) + data[start : start + CHUNK_BYTES]
            for index, start in enumerate(starts)
        ]


@dataclass(frozen=True)
class Unfinished:
    source: Annotated[str, "source"]
    progress: Annotated[tuple[int, ...], "progress"]
    pieces: Annotated[dict[int, bytes], "pieces"]


@dataclass(frozen=True)
class SourceProgress:
    topic: Annotated[str, "topic"]
    partition: Annotated[int, "partition"]
    offset: Annotated[int, "offset"]
    progress: Annotated[tuple[int, ...], "progress"]
    late: Annotated[int, "late"]


@dataclass(frozen=True)
class Inbox:
    """How far each source has come, and by digest the handoffs still arriving."""

    latest: Annotated[dict[str, SourceProgress], "latest"] = field(default_factory=dict)
    unfinished: Annotated[dict[str, Unfinished], "unfinished"] = field(default_factory=dict)

    def receive(self, source: str, piece: bytes, place: str) -> tuple["Inbox", Handoff | None]:
        """Take in a piece. Returns the handoff that it completes, unless that is a repeat or out of date."""
        if len(piece) < _HEADER.size or piece[0] != VERSION:
            raise InputError(f"{place} is not a summary that this release can read; run one release on all workers")
        _, windows, rows, digest, index, total = _HEADER.unpack_from(piece)
        progress, name = (windows, rows), digest.hex()
        if source in self.latest and progress <= self.latest[source].progress:
            return self, None
        pieces = (self.unfinished[name].pieces if name in self.unfinished else {}) | {index: piece[_HEADER.size :]}
        if len(pieces) < total:
            return replace(self, unfinished=self.unfinished | {name: Unfinished(source, progress, pieces)}), None
        handoff = state_format.load(b"".join(pieces[index] for index in range(total)), Handoff, place)
        unfinished = {
            name: other
            for name, other in self.unfinished.items()
            if other.source != source or other.progress > progress
        }
        reached = SourceProgress(handoff.topic, handoff.partition, handoff.offset, progress, handoff.late)
        return Inbox(self.latest | {source: reached}, unfinished), handoff
