"""Confluent's framing: a header before each message names its schema in the registry, by an id or a GUID."""

from collections.abc import Sequence
from typing import NamedTuple

from streambma.codecs.base import Record

# The first byte of a message, and the size of the whole header that begins with it.
BY_ID, BY_GUID = b"\x00", b"\x01"
HEADER_BYTES = {BY_ID: 5, BY_GUID: 17}
_RECORD_HEADER = "__value_schema_id"


class Source(NamedTuple):
    """A schema's text, and the name by which others refer to it."""

    name: str
    text: str


def with_headers(records: Sequence[Record]) -> list[bytes | None]:
    """Each record's value. If its producer put the schema's id in a Kafka record header, that is put in front."""
    return [_with_header(record) if record.headers else record.value for record in records]


def _with_header(record: Record) -> bytes | None:
    header = dict(record.headers).get(_RECORD_HEADER)
    return header + record.value if header and record.value is not None else record.value


def header_of(message: bytes) -> bytes:
    """The framing's header: the first byte, and the schema's id or GUID. Raises ValueError if there is none."""
    size = HEADER_BYTES.get(message[:1])
    if size is None or len(message) < size:
        raise ValueError("the message lacks the confluent framing's header; check kafka.framing")
    return message[:size]
