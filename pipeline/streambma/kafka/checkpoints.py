"""Checkpoints of any size in one partition of a changelog-backed table.

A checkpoint is a manifest that lists chunks, under these keys:

    <partition>/<writer>/chunk/<SHA-256 of the value, 32 hex digits>
    <partition>/<writer>/manifest/<input position>

A writer is one spell of ownership, and reuses only its own chunks. A frozen worker that wakes up
can therefore add stale records, but cannot overwrite or delete any that a later owner relies on.
"""

import hashlib
import json
import uuid
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence

from streambma.errors import BrokerError, InputError

VERSION = 1
# Under a broker's default limit of 1 MB, with room for the record's key and framing.
CHUNK_BYTES = 900_000
# Smaller parts are packed together; a larger one stands alone, so that it is written only when it changes.
_OWN_CHUNK_BYTES = 32_768

# Writes the records, None as a tombstone, and returns once the broker has stored them all.
Write = Callable[[Mapping[str, bytes | None]], Awaitable[None]]


class Checkpoints:
    def __init__(self, table: Mapping[str, bytes], partition: int, write: Write, place: str) -> None:
        """`table` is what the changelog held when this owner took over."""
        self._prefix = f"{partition}/{uuid.uuid4().hex[:12]}/"
        self._write = write
        self._place = place
        self._found = {key: value for key, value in table.items() if key.startswith(f"{partition}/") and value}
        self._stored = set(self._found)

    def load(self) -> tuple[int, bytes] | None:
        """The input position and state of the furthest checkpoint that was written whole."""
        found, self._found = self._found, {}
        manifests = [self._read_manifest(value) for key, value in found.items() if "/manifest/" in key]
        for position, keys in sorted(manifests, reverse=True):
            if all(key in found for key in keys):
                return position, b"".join(found[key] for key in keys)
        if manifests:
            raise BrokerError(f"no checkpoint in {self._place} is whole; its cleanup.policy must be compact alone")
        return None

    async def save(self, position: int, parts: Sequence[bytes]) -> None:
        chunks = [(f"{self._prefix}chunk/{hashlib.sha256(chunk).hexdigest()[:32]}", chunk) for chunk in _chunks(parts)]
        keys = [key for key, _ in chunks]
        manifest = f"{self._prefix}manifest/{position}"
        # 1. The chunks. Until a manifest lists them, they are never read.
        await self._write({key: chunk for key, chunk in chunks if key not in self._stored})
        # 2. The manifest. Its arrival is the commit.
        await self._write({manifest: bytes([VERSION]) + json.dumps({"position": position, "chunks": keys}).encode()})
        # 3. Tombstones for all that came before. Any that a crash leaves out, the next owner writes.
        live = {manifest, *keys}
        await self._write(dict.fromkeys(sorted(self._stored - live, reverse=True)))
        self._stored = live

    def _read_manifest(self, value: bytes) -> tuple[int, list[str]]:
        if value[0] != VERSION:
            raise InputError(f"{self._place} has format version {value[0]}, and this release reads {VERSION}; upgrade")
        manifest = json.loads(value[1:])
        return manifest["position"], manifest["chunks"]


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
