"""A client of Confluent's Schema Registry, which looks schemas up as Confluent's own deserializers do."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from uuid import UUID

from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from streambma.codecs.confluent import BY_ID, Source
from streambma.codecs.spec import InputSpec
from streambma.errors import BrokerError
from streambma.tls import tls_files

MAX_REFERENCES = 500
# The registry's codes for a subject, a version and a schema that it does not have. A wrong address gives none of them.
_NOT_FOUND = (40401, 40402, 40403)
# What a registry that is older than GUIDs answers.
_NO_SUCH_ROUTE = (400, 404, 405, 501)


class _Unusable(ValueError):
    """The registry works, but has no schema that serves. The text follows "the message's schema id 7 is"."""


class Registry:
    """Raises BrokerError if the registry fails, so that the worker stops and no sound message is rejected."""

    def __init__(self, spec: InputSpec) -> None:
        self._url = spec.schema_registry or ""
        settings: dict[str, Any] = {"url": self._url, "timeout": 5, "max.retries": 3, "retries.max.wait.ms": 2000}
        if self._url.startswith("https"):
            settings |= tls_files(spec)
        if username := os.environ.get("STREAMBMA_REGISTRY_USERNAME"):
            settings["basic.auth.user.info"] = f"{username}:{os.environ.get('STREAMBMA_REGISTRY_PASSWORD', '')}"
        self._client = SchemaRegistryClient(settings)

    def register(self, topic: str, kind: str, text: str, references: Sequence[SchemaReference] = ()) -> bytes:
        """Register the schema of a topic's values, and return the header for its messages."""
        with self._failing_as_broker_error(f"register a schema for {topic}"):
            schema = Schema(text, kind, list(references))
            return BY_ID + self._client.register_schema(f"{topic}-value", schema).to_bytes(4)

    def register_reference(self, kind: str, source: Source, references: Sequence[SchemaReference]) -> SchemaReference:
        """Register a schema that others refer to, with its name as the subject."""
        with self._failing_as_broker_error(f"register the schema {source.name}"):
            schema = Schema(source.text, kind, list(references))
            self._client.register_schema(source.name, schema)
            return SchemaReference(source.name, source.name, self._client.lookup_schema(source.name, schema).version)

    def sources(self, key: int | UUID, subject: str, kind: str) -> list[Source]:
        """The texts of the schemas that this one refers to, and last its own. Raises ValueError if one is missing."""
        # By default the registry gives Protobuf as source text.
        form = "serialized" if kind == "PROTOBUF" else None
        with self._failing_as_broker_error(f"look up schema {key}"):
            schema = self._by_guid(key, form) if isinstance(key, UUID) else self._by_id(key, subject, form)
            if schema is None:
                raise _Unusable("not in the registry")
            if (found := schema.schema_type or "AVRO") != kind:
                raise _Unusable(f"of the type {found!s:.20}, not {kind}; check kafka.format")
            return list(self._with_references(Source("", schema.schema_str), schema, form, set()))

    def _by_id(self, schema_id: int, topic_subject: str, form: str | None) -> Any:
        """An id is unique only within a registry's context, which the subject selects.

        The topic's own subject is tried first, and then none, because a producer may name its subjects in another way.
        """
        for subject in (topic_subject, None) if schema_id < 2**31 else ():
            try:
                return self._client.get_schema(schema_id, subject, form)
            except SchemaRegistryError as error:
                if error.error_code not in _NOT_FOUND:
                    raise
        return None

    def _by_guid(self, guid: UUID, form: str | None) -> Any:
        try:
            return self._client.get_schema_by_guid(str(guid), form)
        except SchemaRegistryError as error:
            if error.http_status_code not in _NO_SUCH_ROUTE:
                raise
            return None

    def _with_references(self, source: Source, schema: Any, form: str | None, seen: set[str]) -> Iterator[Source]:
        for reference in schema.references or ():
            if reference.name in seen:
                continue
            seen.add(reference.name)
            if len(seen) > MAX_REFERENCES:
                raise _Unusable(f"one that refers to more than {MAX_REFERENCES} others")
            try:
                # A schema that was soft-deleted still describes the messages that were written with it.
                found = self._client.get_version(reference.subject, reference.version, deleted=True, fmt=form).schema
            except SchemaRegistryError as error:
                if error.error_code not in _NOT_FOUND:
                    raise
                raise _Unusable(f"one that refers to {reference.subject!s:.100}, which the registry lacks") from error
            yield from self._with_references(Source(reference.name, found.schema_str or ""), found, form, seen)
        yield source

    @contextmanager
    def _failing_as_broker_error(self, what: str) -> Iterator[None]:
        try:
            yield
        except _Unusable:
            raise
        except Exception as error:  # the HTTP library's own types come through
            raise BrokerError(
                f"cannot {what} at {self._url} ({error!s:.200}); check kafka.schema_registry and its credentials"
            ) from error
