"""Remember records by id, so that a repeat counts once, a correction replaces, and a tombstone withdraws.

The memory is a log of the records' versions, of which the latest of each id counts. It grows at one end and is cut at
the other, so a checkpoint has only its last page to write.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from streambma.arrays import Ints
from streambma.config.stream import RecordSpec
from streambma.data.coding import Levels
from streambma.data.rows import Change, Rows
from streambma.data.variables import label_hash
from streambma.stream.arrivals import NO_TIME, Arrivals
from streambma.stream.batch import Batch
from streambma.values import cells
from streambma.values.faults import Cause, Fault
from streambma.values.ids import id_of, joint_id
from streambma.values.scalars import MAX_LABEL_LENGTH

# Feed warnings: the memory has dropped versions; the rows of `initial_state` have no ids.
FORGOTTEN, HISTORY_WITHOUT_IDS = "records_forgotten", "history_without_ids"
# A feed warning: a message has withdrawn all the records of its partition.
TRUNCATED = "truncated"
# A batch is looked up in every page, so a long memory has larger pages and not more.
_LEAST_PAGE, _MOST_PAGES = 1024, 256


class Version(NamedTuple):
    """A record's values are `rows[place]`. One that was withdrawn or rejected has the place −1, and no rows."""

    key: str
    digest: int = 0
    event_time: int = NO_TIME
    rows: Rows | None = None
    place: int = -1
    # As in `Rows.window`, or 0 if rows do not age window by window.
    window: int = 0


@dataclass(frozen=True)
class Page:
    """Consecutive versions, from the one numbered `start`."""

    start: int
    ids: tuple[str, ...]
    keys: tuple[str, ...]
    digests: Ints
    event_times: Annotated[Ints, "dated"]
    places: Ints
    rows: Rows | None

    @classmethod
    def of(cls, start: int, ids: Sequence[str], versions: Sequence[Version]) -> "Page":
        keys, marks, times, _, places, _ = zip(*versions, strict=True)
        held = np.array(places) >= 0
        rows = _gathered(versions) if held.any() else None
        return cls(start, tuple(ids), keys, np.array(marks), np.array(times), held * held.cumsum() - 1, rows)

    def __add__(self, later: "Page") -> "Page":
        places = np.where(later.places < 0, -1, later.places + len(self.rows or ()))
        vectors = np.append(self.digests, later.digests), np.append(self.event_times, later.event_times)
        rows = Rows.join([self.rows, later.rows]) if self.rows and later.rows else self.rows or later.rows
        names = self.ids + later.ids, self.keys + later.keys
        return Page(self.start, *names, *vectors, np.append(self.places, places), rows)

    @property
    def end(self) -> int:
        return self.start + len(self.ids)

    @cached_property
    def latest(self) -> dict[str, int]:
        return dict(zip(self.ids, range(len(self.ids)), strict=True))

    def version(self, at: int) -> Version:
        place = int(self.places[at])
        rows = self.rows if place >= 0 else None
        window = int(rows.window[place]) if rows and rows.window is not None else 0
        return Version(self.keys[at], int(self.digests[at]), int(self.event_times[at]), rows, place, window)


