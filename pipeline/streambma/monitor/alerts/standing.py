"""Which warnings have begun and not ended."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

# The warning that each kind of alert ends, beside those named "<kind>_cleared".
_ENDS = {"feed_resumed": "feed_quiet", "settled": "unstable"}
# Warnings of something that happened once, which no later alert ends.
EVENTS = frozenset({"sign_flipped", "rows_lost"})
# Every kind of warning that has no end: the events, and conditions that last for the life of the pipeline.
WITHOUT_END = EVENTS | {"drift_unwatched"}
# The caveats that keep a pipeline's status from being ok: the figures are not those of the feed, or may not be.
CRITICAL_CAVEATS = frozenset(
    {"rows_lost", "misplaced_records", "change_feed"}
    | {"nulls_as_defaults", "unavailable_values", "untyped_values", "wrong_id", "lost_changes", "truncated"}
)
WARNING_CAVEATS = frozenset(
    {"rows_expired", "records_forgotten", "unkeyed_records", "imprecise", "clock_ahead", "stale_partition"}
    | {"partial_key", "too_many_keys", "too_many_levels"}
)


@dataclass(frozen=True)
class OpenAlert:
    """`cleared` are those of its terms for which it has ended."""

    kind: str
    severity: str
    terms: tuple[str, ...]
    cleared: tuple[str, ...] = ()


def ended_by(kind: str) -> str | None:
    """The kind of alert that one of this kind ends, if any."""
    return kind.removesuffix("_cleared") if kind.endswith("_cleared") else _ENDS.get(kind)


def follow(
    standing: tuple[OpenAlert, ...], kind: str, severity: str, terms: Sequence[str]
) -> tuple[tuple[OpenAlert, ...], list[OpenAlert]]:
    """One key's open alerts after one more alert, and those that it ends."""
    if warning := ended_by(kind):
        marked = [
            replace(own, cleared=tuple(term for term in own.terms if term in (*own.cleared, *terms)))
            if own.kind == warning
            else own
            for own in standing
        ]
        ended = [own for own in marked if own.kind == warning and own.cleared == own.terms]
        return tuple(own for own in marked if own not in ended), ended
    if severity == "info" or kind in EVENTS:
        return standing, []
    new = OpenAlert(kind, severity, tuple(terms))
    return (*(own for own in standing if replace(own, cleared=()) != new), new), []
