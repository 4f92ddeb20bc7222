"""Feed warnings: caveats about what a feed's messages and partitions show, and its figures do not."""

from collections.abc import Iterator, Mapping, Sequence

from streambma.analysis.combiner import Parts
from streambma.config.pipeline import Config
from streambma.results import Caveat, Update
from streambma.stream.records import FORGOTTEN, HISTORY_WITHOUT_IDS, MISPLACED
from streambma.stream.stages.partials import SourceProgress
from streambma.summaries.ageing import Ageing

CHANGE_EVENTS, TOMBSTONES, UNKEYED = "change_events", "tombstones", "unkeyed_records"
_LISTED = 5
# A stale partition with less of the weight than this changes nothing that matters.
_NOTABLE_SHARE = 0.01


def of_messages(config: Config, reached: Sequence[SourceProgress]) -> Iterator[Caveat]:
    found = {name for source in reached for name in source.warnings}
    if CHANGE_EVENTS in found:
        message = (
            "The messages are Debezium's change events, and are not read as such: an update or a deletion takes no "
            'earlier row out. Set kafka.envelope = "debezium" and records.id, and replay.'
        )
        yield Caveat(kind="change_feed", terms=[], message=message)
    elif TOMBSTONES in found:
        message = "The feed has tombstones, which are rejected and take no row out. Set records.id, and replay."
        yield Caveat(kind="change_feed", terms=[], message=message)
    if UNKEYED in found:
        message = (
            "Some messages have no key, on a topic of several partitions. A repeat or a correction counts as a new "
            "record unless it reaches the partition of the first: "
            f"key the messages by {' and '.join(config.records.columns)}."
        )
        yield Caveat(kind=UNKEYED, terms=[], message=message)
    if FORGOTTEN in found:
        message = (
            f"Only the last {config.records.remember:,} versions of records in a partition are remembered, and there "
            "have been more. A repeat or a correction of an older one counts as a new record; if any can still come, "
            "raise records.remember."
        )
        yield Caveat(kind=FORGOTTEN, terms=[], message=message)
    if HISTORY_WITHOUT_IDS in found:
        message = (
            "The rows of initial_state have no ids, so a repeat or a correction of one counts as a new record. If any "
            "can still come, make the state with `streambma backtest --save` and this config, and start a new pipeline."
        )
        yield Caveat(kind=FORGOTTEN, terms=[], message=message)
    if MISPLACED in found:
        message = (
            "A record of initial_state has come again in another partition than the one that holds it, and so counts "
            "twice. Key the messages by their id as `streambma send` does, or use a topic of one partition, and start "
            "a new pipeline."
        )
        yield Caveat(kind=MISPLACED, terms=[], message=message)


def of_key(config: Config, update: Update, keyless: Sequence[SourceProgress]) -> Iterator[Caveat]:
    """`keyless` has what each partition last said of the rows that no key's state counts."""
    spec, remedy = config.window, "Raise window.max_keys, and replay."
    beyond = (spec.group_by, "too_many_levels")
    if lost := sum(count.rows for count in update.rejections if (count.column, count.cause) == beyond):
        message = (
            f"This key's figures rest on part of its rows: {lost:,} came to partitions that had {spec.max_keys:,} "
            f"other keys already, and were rejected. {remedy}"
        )
        yield Caveat(kind="partial_key", terms=[], message=message)
    elif untraced := sum(source.keyless.untraced for source in keyless if update.key not in source.keyless.keys):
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
        if name not in reached or (reached[name].timestamp or 0) < horizon
    }
    total = sum(part.latest.moments.weight for part in parts.sources.values())
    if stale and (weight := sum(stale.values())) >= _NOTABLE_SHARE * total > 0:
        message = (
            f"Each partition ages by its own windows, and {len(stale):,} had no rows while another renewed all of its "
            f"own: {', '.join(list(stale)[:_LISTED])}{', ...' * (len(stale) > _LISTED)}. Their old rows still have "
            f"{weight / total:.0%} of the weight. Age by time, with half_life or window.seconds."
        )
        yield Caveat(kind="stale_partition", terms=[], message=message)
