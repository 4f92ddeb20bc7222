"""Notice a record whose messages have come to more than one input partition.

Each partition remembers only its own records, so such a record counts twice, or is never withdrawn. That happens when
producers use different partitioners or keys, and when a topic gains partitions. This looks at the ids themselves, so it
finds any such record whatever the cause, and raises no false alarm under a partitioner of the producer's own.
"""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from streambma.arrays import Ints
from streambma.stream.stages.events import IDS_A_MESSAGE, SeenIds

# No run grows beyond this share of the index, so that the oldest can be dropped whole.
_RUNS_AT_MOST_SIZE = 4


def seen_ids(source: str, ids: Iterable[str | None]) -> Iterator[SeenIds]:
    digests = (hashlib.blake2b(own.encode(errors="replace"), digest_size=8).digest() for own in ids if own is not None)
    hashes = np.unique(np.frombuffer(b"".join(digests), "<i8"))
    for start in range(0, len(hashes), IDS_A_MESSAGE):
        yield SeenIds(source, hashes[start : start + IDS_A_MESSAGE])


@dataclass(frozen=True)
class IdRun:
    """Sorted hashes of ids, and for each the number of the source that it first came to."""

    hashes: Ints
    sources: Ints


@dataclass(frozen=True)
class IdIndex:
    """The runs are oldest first, and get smaller towards the end. A checkpoint has only the last few to write."""

    sources: tuple[str, ...] = ()
    runs: tuple[IdRun, ...] = ()

    def including(self, seen: SeenIds, remember: int) -> tuple["IdIndex", str | None]:
        """Also returns another source that has had one of these ids, if any. It keeps `remember` ids a source."""
        sources = self.sources if seen.source in self.sources else (*self.sources, seen.source)
        number, new = sources.index(seen.source), seen.hashes
        for run in self.runs:
            places = run.hashes.searchsorted(new).clip(max=len(run.hashes) - 1)
            found = run.hashes[places] == new
            if len(others := np.setdiff1d(run.sources[places[found]], number)):
                return self, sources[others[0]]
            new = new[~found]
        if not len(new):
            return self, None
        runs, capacity = [*self.runs, IdRun(new, np.full(len(new), number))], remember * len(sources)
        while len(runs) > 1 and len(runs[-2].hashes) <= min(2 * len(runs[-1].hashes), capacity // _RUNS_AT_MOST_SIZE):
            last, before = runs.pop(), runs.pop()
            order = np.argsort(hashes := np.append(before.hashes, last.hashes), kind="stable")
            runs.append(IdRun(hashes[order], np.append(before.sources, last.sources)[order]))
        while sum(len(run.hashes) for run in runs[1:]) >= capacity:
            del runs[0]
        return IdIndex(sources, tuple(runs)), None