@dataclass(frozen=True)
class Memory:
    pages: tuple[Page, ...] = ()

    @property
    def end(self) -> int:
        """How many versions there have been."""
        return self.pages[-1].end if self.pages else 0

    @property
    def complete(self) -> bool:
        """Whether it has versions, and has dropped none yet."""
        return bool(self.pages) and not self.pages[0].start

    def find(self, ids: set[str | None]) -> dict[str, tuple[int, Version]]:
        """The latest version of each of these ids that is remembered, with its number in the log."""
        found = {}
        for page in self.pages:
            for name in page.latest.keys() & ids:
                found[name] = page.start + page.latest[name], page.version(page.latest[name])
        return found

    def counted(self, key: str) -> list[Rows]:
        """The key's records as they stand, in several parts."""
        seen, parts = set[str](), []
        for page in reversed(self.pages):
            own = [at for name, at in page.latest.items() if name not in seen and page.keys[at] == key]
            seen.update(page.latest)
            if page.rows:
                places = page.places[np.array(own, dtype=np.int64)]
                parts.append(page.rows[places[places >= 0]])
        return parts[::-1]

    def standing(self) -> list[Version]:
        """The latest version of each record that counts."""
        latest = {name: (page, at) for page in self.pages for name, at in page.latest.items()}
        return [page.version(at) for page, at in latest.values() if page.places[at] >= 0]

    def split(self, count: int, part_of: Callable[[str], int]) -> list["Memory"]:
        """`count` memories, each with the latest versions of the ids that `part_of` gives to it."""
        parts = [dict[str, Version]() for _ in range(count)]
        for page in self.pages:
            for name, at in page.latest.items():
                parts[part_of(name)][name] = page.version(at)
        return [Memory().extended(list(part.items()), len(part)) for part in parts]

    def extended(self, added: Sequence[tuple[str, Version]], remember: int) -> "Memory":
        """With these ids' versions appended, and without the pages that are older than the last `remember`."""
        ids, versions = [name for name, _ in added], [version for _, version in added]
        pages, size, done = list(self.pages), max(_LEAST_PAGE, remember // _MOST_PAGES), 0
        while done < len(ids):
            last = pages.pop() if pages and len(pages[-1].ids) < size else None
            part = slice(done, done + size - (len(last.ids) if last else 0))
            page = Page.of(self.end + done, ids[part], versions[part])
            pages.append(last + page if last else page)
            done = part.stop
        return Memory(tuple(page for page in pages if page.end > self.end + len(ids) - remember))


def read_ids(columns: Sequence[str], batch: Batch) -> tuple[list[str | None], dict[int, str]]:
    """Each row's id; and a reason for each row that has none, and so can withdraw nothing."""
    values = list(zip(*(cells.to_values(batch.columns[name]) for name in columns), strict=True))
    ids = [None if row in batch.unusable else joint_id(own) for row, own in enumerate(values)]
    faults: dict[int, str] = {}
    for row in (row for row, found in enumerate(ids) if found is None and row not in batch.unusable):
        name, value = next(pair for pair in zip(columns, values[row], strict=True) if id_of(pair[1]) is None)
        reason = f"the id {name} is missing, a rounded number, or not a label of at most {MAX_LABEL_LENGTH} characters"
        faults[row] = Fault(reason, Cause(name, "missing" if cells.is_missing(value) else "invalid"))
    for row, found in (*batch.rejected_ids.items(), *batch.deleted.items()):
        ids[row] = found
    return ids, faults


class Reconciled(NamedTuple):
    memory: Memory
    # For each key, the rows to add and to take out.
    changes: dict[str, Arrivals]
    # A reason for each deletion of a record that is not remembered.
    unknown: dict[int, str]
    # The batch's first row that makes the memory forget a version.
    first_to_evict: int | None


@dataclass(frozen=True)
class Reconciler:
    """Compares a batch's rows with the records that are remembered."""

    spec: RecordSpec
    # Whether a record that differs only in its time is a correction, and not a repeat.
    time_is_a_value: bool
    # Whether the windowing will reject a new record that is late. The memory must not count such a one.
    rejects_late: bool
    # Under sampling weights each row is its own cluster, and must be withdrawn from the one that it was added to.
    id_is_cluster: bool
    # If rows age window by window: `Rows.window` for a key's change at some position among its changes in this batch.
    step_of: Callable[[str, int], int] | None

    def reconcile(
        self,
        memory: Memory,
        batch: Batch,
        ids: Sequence[str | None],
        arrivals: Mapping[str, Arrivals],
        none_for: Callable[[str], Arrivals],
    ) -> Reconciled:
        """Take the batch's messages one by one. `none_for` gives the empty arrivals of a key that has no row in it.

        A row that has an id, but is neither among the arrivals nor a deletion, was rejected. That also withdraws
        the record's earlier version, whose values are no longer true.
        """
        arrived, remember = self._versions(arrivals, ids), self.spec.remember
        known, end, unknown, first_to_evict = memory.find(set(ids)), memory.end, dict[int, str](), None
        changes, repeats = defaultdict[str, list[tuple[int, Change, Version]]](list), defaultdict[str, list[int]](list)
        added: list[tuple[str, Version]] = []
        for row, name in enumerate(ids):
            if row in batch.truncations:
                standing = memory.extended(added, remember).standing()
                for version in standing:
                    changes[version.key].append((row, Change.WITHDRAWN, version))
                if not standing:  # It counts as a repeat, so that an update still carries its warning.
                    repeats[""].append(row)
                memory, known, end, added = Memory(), {}, 0, []
            if name is None:
                continue
            number, old = known.get(name, (0, None))
            old = old if number >= end - remember else None
            counted = old if old and old.place >= 0 else None
            new, late = arrived.get(row, (None, False))
            if row in batch.deleted and not counted:
                if old is None:
                    reason = f"it withdraws the record {cells.show(name)}, which has not been seen or is forgotten"
                    unknown[row] = Fault(reason, Cause(self.spec.columns[0], "unknown_record"))
                elif row not in batch.trailing_tombstones:
                    repeats[old.key].append(row)
                continue
            if new and counted and (new.key, new.digest) == (counted.key, counted.digest):
                repeats[new.key].append(row)
                continue
            if counted:
                changes[counted.key].append((row, Change.REPLACED if new else Change.WITHDRAWN, counted))
            if new:
                new = new._replace(window=self.step_of(new.key, len(changes[new.key]))) if self.step_of else new
                changes[new.key].append((row, Change.REPLACING if counted else Change.NEW, new))
            kept = new if new and (counted or not late) else Version(old.key if old else "")
            if kept.place >= 0 or counted or old is None:
                added.append((name, kept))
                known[name], end = (end, kept), end + 1
                first_to_evict = row if first_to_evict is None and end > remember else first_to_evict
        memory = memory.extended(added, remember)
        by_key = {
            key: _as_changes(arrivals.get(key) or none_for(key), changes[key], repeats[key], ids)
            for key in dict.fromkeys([*arrivals, *changes, *repeats])
        }
        return Reconciled(memory, by_key, unknown, first_to_evict)

    def _versions(self, arrivals: Mapping[str, Arrivals], ids: Sequence[str | None]) -> dict[int, tuple[Version, bool]]:
        """By its number in the batch, each usable row as a version, and whether it will be rejected as late."""
        versions = {}
        for key, own in arrivals.items():
            rows, times, places = own.rows, own.event_times.tolist(), own.places.tolist()
            if self.id_is_cluster:
                rows = replace(rows, cluster=np.array([label_hash(ids[row] or "") for row in places]))
            marks, late = digests(rows, own.event_times * self.time_is_a_value), own.late & self.rejects_late
            for place, (row, is_late) in enumerate(zip(places, late.tolist(), strict=True)):
                versions[row] = Version(key, marks[place], times[place], rows, place), is_late
        return versions


def _as_changes(
    arrivals: Arrivals,
    changes: Sequence[tuple[int, Change, Version]],
    repeats: Sequence[int],
    ids: Sequence[str | None],
) -> Arrivals:
    places = np.array([row for row, _, _ in changes], dtype=np.int64)
    versions = [version for _, _, version in changes]
    rows = _gathered(versions).recoded(arrivals.rows.levels) if changes else arrivals.rows[:0]
    records = np.array([label_hash(ids[row] or "") for row in places.tolist()])
    return replace(
        arrivals,
        rows=replace(rows, change=np.array([change for _, change, _ in changes], dtype=np.int64), record=records),
        places=places,
        event_times=np.array([version.event_time for version in versions], dtype=np.int64),
        newest=np.append(arrivals.newest_before, arrivals.newest)[arrivals.places.searchsorted(places, side="right")],
        repeats=np.array(repeats, dtype=np.int64),
    )


def _gathered(versions: Sequence[Version]) -> Rows:
    """The rows of the versions that have one, in order."""
    tables: dict[int, tuple[Rows, list[int], list[int]]] = {}
    for order, version in enumerate(versions):
        if version.rows is not None:
            _, places, orders = tables.setdefault(id(version.rows), (version.rows, [], []))
            places.append(version.place)
            orders.append(order)
    joined = Rows.join([replace(rows[np.array(places)], window=None) for rows, places, _ in tables.values()])
    joined = joined[np.argsort(np.concatenate([orders for _, _, orders in tables.values()]))]
    windows = np.array([version.window for version in versions if version.rows is not None])
    return replace(joined, window=windows) if windows.any() else joined


def digests(rows: Rows, times: Ints) -> list[int]:
    """A hash of each row as the model has read it, so that 1 is 1.0 and a column that it does not use is no change."""
    cluster = [] if rows.cluster is None else [rows.cluster]
    numbers = np.column_stack([rows.response, rows.offset, rows.cases, rows.trials, rows.numbers, *cluster]) + 0.0
    numbers[np.isnan(numbers)] = np.nan
    labels = [own[codes] for own, codes in zip(_label_digests(rows.levels), rows.codes.T, strict=True)]
    return [_digest(row.tobytes()) for row in np.column_stack([numbers.view(np.int64), *labels, times])]


@lru_cache(maxsize=256)
def _label_digests(levels: Levels) -> list[Ints]:
    return [np.array([_digest(name.encode(errors="replace")) for name in names], dtype=np.int64) for names in levels]


def _digest(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), signed=True)
