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
    format: Annotated[str, one_of(CODECS)] = "avro"
    envelope: Annotated[str, one_of(ENVELOPES)] | None = None
    framing: Framing | None = None
    schema_file: Path | None = None
    other_schema_files: tuple[Path, ...] = ()
    message_type: str | None = None
    schema_registry: str | None = None
    # Whether Kafka Connect may have sent a column's default in place of a null.
    replace_null_with_default: bool = True
