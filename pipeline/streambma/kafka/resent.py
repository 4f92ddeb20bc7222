"""The header that marks a message as a copy from `redrive`.

format version (1 byte), repaired (1), the original's offset (8), row or −1 (8) and timestamp or −1 (8),
and then the `state_prefix` of the pipeline that rejected it
"""

import struct
from collections.abc import Sequence

from streambma.codecs.base import Record
from streambma.stream.batch import Resent

HEADER = "streambma.redrive"
_VERSION = 1
_LAYOUT = struct.Struct("<B?qqq")


def header(copy: Resent) -> tuple[str, bytes]:
    row = -1 if copy.row is None else copy.row
    return HEADER, _LAYOUT.pack(_VERSION, copy.repaired, copy.offset, row, copy.timestamp) + copy.rejected_by.encode()


def copies(records: Sequence[Record]) -> dict[int, Resent]:
    """By offset, what the copies among these records say of their originals."""
    found = {}
    for record in (record for record in records if record.headers):
        for name, value in record.headers:
            if name == HEADER and value and len(value) >= _LAYOUT.size and value[0] == _VERSION:
                _, repaired, offset, row, timestamp = _LAYOUT.unpack_from(value)
                prefix = value[_LAYOUT.size :].decode(errors="replace")
                # A mirror of the topic may have other offsets, and then the message is an ordinary one.
                if 0 <= offset < record.offset and row < 1 << 23:
                    found[record.offset] = Resent(offset, None if row < 0 else row, timestamp, repaired, prefix)
    return found
