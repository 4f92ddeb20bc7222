"""The formats of input messages, one module each."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streambma.kafka.codecs.base import Codec
    from streambma.kafka.config import KafkaSpec

# By `kafka.format`. A codec is imported when first used.
CODECS = {
    "avro": "avro:AvroCodec",
    "json": "json:JsonCodec",
    "arrow": "arrow:ArrowCodec",
}


def codec_class(name: str) -> type["Codec"]:
    kind: type[Codec] = resolve_name(f"{__name__}.{CODECS[name]}")
    return kind


def codec_for(spec: "KafkaSpec", topic: str | None = None) -> "Codec":
    """`topic` is where encoded rows will go."""
    return codec_class(spec.format)(spec, topic or spec.topics[0])
