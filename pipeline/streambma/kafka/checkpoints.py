"""Checkpoints of any size in one partition of a changelog-backed table.

A state is a set of named sections, and each section is a list of chunks. Pages, which are chunks
too, list the sections; a manifest lists the pages. A checkpoint writes only the chunks that are new.

    <partition>/<writer>/chunk/<digest>         bytes; a page is JSON: {section: [digest, ...]}
    <partition>/<writer>/manifest/<position>    a version byte, then JSON: {"position", "pages": [digest, ...]}

A digest is the first 32 hex digits of the value's SHA-256. A writer is one spell of ownership, and
reuses only its own chunks. A frozen worker that wakes up can therefore add stale records, but
cannot overwrite or delete any that a later owner relies on.
"""

import asyncio
import hashlib
import json
import re
import time
import uuid
import zlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import suppress

from streambma.errors import BrokerError, InputError
from streambma.kafka.clients import Publisher

VERSION = 1
# A value that begins with text has no version.
_FIRST_PRINTABLE = 32
# Under a broker's default limit of 1 MB, with room for the record's key and framing.
CHUNK_BYTES = 900_000
# Smaller parts are packed together; a larger one stands alone, so that it is written only when it changes.
_OWN_CHUNK_BYTES = 32_768
_SECTIONS_A_PAGE = 64

# Writes the records, None as a tombstone, and returns once the broker has stored them all.
Write = Callable[[Mapping[str, bytes | None]], Awaitable[None]]
# A section's stored form, from its name and value.
Dump = Callable[[str, object], Sequence[bytes]]


def publishing(publisher: Publisher, changelog: str, partition: int) -> Write:
    return lambda records: asyncio.to_thread(publisher.store, changelog, partition, records)


def load(table: Mapping[str, bytes], partition: int, place: str) -> tuple[int, dict[str, bytes]] | None:
    """The input position and sections of the furthest checkpoint that was written whole."""
    manifests = []
    for key, value in table.items():
        if value and (named := re.fullmatch(rf"({partition}/\w+/)manifest/(\d+)", key)):
            if VERSION < value[0] < _FIRST_PRINTABLE:
                raise InputError(f"{place} has format version {value[0]}, and this release reads {VERSION}; upgrade")
            # A record that is no manifest was not written by a worker, and must not keep one from starting.
            with suppress(ValueError, KeyError, TypeError):
                manifests.append((int(named[2]), named[1], [*map(str, json.loads(value[1:])["pages"])]))
    for position, writer, pages in sorted(manifests, reverse=True):

        def chunk(digest: str, writer: str = writer) -> bytes:
            return table.get(f"{writer}chunk/{digest}") or b""

        if all(map(chunk, pages)):
            sections = {name: digests for page in pages for name, digests in json.loads(chunk(page)).items()}
            if all(chunk(digest) for digests in sections.values() for digest in digests):
                return position, {name: b"".join(map(chunk, digests)) for name, digests in sections.items()}
    if manifests:
        raise BrokerError(f"no checkpoint in {place} is whole; its cleanup.policy must be compact alone")
    return None


class Writer:
    def __init__(self, table: Mapping[str, bytes], partition: int, write: Write, dump: Dump) -> None:
        """`table` is what the changelog held when this owner took over."""
        self._prefix = f"{partition}/{uuid.uuid4().hex[:12]}/"
        self._write = write
        self._dump = dump
        self._inherited = {key for key, value in table.items() if key.startswith(f"{partition}/") and value}
        self._stored: set[str] = set()
        self._sections: dict[str, tuple[object, list[str]]] = {}
        # The CPU seconds that the last checkpoint took to serialise.
        self.cost = 0.0

    async def save(self, position: int, sections: Mapping[str, object], *, confirmed: bool) -> None:
        """Sections are immutable: one that is the same object as last time is not even serialised.

        Other writers' records are deleted only once the group has `confirmed` this owner. Until
        then it may be a frozen worker, and they its successor's.
        """
        chunks, started = dict[str, bytes](), time.thread_time()

        def add(chunk: bytes) -> str:
            digest = hashlib.sha256(chunk).hexdigest()[:32]
            chunks[f"{self._prefix}chunk/{digest}"] = chunk
            return digest

        saved, index = {}, defaultdict[int, dict[str, list[str]]](dict)
        page_count = 1 << (len(sections) // _SECTIONS_A_PAGE).bit_length()
        for name, value in sections.items():
            known = self._sections.get(name)
            saved[name] = (
                known if known and known[0] is value else (value, [*map(add, _chunks(self._dump(name, value)))])
            )
            index[zlib.crc32(name.encode()) % page_count][name] = saved[name][1]
        pages = [add(json.dumps(page).encode()) for page in index.values()]
        manifest, self.cost = f"{self._prefix}manifest/{position}", time.thread_time() - started
        # 1. The chunks. Until a manifest lists them, they are never read.
        await self._write({key: chunk for key, chunk in chunks.items() if key not in self._stored})
        # 2. The manifest. Its arrival is the commit.
        await self._write({manifest: bytes([VERSION]) + json.dumps({"position": position, "pages": pages}).encode()})
        # 3. Tombstones for all that came before. Any that a crash leaves out, the next owner writes.
        live = {
            manifest,
            *chunks,
            *(f"{self._prefix}chunk/{each}" for _, digests in saved.values() for each in digests),
        }
        dead = (self._stored - live) | (self._inherited if confirmed else set())
        await self._write(dict.fromkeys(sorted(dead, reverse=True)))
        self._stored, self._sections, self._inherited = live, saved, self._inherited - dead


def _chunks(parts: Sequence[bytes]) -> Iterator[bytes]:
    pieces: list[list[bytes]] = [[]]
    for part in parts:
        if len(part) < _OWN_CHUNK_BYTES:
            pieces[-1].append(part)
        else:
            pieces += [[part], []]
    for piece in map(b"".join, pieces):
        for start in range(0, len(piece), CHUNK_BYTES):
            yield piece[start : start + CHUNK_BYTES]
