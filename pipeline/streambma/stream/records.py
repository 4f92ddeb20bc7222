"""Remember records by id, so that a repeat counts once, a correction replaces, and a tombstone withdraws.

The memory is a log of versions, of which each id's latest counts. It grows at one end and is cut at the other, and
so a checkpoint has only its last page to write.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from streambma.arrays import Ints
from streambma.data.coding import Levels
from streambma.data.rows import Change, Rows
from streambma.settings import Settings
from streambma.stream.intake import NO_TIME, Intake
from streambma.values import cells
from streambma.values.faults import Cause, Fault

MOST_REMEMBERED = 10_000_000
FORGOTTEN = "records_forgotten"
# A batch is looked up in every page, so a long memory has larger pages and not more.
_LEAST_PAGE, _MOST_PAGES = 1024, 256


class RecordSpec(Settings):
    """The config's [records] table."""

    id: Annotated[str, Field(min_length=1)] | None = None
    remember: Annotated[int, Field(ge=1, le=MOST_REMEMBERED)] = 100_000


class Version(NamedTuple):
    """A record's values are `rows[place]`. One that was withdrawn or rejected has the place −1, and no rows."""

    key: str
    digest: int = 0
    dated: int = NO_TIME
    rows: Rows | None = None
    place: int = -1


@dataclass(frozen=True)
class Page:
    """Consecutive versions, from the one numbered `start`."""

    start: int
    ids: tuple[str, ...]
    keys: tuple[str, ...]
    digests: Ints
    dated: Ints
    places: Ints
    rows: Rows | None

    @classmethod
    def of(cls, start: int, ids: Sequence[str], versions: Sequence[Version]) -> "Page":
        keys, marks, dated, _, places = zip(*versions, strict=True)
        held = np.array(places) >= 0
        rows = _gathered(versions) if held.any() else None
        return cls(start, tuple(ids), keys, np.array(marks), np.array(dated), held * held.cumsum() - 1, rows)

    def __add__(self, later: "Page") -> "Page":
        places = np.where(later.places < 0, -1, later.places + len(self.rows or ()))
        vectors = np.append(self.digests, later.digests), np.append(self.dated, later.dated)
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
        return Version(self.keys[at], int(self.digests[at]), int(self.dated[at]), rows, place)


