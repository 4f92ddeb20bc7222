"""The schemas that a topic's messages name, each fetched from the registry once."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar
from uuid import UUID

from streambma.codecs.confluent import BY_ID, Source
from streambma.codecs.spec import InputSpec
from streambma.errors import InputError

if TYPE_CHECKING:
    from streambma.codecs.schema_registry import Registry

Schema = TypeVar("Schema")
CACHED_SCHEMAS = 1000


def registry(spec: InputSpec) -> "Registry":
    # Its HTTP stack takes half a second to import.
    from streambma.codecs.schema_registry import Registry

    return Registry(spec)


class Schemas(Generic[Schema]):
    """The registry's schemas for one topic, by the header that names them."""

    def __init__(
        self, spec: InputSpec, topic: str, kind: str, build: Callable[[list[Source]], Schema], part: str = "value"
    ) -> None:
        """`kind` is the registry's schema type, such as AVRO, and `part` is "key" or "value".

        `build` parses a schema. It is given the texts of the schemas that this one refers to, and last its own.
        """
        self._spec, self._subject, self._kind, self._build = spec, f"{topic}-{part}", kind, build
        self._known: dict[bytes, Schema] = {}
        self._unknown: dict[bytes, str] = {}

    @cached_property
    def registry(self) -> "Registry":
        return registry(self._spec)

    def begin_fetch(self) -> None:
        """Forget which ids the registry lacked, since they may have been registered meanwhile."""
        self._unknown.clear()

    def find(self, header: bytes) -> Schema:
        """The schema that a message's header names. Raises ValueError if the registry has no usable one."""
        if header in self._known:
            return self._known[header]
        if header not in self._unknown:
            key = int.from_bytes(header[1:]) if header.startswith(BY_ID) else UUID(bytes=header[1:])
            try:
                schema = self._build(self.registry.sources(key, self._subject, self._kind))
            except InputError:
                raise
            except ValueError as error:
                self._unknown[header] = f"the message's schema id {key} is {error}"
            else:
                if len(self._known) >= CACHED_SCHEMAS:
                    self._known.clear()
                return self._known.setdefault(header, schema)
        raise ValueError(self._unknown[header])
