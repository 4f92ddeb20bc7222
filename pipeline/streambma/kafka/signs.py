"""What a feed's messages and partitions show that the figures do not, and the caveats that say so."""

from collections.abc import Iterator, Mapping, Sequence

from streambma.analysis.parts import Parts
from streambma.config.pipeline import Config
from streambma.kafka.handoff import SourceProgress
from streambma.results import Caveat, Update
from streambma.stream.records import FORGOTTEN
from streambma.summaries.ageing import Ageing

CHANGE_EVENTS, TOMBSTONES, UNKEYED = "change_events", "tombstones", "unkeyed_records"
_LISTED = 5
# A stale partition with less of the weight than this changes nothing that matters.
_NOTABLE_SHARE = 0.01


def of_messages(config: Config, reached: Sequence[SourceProgress]) -> Iterator[Caveat]:
    signs = {sign for source in reached for sign in source.signs}
    if CHANGE_EVENTS in signs:
        message = (
            "The messages are Debezium's change events, and are not read as such: an update or a deletion takes no "
            'earlier row out. Set kafka.envelope = "debezium" and records.id, and replay.'
        )
        yield Caveat(kind="change_feed", terms=[], message=message)
    elif TOMBSTONES in signs:
        message = "The feed has tombstones, which are rejected and take no row out. Set records.id, and replay."
        yield Caveat(kind="change_feed", terms=[], message=message)
    if UNKEYED in signs:
        message = (
            "Some messages have no key, on a topic of several partitions. A repeat or a correction counts as a new "
            f"record unless it reaches the partition of the first: key the messages by {config.records.id}."
        )
        yield Caveat(kind=UNKEYED, terms=[], message=message)
    if FORGOTTEN in signs:
        message = (
            f"Only the last {config.records.remember:,} versions of records in a partition are remembered, and there "
            "have been more. A repeat or a correction of an older one counts as a new record; if any can still come, "
            "raise records.remember."
        )
        yield Caveat(kind=FORGOTTEN, terms=[], message=message)


def of_key(config: Config, update: Update, strays: Sequence[SourceProgress]) -> Iterator[Caveat]:
    """`strays` are the sources of the rows that belong to no feed."""
    spec, remedy = config.window, "Raise window.max_keys, and replay."
    beyond = (spec.group_by, "too_many_levels")
    if lost := sum(count.rows for count in update.rejections if (count.column, count.cause) == beyond):
        message = (
            f"This key's figures rest on part of its rows: {lost:,} came to partitions that had {spec.max_keys:,} "
            f"other keys already, and were rejected. {remedy}"
        )
        yield Caveat(kind="partial_key", terms=[], message=message)
    elif untraced := sum(source.strays.untraced for source in strays if update.key not in source.strays.keys):
        message = (
            f"This key's figures may rest on part of its rows: {untraced:,} rejected rows had too many other keys "
            f"for each to be counted. {remedy}"
        )
        yield Caveat(kind="partial_key", terms=[], message=message)


def of_ageing(ageing: Ageing, reached: Mapping[str, SourceProgress], parts: Parts) -> Iterator[Caveat]:
    """A partition is stale if it ages by its own windows, and its last row is older than all that count in another."""
    horizon = max((source.horizon for source in reached.values() if source.horizon is not None), default=None)
    if horizon is None:
        return
    stale = {
        name: part.latest.moments.weight
        for name, part in sorted(parts.sources.items())
        if part.latest.count and not (ageing.by_time and part.latest.clock is not None)
        if name not in reached or (reached[name].sent or 0) < horizon
    }
    total = sum(part.latest.moments.weight for part in parts.sources.values())
    if stale and (weight := sum(stale.values())) >= _NOTABLE_SHARE * total > 0:
        message = (
            f"Each partition ages by its own windows, and {len(stale):,} had no rows while another renewed all of its "
            f"own: {', '.join(list(stale)[:_LISTED])}{', ...' * (len(stale) > _LISTED)}. Their old rows still have "
            f"{weight / total:.0%} of the weight. Age by time, with half_life or window.seconds."
        )
        yield Caveat(kind="stale_partition", terms=[], message=message)
