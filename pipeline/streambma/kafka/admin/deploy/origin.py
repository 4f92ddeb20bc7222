"""Where a new model begins to read each input partition, and which offsets it passes over."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from streambma.errors import InputError
from streambma.kafka.admin.offsets import as_list, is_offsets, offsets_named
from streambma.kafka.scan import Scanner
from streambma.stream.stages.base import Source

EARLIEST = "earliest"


def starts(scanner: Scanner, places: list[Source], known: Mapping[Source, int], flag: str | None) -> dict[Source, int]:
    """`known` is how far the state that the model begins from has read. `flag` is --from, which takes its place.

    Raises if a partition no longer holds a record that is due, unless `flag` leaves it out in so many words.
    """
    bounds = {place: scanner.bounds(*place) for place in places}
    firsts = {place: first for place, (first, _) in bounds.items()}
    if flag == EARLIEST:
        return {place: max(first, known.get(place, 0)) for place, first in firsts.items()}
    chosen = dict.fromkeys(places, 0) | {place: known[place] for place in places if place in known}
    chosen |= offsets_named(scanner, places, "--from", flag)
    for place, (first, end) in bounds.items():
        # The first record at a time may be the first that is left, with others of that time gone.
        by_time = flag is not None and not is_offsets(flag)
        if chosen[place] < first or (by_time and 0 < first == chosen[place]):
            rest = as_list({own: max(offset, firsts[own]) for own, offset in chosen.items()})
            raise InputError(
                f"{place.topic}, partition {place.partition}, has lost its start: Kafka has deleted the records before "
                f"offset {first:,}, so the new model would lack them. Give those rows with --history or --state, and "
                f"with --from where they end; or build without them with --from {rest}"
            )
        if chosen[place] > end:
            raise InputError(
                f"{place.topic}, partition {place.partition}, ends at offset {end:,}, but the new model would begin at "
                f"{chosen[place]:,}; give an earlier start with --from"
            )
    return chosen


def skipped_ranges(scanner: Scanner, places: list[Source], flags: Sequence[str]) -> dict[Source, list[range]]:
    """The offsets that each --skip names. None reaches beyond the records that are there now."""
    skipped = defaultdict[Source, list[range]](list)
    for flag in flags:
        low, dots, high = flag.partition("..")
        if not (low and dots and high):
            raise InputError(f"--skip takes FROM..TO, such as 1200..1500, 0=120..0=150 or two times; got {flag!r}")
        firsts, lasts = (offsets_named(scanner, places, "--skip", bound) for bound in (low, high))
        if firsts.keys() != lasts.keys():
            raise InputError(f"--skip {flag} must name the same partitions on both sides")
        spans = {own: range(first, min(lasts[own], scanner.bounds(*own)[1])) for own, first in firsts.items()}
        if not any(spans.values()):
            raise InputError(f"--skip {flag} holds no record; check both ends")
        for place, span in spans.items():
            if span:
                skipped[place].append(span)
    return dict(skipped)
