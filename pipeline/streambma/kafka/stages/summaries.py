"""The messages of the summaries topic, by which the window stage reaches the posterior stage.

A partial aggregate travels in pieces that fit a broker's limit. A piece's key is "<topic>/<partition>/<model's key>".
Its value is this header, and then a slice of the aggregate's stored form, which Zstandard compresses if it is small:

    format version (1 byte), windows closed (8), rows read (8), digest (16), index (4), pieces (4)

A message with the key "quiet" is a `Silence`: the version, then the last update's id. Any other event is in the
stored form, under its key in `_EVENTS`.
"""

import hashlib
import logging
import struct
from collections.abc import Sequence
from dataclasses import replace

import zstandard

from streambma.codecs.base import Record
from streambma.config.pipeline import Config
from streambma.kafka.checkpoints import CHUNK_BYTES
from streambma.state import format as state_format
from streambma.stream.stages.base import Internal, Source
from streambma.stream.stages.compatibility import Setup
from streambma.stream.stages.events import Announcement, Notice, Refresh, Release, SeenIds, SeenKeys
from streambma.stream.stages.partials import Inbox, PartialAggregate, Share, Silence, Unfinished
from streambma.stream.stages.state import KeyedModel, PosteriorState

log = logging.getLogger(__name__)

VERSION = 1
_QUIET_KEY = b"quiet"
_EVENTS: dict[bytes | None, type[Internal]] = {
    b"share": Share,
    b"notice": Notice,
    b"ids": SeenIds,
    b"keys": SeenKeys,
    b"release": Release,
    b"refresh": Refresh,
    b"announcement": Announcement,
}
_KEYS = {kind: key or b"" for key, kind in _EVENTS.items()}
_HEADER = struct.Struct("<BQQ16sII")
# How many unfinished aggregates of a source are kept when another is complete, if their order is unknown.
_RIVALS = 2
# A small aggregate is mostly the names of its fields and settings, and on a quiet feed each row sends one.
_COMPRESSED_BELOW = 8192


def encode(event: Internal) -> tuple[bytes, list[bytes]]:
    """The key, and the value of each piece."""
    if isinstance(event, Silence):
        return _QUIET_KEY, [bytes([VERSION]) + event.update_id.encode()]
    data = state_format.dump(event)
    if not isinstance(event, PartialAggregate):
        return _KEYS[type(event)], [data]
    data = zstandard.compress(data) if len(data) < _COMPRESSED_BELOW else data
    digest, starts = hashlib.sha256(data).digest(), range(0, len(data), CHUNK_BYTES)
    return f"{event.source}/{event.key}".encode(), [
        _HEADER.pack(VERSION, *event.progress, digest, index, len(starts)) + data[start : start + CHUNK_BYTES]
        for index, start in enumerate(starts)
    ]


class _Foreign(Exception):
    """A record that no worker of this pipeline has written."""


def _loaded(data: bytes, place: str) -> PartialAggregate:
    try:
        data = zstandard.decompress(data) if data.startswith(zstandard.FRAME_HEADER) else data
    except zstandard.ZstdError as error:
        raise _Foreign(f"{place} is not a summary") from error
    return state_format.load(data, PartialAggregate, place)


class SummaryReader:
    """A foreign record is logged and passed over. It would otherwise stop every worker that comes to it, for good."""

    def __init__(self, config: Config, setup: Setup) -> None:
        self._setup, self._timed, self._inputs = setup, bool(config.window.close_after), config.kafka.topics
        if config.count:
            self._inputs = (config.counts_source,)

    def read(
        self, state: PosteriorState, source: Source, records: Sequence[Record]
    ) -> tuple[PosteriorState, list[Internal]]:
        """The events that these records complete. The state keeps the pieces of any that they only begin."""
        events: list[Internal] = []
        foreign: list[str] = []
        for record in records:
            place, value = f"{source.topic}, offset {record.offset},", record.value or b""
            try:
                if record.key == _QUIET_KEY:
                    events.append(Silence(value[1:].decode(errors="replace")))
                elif record.key in _EVENTS:
                    events.append(state_format.load(value, _EVENTS[record.key], place))
                else:
                    state, partial = self._with_piece(state, record.key or b"", value, place)
                    if partial:
                        events.append(self._own(partial, place))
            except (_Foreign, state_format.Unreadable) as error:
                foreign.append(str(error))
        if foreign:
            log.warning("passing over %d record(s) that are not this pipeline's: %s", len(foreign), foreign[0])
        return state, events

    def _own(self, partial: PartialAggregate, place: str) -> PartialAggregate:
        if conflict := self._setup.conflict(partial.setup):
            raise _Foreign(f"{place} is a summary of another model: {conflict}")
        return partial

    def _with_piece(
        self, state: PosteriorState, record_key: bytes, piece: bytes, place: str
    ) -> tuple[PosteriorState, PartialAggregate | None]:
        parts = record_key.decode(errors="replace").split("/", 2)
        if len(parts) < 3 or parts[0] not in self._inputs or len(piece) < _HEADER.size or piece[0] != VERSION:
            raise _Foreign(f"{place} is not a summary of {' or '.join(self._inputs)}")
        sender, key = f"{parts[0]}/{parts[1]}", parts[2]
        model = state.models.get(key) or KeyedModel()
        unfinished, partial = self._assembled(model.inbox, sender, piece, place)
        if unfinished != model.inbox.unfinished:
            state = state.holding(key, replace(model, inbox=replace(model.inbox, unfinished=unfinished)))
        return state, partial

    def _assembled(
        self, inbox: Inbox, sender: str, piece: bytes, place: str
    ) -> tuple[dict[str, Unfinished], PartialAggregate | None]:
        _, windows, rows, digest, index, total = _HEADER.unpack_from(piece)
        if index >= total:
            raise _Foreign(f"{place} is not a summary")
        progress, name, unfinished = (windows, rows), digest.hex(), inbox.unfinished
        if not self._timed and windows < inbox.progress_of(sender)[0]:
            return unfinished, None
        pieces = (unfinished[name].pieces if name in unfinished else {}) | {index: piece[_HEADER.size :]}
        if len(pieces) < total:
            return unfinished | {name: Unfinished(sender, progress, pieces)}, None
        partial = _loaded(b"".join(own for _, own in sorted(pieces.items())), place)
        # A frozen worker's aggregate may have come between the pieces of its successor's, which must not be dropped.
        rivals = [other for other, own in unfinished.items() if own.source == sender and other != name]
        kept = (
            rivals[-_RIVALS:] if self._timed else [other for other in rivals if unfinished[other].progress > progress]
        )
        return {other: own for other, own in unfinished.items() if own.source != sender or other in kept}, partial
