"""Confluent's framing: a message names its schema in the registry, by an id or a GUID."""

from collections.abc import Sequence
from typing import NamedTuple

from streambma.codecs.base import Record

# The first byte, and the size of the head that it begins.
BY_ID, BY_GUID = b"\x00", b"\x01"
HEAD_BYTES = {BY_ID: 5, BY_GUID: 17}
_RECORD_HEADER = "__value_schema_id"


class Source(NamedTuple):
    """A schema's text, and the name by which others refer to it."""

    name: str
    text: str


def with_heads(records: Sequence[Record]) -> list[bytes | None]:
    """A producer may put the head in a header of the record. This moves it to the front of the message."""
    return [_with_head(record) if record.headers else record.value for record in records]


def _with_head(record: Record) -> bytes | None:
    head = dict(record.headers).get(_RECORD_HEADER)
    return head + record.value if head and record.value is not None else record.value


def head_of(message: bytes) -> bytes:
    size = HEAD_BYTES.get(message[:1])
    if size is None or len(message) < size:
        raise ValueError("the message lacks the confluent framing's header; check kafka.framing")
    return message[:size]
