"""Remember which unit and period each record counts in, so that a correction can move it and a repeat counts once."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from streambma.config.stream import RecordSpec
from streambma.stream.batch import Batch
from streambma.stream.count.messages import ADDED, REMOVED, REPEATED
from streambma.stream.records import Memory, Version
from streambma.values import cells
from streambma.values.faults import Cause, Fault

# A version's `digest` is its unit, and its `event_time` is its period. This one counts nowhere.
_NOWHERE = Version("")


class Changes(NamedTuple):
    memory: Memory
    # Each as its row in the batch, its kind, its unit and its period.
    entries: list[tuple[int, int, int, int]]
    # A reason for each deletion of a record that is not remembered.
    unknown: dict[int, str]
    first_to_evict: int | None


def changes(
    spec: RecordSpec, memory: Memory, batch: Batch, ids: Sequence[str | None], usable: Mapping[int, tuple[int, int]]
) -> Changes:
    """`usable` has the unit and period of each row that counts. Any other row with an id withdraws its record."""
    known, end, first_to_evict = memory.find(set(ids)), memory.end, None
    added, entries, unknown = list[tuple[str, Version]](), list[tuple[int, int, int, int]](), dict[int, str]()
    for row, name in enumerate(ids):
        if row in batch.truncations:
            entries += [(row, REMOVED, *cell) for cell in _standing(memory.extended(added, spec.remember))]
            memory, known, end, added = Memory(), {}, 0, []
        if name is None:
            continue
        number, old = known.get(name, (0, None))
        old = old if number >= end - spec.remember else None
        new = Version("", *usable[row]) if row in usable else _NOWHERE
        if old is None and row in batch.deleted:
            reason = f"it withdraws the record {cells.show(name)}, which has not been seen or is forgotten"
            unknown[row] = Fault(reason, Cause(spec.columns[0], "unknown_record"))
        elif new != old:
            for kind, version in (REMOVED, old), (ADDED, new):
                if version and version.digest:
                    entries.append((row, kind, version.digest, version.event_time))
            added.append((name, new))
            known[name], end = (end, new), end + 1
            first_to_evict = row if first_to_evict is None and end > spec.remember else first_to_evict
        elif row in usable or (row in batch.deleted and row not in batch.trailing_tombstones):
            entries.append((row, REPEATED, 0, 0))
    return Changes(memory.extended(added, spec.remember), entries, unknown, first_to_evict)


def _standing(memory: Memory) -> Iterator[tuple[int, int]]:
    latest = {name: page.version(at) for page in memory.pages for name, at in page.latest.items()}
    return ((version.digest, version.event_time) for version in latest.values() if version.digest)
