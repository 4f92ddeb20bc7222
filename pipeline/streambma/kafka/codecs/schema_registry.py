"""Confluent's Schema Registry."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from streambma.errors import BrokerError
from streambma.kafka.config import KafkaSpec
from streambma.kafka.security import tls_files

_SCHEMA_NOT_FOUND = 40403


class Registry:
    """A registry that fails raises BrokerError: that is no fault of a message, which must not be rejected for it."""

    def __init__(self, spec: KafkaSpec) -> None:
        self._url = spec.schema_registry or ""
        settings: dict[str, Any] = {"url": self._url, "timeout": 5, "max.retries": 3, "retries.max.wait.ms": 2000}
        if self._url.startswith("https"):
            settings |= tls_files(spec)
        if username := os.environ.get("STREAMBMA_REGISTRY_USERNAME"):
            settings["basic.auth.user.info"] = f"{username}:{os.environ.get('STREAMBMA_REGISTRY_PASSWORD', '')}"
        self._client = SchemaRegistryClient(settings)

    def register(self, topic: str, text: str) -> int:
        with self._asking(f"register a schema for {topic}"):
            return self._client.register_schema(f"{topic}-value", Schema(text, "AVRO"))

    def texts(self, schema_id: int) -> list[str] | None:
        """The Avro schemas that this one refers to, then itself; or None if the id names no Avro schema."""
        with self._asking(f"look up schema {schema_id}"):
            try:
                schema = self._client.get_schema(schema_id)
            except SchemaRegistryError as error:
                if error.error_code == _SCHEMA_NOT_FOUND:
                    return None
                raise
            return list(self._with_references(schema, set())) if schema.schema_type in (None, "AVRO") else None

    def _with_references(self, schema: Any, seen: set[str]) -> Iterator[str]:
        for reference in schema.references or ():
            if reference.name not in seen:
                seen.add(reference.name)
                found = self._client.get_version(reference.subject, reference.version)
                yield from self._with_references(found.schema, seen)
        yield schema.schema_str

    @contextmanager
    def _asking(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the HTTP library's own types come through
            raise BrokerError(
                f"cannot {what} at {self._url} ({error!s:.200}); check kafka.schema_registry and its credentials"
            ) from error
