"""The places in a pipeline's inputs that a flag such as --from can name."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime

from streambma.errors import InputError
from streambma.kafka.scan import Scanner
from streambma.stream.stages.base import Source


def is_offsets(text: str) -> bool:
    return text.isdecimal() or bool(re.fullmatch(r"(?:(?:[\w.-]+:)?\d+=\d+,?)+", text))


def offsets_named(scanner: Scanner, places: list[Source], flag: str, text: str | None) -> dict[Source, int]:
    """The offsets that a bound names: one for all partitions, a list, or those at a time."""
    if text is None:
        return {}
    if text.isdecimal():
        return dict.fromkeys(places, int(text))
    if is_offsets(text):
        named = {
            Source(topic or places[0].topic, int(partition)): int(offset)
            for topic, partition, offset in re.findall(r"(?:([\w.-]+):)?(\d+)=(\d+)", text)
        }
        if unknown := named.keys() - set(places):
            raise InputError("{} names {}, partition {}, which is not an input".format(flag, *min(unknown)))
        return named
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{flag} takes an offset, a list such as 0=120,1=95, or a time such as 2024-01-31T12:00:00Z; got {text!r}"
        ) from None
    milliseconds = round(1000 * moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    found = {place: scanner.offset_at(*place, milliseconds) for place in places}
    return {place: scanner.bounds(*place)[1] if offset is None else offset for place, offset in found.items()}


def as_list(offsets: Mapping[Source, int]) -> str:
    """These offsets as a flag takes them. A partition of the first topic needs no topic's name."""
    first = next(iter(offsets)).topic
    return ",".join(
        f"{partition}={offset}" if topic == first else f"{topic}:{partition}={offset}"
        for (topic, partition), offset in offsets.items()
    )