@dataclass(frozen=True)
class Memory:
    pages: tuple[Page, ...] = ()

    @property
    def end(self) -> int:
        """How many versions there have been."""
        return self.pages[-1].end if self.pages else 0

    def find(self, ids: set[str | None]) -> dict[str, tuple[int, Version]]:
        """The latest version of each that is here, with its number."""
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

    def extended(self, ids: Sequence[str], versions: Sequence[Version], remember: int) -> "Memory":
        pages, size, done = list(self.pages), max(_LEAST_PAGE, remember // _MOST_PAGES), 0
        while done < len(ids):
            last = pages.pop() if pages and len(pages[-1].ids) < size else None
            part = slice(done, done + size - (len(last.ids) if last else 0))
            page = Page.of(self.end + done, ids[part], versions[part])
            pages.append(last + page if last else page)
            done = part.stop
        return Memory(tuple(page for page in pages if page.end > self.end + len(ids) - remember))


class Reconciled(NamedTuple):
    """`unknown` are the deletions of records that are not remembered. From the row `full_at` on, some are forgotten."""

    memory: Memory
    intakes: dict[str, Intake]
    unknown: dict[int, str]
    full_at: int | None


def reconcile(
    memory: Memory,
    spec: RecordSpec,
    intakes: Mapping[str, Intake],
    idle: Callable[[str], Intake],
    ids: Sequence[str | None],
    deleted: Collection[int],
    echoes: Collection[int],
    *,
    by_time: bool,
) -> Reconciled:
    """Turn a batch's usable rows into changes to each key's rows, taking its messages one by one.

    `idle` gives the intake of a key that has no row here. An id with no usable row that is not `deleted` was rejected,
    which also withdraws its earlier version. `echoes` are deletions that are expected to follow another, and are
    no repeats. If `by_time`, a record's time is one of its values.
    """
    arrived = {}
    for key, intake in intakes.items():
        rows, times = intake.rows, intake.dated.tolist()
        marks = digests(rows, intake.dated * by_time)
        for place, (row, late) in enumerate(zip(intake.source.tolist(), intake.refused.tolist(), strict=True)):
            arrived[row] = Version(key, marks[place], times[place], rows, place), late
    known, end, unknown, full_at = memory.find(set(ids)), memory.end, dict[int, str](), None
    changes, repeats = defaultdict[str, list[tuple[int, Change, Version]]](list), defaultdict[str, list[int]](list)
    added: list[tuple[str, Version]] = []
    for row, name in enumerate(ids):
        if name is None:
            continue
        number, old = known.get(name, (0, None))
        old = old if number >= end - spec.remember else None
        counted = old if old and old.place >= 0 else None
        new, late = arrived.get(row, (None, False))
        if row in deleted and not counted:
            if old is None:
                reason = f"it withdraws the record {cells.show(name)}, which has not been seen or is forgotten"
                unknown[row] = Fault(reason, Cause(spec.id or "", "unknown_record"))
            elif row not in echoes:
                repeats[old.key].append(row)
            continue
        if new and counted and (new.key, new.digest) == (counted.key, counted.digest):
            repeats[new.key].append(row)
            continue
        if counted:
            changes[counted.key].append((row, Change.REPLACED if new else Change.WITHDRAWN, counted))
        if new:
            changes[new.key].append((row, Change.REPLACING if counted else Change.NEW, new))
        kept = new if new and (counted or not late) else Version(old.key if old else "")
        if kept.place >= 0 or counted or old is None:
            added.append((name, kept))
            known[name], end = (end, kept), end + 1
            full_at = row if full_at is None and end > spec.remember else full_at
    memory = memory.extended([name for name, _ in added], [version for _, version in added], spec.remember)
    touched = {
        key: _changed(intakes.get(key) or idle(key), changes[key], repeats[key])
        for key in dict.fromkeys([*intakes, *changes, *repeats])
    }
    return Reconciled(memory, touched, unknown, full_at)


def _changed(intake: Intake, changes: Sequence[tuple[int, Change, Version]], repeats: Sequence[int]) -> Intake:
    source = np.array([row for row, _, _ in changes], dtype=np.int64)
    versions = [version for _, _, version in changes]
    rows = _gathered(versions).recoded(intake.rows.levels) if changes else intake.rows[:0]
    return replace(
        intake,
        rows=replace(rows, change=np.array([change for _, change, _ in changes], dtype=np.int64)),
        source=source,
        dated=np.array([version.dated for version in versions], dtype=np.int64),
        newest=np.append(intake.before, intake.newest)[intake.source.searchsorted(source, side="right")],
        repeats=np.array(repeats, dtype=np.int64),
    )


def _gathered(versions: Sequence[Version]) -> Rows:
    """The rows of those that have any, in order."""
    tables: dict[int, tuple[Rows, list[int], list[int]]] = {}
    for order, version in enumerate(versions):
        if version.rows is not None:
            _, places, orders = tables.setdefault(id(version.rows), (version.rows, [], []))
            places.append(version.place)
            orders.append(order)
    joined = Rows.join([rows[np.array(places)] for rows, places, _ in tables.values()])
    return joined[np.argsort(np.concatenate([orders for _, _, orders in tables.values()]))]


def digests(rows: Rows, dated: Ints) -> list[int]:
    """Of the values as the model has read them, so that 1 is 1.0, and a column that it does not use is no change."""
    numbers = np.column_stack([rows.response, rows.offset, rows.cases, rows.trials, rows.numbers]) + 0.0
    numbers[np.isnan(numbers)] = np.nan
    labels = [own[codes] for own, codes in zip(_label_digests(rows.levels), rows.codes.T, strict=True)]
    return [_digest(row.tobytes()) for row in np.column_stack([numbers.view(np.int64), *labels, dated])]


@lru_cache(maxsize=256)
def _label_digests(levels: Levels) -> list[Ints]:
    return [np.array([_digest(name.encode(errors="replace")) for name in names], dtype=np.int64) for names in levels]


def _digest(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), signed=True)
