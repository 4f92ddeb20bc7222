"""The feed warnings about a database's change events, and the caveats that explain them.

A warning's name may be followed by a colon and a detail, such as the column that it is about.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from streambma.codecs.connect_fields import HELD_DEFAULT, NULLS_KEPT
from streambma.config.pipeline import Config
from streambma.results import Caveat
from streambma.stream.records import FORGOTTEN, HISTORY_WITHOUT_IDS, TRUNCATED
from streambma.stream.stages.partials import SourceProgress
from streambma.stream.unchanged import UNAVAILABLE

LOST_CHANGES, UNTYPED, WRONG_ID = "lost_changes", "untyped_values", "wrong_id"
FOR_UNTYPED = (
    "set the connector's value.converter.schemas.enable=true; or decimal.handling.mode=double, "
    "time.precision.mode=isostring and interval.handling.mode=string"
)
_SNAPSHOT = "then take a new snapshot"


def of_change_feed(config: Config, reached: Sequence[SourceProgress]) -> Iterator[Caveat]:
    found = defaultdict[str, dict[str, None]](dict)
    # Each topic may come from another connector, with other settings.
    keeping_nulls = {source.topic for source in reached if NULLS_KEPT in source.warnings}
    for source in reached:
        for name, _, detail in (warning.partition(":") for warning in source.warnings):
            if not (name == HELD_DEFAULT and source.topic in keeping_nulls):
                found[name][detail] = None
    details = {name: ", ".join(sorted(own)) for name, own in found.items()}
    if HELD_DEFAULT in details and config.kafka.replace_null_with_default:
        message = (
            f"Some values of {details[HELD_DEFAULT]} equal the column's default, and may be NULL in the table: Kafka "
            "Connect sends the default for a NULL unless it is told not to. Set replace.null.with.default=false on the "
            "value converter and on ExtractNewRecordState (for a registry's converter, "
            f"ignore.default.for.nullables=true), {_SNAPSHOT}. If that is set already, say so with "
            "kafka.replace_null_with_default = false."
        )
        yield Caveat(kind="nulls_as_defaults", terms=[], message=message)
    if UNAVAILABLE in details:
        message = (
            f"Some updates left out {details[UNAVAILABLE]} as unchanged, and the earlier value is not remembered, so "
            f"those records are not counted. Run ALTER TABLE ... REPLICA IDENTITY FULL, {_SNAPSHOT} and replay from it."
        )
        yield Caveat(kind=UNAVAILABLE, terms=[], message=message)
    if UNTYPED in details:
        message = (
            f"The values of {details[UNTYPED]} look like decimals in Base64 or dates as counts, which only a schema "
            f"explains, so those rows are rejected. To read them, {FOR_UNTYPED}; {_SNAPSHOT} and replay from it."
        )
        yield Caveat(kind=UNTYPED, terms=[], message=message)
    if WRONG_ID in details:
        message = (
            f"The messages' keys have the columns {min(found[WRONG_ID])}, and do not give the same id as records.id "
            "gives in their values. So records may be confused, and deletions missed. Set records.id to the key's "
            "columns, and replay. If it has those already, give the key and value converters the same settings."
        )
        yield Caveat(kind=WRONG_ID, terms=[], message=message)
    if LOST_CHANGES in details:
        message = (
            "Some change events could not be read, so records that were changed or deleted may still count as they "
            f"were. The topic {config.output_topic('rejected')} says why. Correct the cause, and replay."
        )
        yield Caveat(kind=LOST_CHANGES, terms=[], message=message)
    if any(_truncated_in_part(source, reached) for source in reached):
        message = (
            "The table was truncated, but rows from before then may still count: the event withdraws only the records "
            "that its own partition remembers. Replay with --from a time just after the truncation."
        )
        yield Caveat(kind=TRUNCATED, terms=[], message=message)


def _truncated_in_part(source: SourceProgress, reached: Sequence[SourceProgress]) -> bool:
    if TRUNCATED not in source.warnings:
        return False
    siblings = (other for other in reached if other.topic == source.topic and other.partition != source.partition)
    return not {FORGOTTEN, HISTORY_WITHOUT_IDS}.isdisjoint(source.warnings) or any(siblings)
