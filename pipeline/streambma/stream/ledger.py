"""Which of a partition's latest messages were rejected, so that one which `redrive` sends again counts exactly once.

A copy counts only if this very state rejected its original. A replay under a mended config accepts the original, and
so passes over the copy.
"""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.values.faults import Cause, Fault

_PAGE_ENTRIES, _PAGES = 2000, 100
_PART_BITS = 23
_CLOSED = -1


class Entry(NamedTuple):
    """A rejected row. `part` is its place in a message that gave several, `key` the one whose state counted it.

    If that is no key, `label` is the one that the row named.
    """

    offset: int
    part: int | None
    key: str
    label: str
    fault: Fault


@dataclass(frozen=True)
class LedgerPage:
    """For each entry: its place, its number among the `kinds` or else −1 once it is closed, and its outcome and weight.

    A kind is a key, a label, and then the column and the code of each cause.
    """

    places: Ints
    codes: Ints
    outcomes: Floats
    kinds: tuple[tuple[str, ...], ...]

    def extended(self, entries: list[Entry]) -> "LedgerPage":
        kinds = {kind: code for code, kind in enumerate(self.kinds)}
        named = ((own.key, own.label, *(word for cause in own.fault.causes for word in cause)) for own in entries)
        codes = [kinds.setdefault(kind, len(kinds)) for kind in named]
        return LedgerPage(
            np.append(self.places, [_place(own.offset, own.part) for own in entries]),
            np.append(self.codes, codes),
            np.vstack([self.outcomes, [(own.fault.outcome, own.fault.weight) for own in entries]]),
            tuple(kinds),
        )

    def entry(self, at: int) -> Entry:
        (key, label, *words), (offset, part) = self.kinds[self.codes[at]], divmod(int(self.places[at]), 1 << _PART_BITS)
        fault = Fault("", *map(Cause, words[::2], words[1::2]))
        fault.outcome, fault.weight = self.outcomes[at].tolist()
        return Entry(offset, part - 1 if part else None, key, label, fault)


_EMPTY = LedgerPage(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 2)), ())


@dataclass(frozen=True)
class LedgerHead:
    """The pages have every rejection from the offset `start` on. If it `forgot`, earlier ones were read and dropped.

    `earlier` are the places before the start for which a copy has been taken.
    """

    start: int
    forgot: bool = False
    earlier: Ints = field(default_factory=lambda: np.zeros(0, np.int64))


@dataclass(frozen=True)
class Ledger:
    head: LedgerHead
    pages: tuple[LedgerPage, ...] = ()

    def noting(self, entries: Iterable[Entry]) -> "Ledger":
        """The entries are in the order of their rows."""
        pages, left = list(self.pages), list(entries)
        while left:
            last = pages.pop() if pages and len(pages[-1].places) < _PAGE_ENTRIES else _EMPTY
            room = _PAGE_ENTRIES - len(last.places)
            pages.append(last.extended(left[:room]))
            left = left[room:]
        return Ledger(self.head, tuple(pages))._bounded()

    def followed_by(self, later: "Ledger") -> "Ledger":
        return later if later.head.forgot else Ledger(self.head, self.pages + later.pages)._bounded()

    def closing(self, offset: int, part: int | None) -> tuple["Ledger", list[Entry]]:
        """Close the open entries of a message, or of that one `part` of it, and return them."""
        low = _place(offset, part)
        high = _place(offset + 1, None) if part is None else low + 1
        pages, found = list(self.pages), list[Entry]()
        first = max(bisect_right(pages, low - 1, key=lambda page: page.places[0]) - 1, 0)
        for number, page in enumerate(pages[first:], first):
            if page.places[0] >= high:
                break
            if chosen := [at for at in range(*page.places.searchsorted([low, high])) if page.codes[at] != _CLOSED]:
                found += map(page.entry, chosen)
                pages[number] = replace(page, codes=page.codes.copy())
                pages[number].codes[chosen] = _CLOSED
        return Ledger(self.head, tuple(pages)), found

    def taking_earlier(self, offset: int, part: int | None) -> "Ledger | None":
        """With a copy of a message from before the start noted; or None if one has been taken already."""
        if (place := _place(offset, part)) in self.head.earlier:
            return None
        earlier = np.append(self.head.earlier, place)[-_PAGES * _PAGE_ENTRIES :]
        return replace(self, head=replace(self.head, earlier=earlier))

    def _bounded(self) -> "Ledger":
        if len(self.pages) <= _PAGES:
            return self
        start = (int(self.pages[-_PAGES - 1].places[-1]) >> _PART_BITS) + 1
        return Ledger(replace(self.head, start=start, forgot=True), self.pages[-_PAGES:])


def _place(offset: int, part: int | None) -> int:
    return (offset << _PART_BITS) + (0 if part is None else part + 1)
