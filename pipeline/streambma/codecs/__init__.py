"""The formats of input messages, one module each."""

from collections.abc import Collection, Mapping
from pkgutil import resolve_name

from streambma.codecs.base import Codec
from streambma.codecs.spec import CODECS, ENVELOPES, InputSpec

# The envelopes whose messages change records. A deletion in one is followed by a tombstone.
CHANGE_FEEDS = frozenset({"debezium"})
# For a format whose own codec knows no registry, in its place once the config names one.
_WITH_REGISTRY = {
    "json": "json_schema:JsonSchemaCodec",
}


def codec_class(spec: InputSpec) -> type[Codec]:
    """Raises ValueError if no codec reads the config's envelope in its format."""
    name = CODECS[spec.format]
    if spec.envelope:
        if spec.format not in (formats := ENVELOPES[spec.envelope]):
            choices = " or ".join(f'"{own}"' for own in formats)
            raise ValueError(f'envelope = "{spec.envelope}" needs format = {choices}')
        name = formats[spec.format]
    elif spec.schema_registry and spec.framing != "plain":
        name = _WITH_REGISTRY.get(spec.format, name)
    kind: type[Codec] = resolve_name(f"{__name__}.{name}")
    return kind


def codec_for(spec: InputSpec, topic: str | None = None, labels: Mapping[str, Collection[str]] | None = None) -> Codec:
    """`labels` are the columns that are read as labels, each with its declared levels."""
    return codec_class(spec)(spec, topic or spec.topics[0], labels or {})
