"""The settings that say how input messages are encoded."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from streambma.settings import one_of
from streambma.tls import TlsSpec

# By `kafka.format`. A codec is imported when first used.
CODECS = {
    "avro": "avro:AvroCodec",
    "json": "json:JsonCodec",
    "arrow": "arrow:ArrowCodec",
    "protobuf": "protobuf:ProtobufCodec",
}
# By `kafka.envelope` and then by format: the codec that takes the place of the usual one.
ENVELOPES = {
    "connect": {"json": "connect:ConnectCodec"},
    "debezium": {"json": "debezium:DebeziumJsonCodec", "avro": "debezium:DebeziumAvroCodec"},
}


def _topic_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,110}", name):
        raise ValueError(f"{name!r} must be 1 to 110 letters, digits, dots, hyphens or underscores")
    return name


TopicName = Annotated[str, AfterValidator(_topic_name)]
Framing = Literal["plain", "confluent", "single-object"]


class InputSpec(TlsSpec):
    """The keys of the config's [kafka] table that a codec needs. The TLS files are for the schema registry."""

    topics: Annotated[tuple[TopicName, ...], Field(min_length=1)]
    """The input topics."""
    format: Annotated[str, one_of(CODECS)] = "avro"
    """The format of the input messages: `avro`, `json`, `protobuf` or `arrow`."""
    envelope: Annotated[str, one_of(ENVELOPES)] | None = None
    """`connect` for Kafka Connect's JSON with schemas, or `debezium` for change events."""
    framing: Framing | None = None
    """How an input message names its schema: `plain` (it does not), `confluent` or, for Avro, `single-object`. The
    default is `confluent` if there is a registry, and otherwise `plain`."""
    schema_file: Path | None = None
    """The feed's Avro schema, Protobuf descriptor set or JSON Schema. For Avro the default is streambma's
    `observation.avsc`."""
    other_schema_files: tuple[Path, ...] = ()
    """Further versions of an Avro schema, for the `single-object` framing."""
    message_type: str | None = None
    """The full name of the Protobuf message, if `schema_file` has several."""
    schema_registry: str | None = None
    """The address of a Confluent Schema Registry."""
    replace_null_with_default: bool = True
    """Whether Kafka Connect may have sent a column's default in place of a null. If the connector's setting of this
    name is `false`, set this to `false` too, which drops the caveat `nulls_as_defaults`."""
