"""Confluent's framing: a message names its schema in the registry, by an id or a GUID."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar
from uuid import UUID

from streambma.codecs.base import Record
from streambma.config.pipeline import KafkaSpec
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.codecs.schema_registry import Registry

Schema = TypeVar("Schema")

# The first byte, and the size of the head that it begins.
BY_ID, BY_GUID = b"\x00", b"\x01"
HEAD_BYTES = {BY_ID: 5, BY_GUID: 17}
CACHED_SCHEMAS = 1000
_RECORD_HEADER = "__value_schema_id"


class Source(NamedTuple):
    """A schema's text, and the name by which others refer to it."""

    name: str
    text: str


def registry(spec: KafkaSpec) -> "Registry":
    # Its HTTP stack takes half a second to import.
    from streambma.codecs.schema_registry import Registry

    return Registry(spec)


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


class Schemas(Generic[Schema]):
    """The schemas of one topic's messages. `build` takes those that one refers to, then itself."""

    def __init__(
        self, spec: KafkaSpec, topic: str, kind: str, build: Callable[[list[Source]], Schema], part: str = "value"
    ) -> None:
        """`kind` is the registry's name for the type of schema, and `part` that of the message which it describes."""
        self._spec, self._subject, self._kind, self._build = spec, f"{topic}-{part}", kind, build
        self._known: dict[bytes, Schema] = {}
        self._unknown: dict[bytes, str] = {}

    @cached_property
    def registry(self) -> "Registry":
        return registry(self._spec)

    def begin_fetch(self) -> None:
        """An id that the registry lacked for the last fetch may have been registered since."""
        self._unknown.clear()

    def find(self, head: bytes) -> Schema:
        """Raises ValueError."""
        if head in self._known:
            return self._known[head]
        if head not in self._unknown:
            key = int.from_bytes(head[1:]) if head.startswith(BY_ID) else UUID(bytes=head[1:])
            try:
                schema = self._build(self.registry.sources(key, self._subject, self._kind))
            except InputError:
                raise
            except ValueError as error:
                self._unknown[head] = f"the message's schema id {key} is {error}"
            else:
                if len(self._known) >= CACHED_SCHEMAS:
                    self._known.clear()
                return self._known.setdefault(head, schema)
        raise ValueError(self._unknown[head])
