"""Feed warnings: caveats about what a feed's messages and partitions show, and its figures do not."""

from collections.abc import Iterator, Mapping, Sequence

from streambma.analysis.combiner import Parts
from streambma.config.pipeline import Config
from streambma.results import Caveat, Update
from streambma.stream.records import FORGOTTEN, HISTORY_WITHOUT_IDS
from streambma.stream.stages.partials import Inbox, SourceProgress
from streambma.stream.stages.state import Noticed
from streambma.stream.stamps import CLOCK_AHEAD
from streambma.summaries.ageing import Ageing

CHANGE_EVENTS, TOMBSTONES, UNKEYED = "change_events", "tombstones", "unkeyed_records"
# The kinds of `Notice`.
ROWS_LOST, ROWS_EXPIRED, MISPLACED, TOO_MANY_KEYS = "rows_lost", "rows_expired", "misplaced_records", "too_many_keys"
TOO_MANY_LEVELS = "too_many_levels"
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
    if CLOCK_AHEAD in found:
        message = (
            "Some messages were stamped far ahead of those that followed, and the stream's clock went by them. Until "
            "the others caught up, they had too little weight or were late. Correct that producer's clock, or set "
            "window.time_column, and replay."
        )
        yield Caveat(kind=CLOCK_AHEAD, terms=[], message=message)


def of_notices(config: Config, notices: Mapping[str, Mapping[str, Noticed]], key: str) -> Iterator[Caveat]:
    for kind, sources in sorted(notices.items()):
        total, places = sum(own.total for own in sources.values()), _listed(sorted(sources))
        messages = {
            ROWS_LOST: f"The figures lack {total:,} offsets of {places}, which Kafka had deleted before they were "
            "read. To leave them out on purpose, replay with --from set to the first offset that is left.",
            ROWS_EXPIRED: f"The figures lack the first {total:,} offsets of {places}, which Kafka had deleted before "
            "this pipeline began. To leave them out on purpose, replay with --from set to the first that is left.",
            MISPLACED: f"The same record ids have come to {places}. Each partition remembers only its own records, so "
            "such a record counts twice, or is not withdrawn. Have all producers use the same key and partitioner, on "
            "a topic that gains no partitions, and start a new pipeline on that. If they are different records, add a "
            "column to records.id, and replay.",
            TOO_MANY_KEYS: f"The partitions together have more than window.max_keys ({config.window.max_keys:,}) keys. "
            f"The {total:,} rows of the others count as rejected, but are not on the rejected topic. Raise "
            "window.max_keys, and replay.",
        }
        if kind in messages and not (key and kind == TOO_MANY_KEYS):
            yield Caveat(kind=kind, terms=[], message=messages[kind])


def of_levels(inbox: Inbox) -> Iterator[Caveat]:
    if inbox.refused:
        message = (
            "The partitions together have more levels than a model can hold. The rows of "
            f"{_listed(sorted(inbox.refused))} whose levels came too late count as rejected, but are not on the "
            "rejected topic. Declare the levels or group them, and replay."
        )
        yield Caveat(kind=TOO_MANY_LEVELS, terms=[], message=message)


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
            f"own: {_listed(list(stale))}. Their old rows still have "
            f"{weight / total:.0%} of the weight. Age by time, with half_life or window.seconds."
        )
        yield Caveat(kind="stale_partition", terms=[], message=message)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + (", ..." if len(names) > _LISTED else "")
