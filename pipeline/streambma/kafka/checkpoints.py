"""Checkpoints of any size in one partition of a changelog-backed table.

A state is a set of named sections, and each section is a list of chunks. Pages, which are chunks
too, list the sections; a manifest lists the pages. A checkpoint writes only the chunks that are new.

    <partition>/<writer>/chunk/<digest>         bytes; a page is JSON: {section: [digest, ...]}
    <partition>/<writer>/manifest/<position>    a version byte, then JSON: {"position", "pages": [digest, ...]}

A section that has changed little is stored as a patch to its last version. Its list is then ["+<digest>"], and that
chunk holds the last version's list as a line of JSON, followed by the patch.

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
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

from streambma.errors import BrokerError, InputError
from streambma.kafka import patches
from streambma.kafka.clients import Publisher

VERSION = 2
# A value that begins with text has no version.
_FIRST_PRINTABLE = 32
# Under a broker's default limit of 1 MB, with room for the record's key and framing.
CHUNK_BYTES = 900_000
# Smaller parts are packed together; a larger one stands alone, so that it is written only when it changes.
_OWN_CHUNK_BYTES = 32_768
_SECTIONS_A_PAGE = 64
# Loading applies a section's patches one by one, so after this many it is written whole again.
_MOST_PATCHES = 64
# To make patches, a writer keeps this many bytes of the sections that it wrote last.
_RECENT_BYTES = 32 << 20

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
        # A chunk is missing if a later checkpoint has deleted it, or if this one's writer was out of date.
        with suppress(KeyError):
            sections = {name: own for page in pages for name, own in json.loads(_joined(table, writer, [page])).items()}
            return position, {name: _joined(table, writer, digests) for name, digests in sections.items()}
    if manifests:
        raise BrokerError(f"no checkpoint in {place} is whole; its cleanup.policy must be compact alone")
    return None


def _joined(table: Mapping[str, bytes], writer: str, digests: Sequence[str]) -> bytes:
    """What a list of chunks holds. Raises KeyError if one is missing."""
    chunks = [table[f"{writer}chunk/{digest.removeprefix('+')}"] for digest in digests]
    if not all(chunks):
        raise KeyError(digests)
    if digests and digests[0].startswith("+"):
        earlier, _, patch = chunks[0].partition(b"\n")
        return patches.apply(_joined(table, writer, json.loads(earlier)), patch)
    return b"".join(chunks)


class _Saved(NamedTuple):
    """A section's value, its list in the page, and the keys of all the chunks that it rests on."""

    value: object
    digests: list[str]
    keys: frozenset[str]
    # How many patches it has had since it was written whole, and their total size.
    patches: int = 0
    patch_bytes: int = 0


class Writer:
    def __init__(self, table: Mapping[str, bytes], partition: int, write: Write, dump: Dump) -> None:
        """`table` is what the changelog held when this owner took over."""
        self._prefix = f"{partition}/{uuid.uuid4().hex[:12]}/"
        self._write = write
        self._dump = dump
        self._inherited = {key for key, value in table.items() if key.startswith(f"{partition}/") and value}
        self._stored: set[str] = set()
        self._sections: dict[str, _Saved] = {}
        self._recent: dict[str, bytes] = {}
        # The CPU seconds that the last checkpoint took to serialise.
        self.cost = 0.0

    async def save(self, position: int, sections: Mapping[str, object], *, confirmed: bool) -> None:
        """Sections are immutable: one that is the same object as last time is not even serialised.

        Other writers' records are deleted only once the group has `confirmed` this owner. Until
        then it may be a frozen worker, and they its successor's.
        """
        chunks, started = dict[str, bytes](), time.thread_time()
        saved, index = {}, defaultdict[int, dict[str, list[str]]](dict)
        page_count = 1 << (len(sections) // _SECTIONS_A_PAGE).bit_length()
        for name, value in sections.items():
            known = self._sections.get(name)
            saved[name] = known if known and known.value is value else self._serialised(name, value, chunks)
            index[zlib.crc32(name.encode()) % page_count][name] = saved[name].digests
        pages, page_chunks = self._keyed(json.dumps(page).encode() for page in index.values())
        chunks |= page_chunks
        # If this save is cut short, no later one may patch a version that was never stored.
        recent, self._recent = _last_within(self._recent, _RECENT_BYTES), {}
        manifest, self.cost = f"{self._prefix}manifest/{position}", time.thread_time() - started
        # 1. The chunks. Until a manifest lists them, they are never read.
        await self._write({key: chunk for key, chunk in chunks.items() if key not in self._stored})
        # 2. The manifest. Its arrival is the commit.
        await self._write({manifest: bytes([VERSION]) + json.dumps({"position": position, "pages": pages}).encode()})
        # 3. Tombstones for all that came before. Any that a crash leaves out, the next owner writes.
        live = {manifest, *chunks}.union(*(own.keys for own in saved.values()))
        dead = (self._stored - live) | (self._inherited if confirmed else set())
        await self._write(dict.fromkeys(sorted(dead, reverse=True)))
        self._stored, self._sections, self._inherited, self._recent = live, saved, self._inherited - dead, recent

    def _serialised(self, name: str, value: object, chunks: dict[str, bytes]) -> _Saved:
        """Add a changed section's chunks to `chunks`: the whole of it, or a patch if that is much smaller."""
        parts, known = self._dump(name, value), self._sections.get(name)
        digests, own = self._keyed(_chunks(parts))
        saved, size = _Saved(value, digests, frozenset(own)), sum(map(len, own.values()))
        old, new = self._remember(name, parts)
        if known and old and new and known.patches < _MOST_PATCHES:
            patch = json.dumps(known.digests).encode() + b"\n" + patches.make(old, new)
            unwritten = sum(len(chunk) for key, chunk in own.items() if key not in self._stored)
            # Patches may add up to the section's size. A tiny one may go beyond, or a quiet feed would pay for a burst.
            affordable = known.patch_bytes + len(patch) < size or len(patch) < size // _MOST_PATCHES
            if affordable and len(patch) < min(unwritten // 2, CHUNK_BYTES):
                (digest,), own = self._keyed([patch])
                totals = known.patches + 1, known.patch_bytes + len(patch)
                saved = _Saved(value, [f"+{digest}"], known.keys.union(own), *totals)
        chunks |= own
        return saved

    def _remember(self, name: str, parts: Sequence[bytes]) -> tuple[bytes | None, bytes | None]:
        """The section's last stored form and its new one. Either is None if there is no room to keep it."""
        old = self._recent.pop(name, None)
        if sum(map(len, parts)) > _RECENT_BYTES // 2:
            return old, None
        self._recent[name] = new = b"".join(parts)
        return old, new

    def _keyed(self, chunks: Iterable[bytes]) -> tuple[list[str], dict[str, bytes]]:
        """The chunks' digests in order, and the chunks by their keys."""
        pairs = [(hashlib.sha256(chunk).hexdigest()[:32], chunk) for chunk in chunks]
        return [digest for digest, _ in pairs], {f"{self._prefix}chunk/{digest}": chunk for digest, chunk in pairs}


def _last_within(values: dict[str, bytes], limit: int) -> dict[str, bytes]:
    totals = accumulate(map(len, reversed(values.values())))
    return dict(list(values.items())[sum(total > limit for total in totals) :])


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
