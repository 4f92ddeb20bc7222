"""Whether a partition can be read on from its stored state. A worker and `run --check` ask the same questions."""

from streambma.config.pipeline import Config
from streambma.errors import BrokerError

_AFRESH = "build a new state from a backup, or from what is left, with `streambma deploy`"
TO_SKIP = f'To go on without them set kafka.on_lost_rows = "skip", or {_AFRESH}'


class Mismatch(BrokerError):
    """The state and the log disagree. It may only seem so to a frozen worker, or one that asks a deposed leader."""


def require_unread(config: Config, place: tuple[str, int], first: int, committed: int, *, internal: bool) -> None:
    """For a partition with no state. `first` is its first offset, and `committed` the group's offset or 0.

    An `internal` topic is trimmed only after it has been read.
    """
    topic, partition = place
    if committed or (first and internal):
        raise Mismatch(
            f"the state in {config.changelog_topic(topic)}, partition {partition}, is missing, though the group "
            f"{config.name} has read {topic} before; {_AFRESH}"
        )


def lost_rows(place: tuple[str, int], position: int, first: int, end: int, *, internal: bool) -> str | None:
    """If input records were deleted before `position` reached them, the words for that. Raises at worse mismatches."""
    if first <= position <= end:
        return None
    facts = "{}, partition {}, ".format(*place) + f"holds offsets {first} to {end}, but the state needs {position}"
    if position > end:
        raise Mismatch(f"{facts}: records were lost, or the topic was made anew; {_AFRESH}")
    if internal:
        raise Mismatch(f"{facts}: summaries were deleted before they were stored; {_AFRESH}")
    return f"{facts}: records were deleted before they were read"
