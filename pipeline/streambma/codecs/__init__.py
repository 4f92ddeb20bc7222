"""The formats of input messages, one module each."""

from collections.abc import Collection, Mapping
from pkgutil import resolve_name

from streambma.codecs.base import Codec
from streambma.codecs.spec import CODECS, ENVELOPES, InputSpec

# The envelopes whose messages change records. A deletion in one is followed by a tombstone.
CHANGE_FEEDS = frozenset({"debezium"})
# By format: the codec that takes the place of the usual one when the config names a schema registry.
_WITH_REGISTRY = {
    "json": "json_schema:JsonSchemaCodec",
}


def codec_class(spec: InputSpec) -> type[Codec]:
    """The codec that the settings call for. Raises ValueError if the envelope does not exist in that format."""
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
    """A codec for one topic, by default the first.

    `labels` are the columns that the model does not read as plain numbers, each with its declared levels.
    """
    return codec_class(spec)(spec, topic or spec.topics[0], labels or {})
