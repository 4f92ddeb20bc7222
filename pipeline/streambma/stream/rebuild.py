"""Summarise a key's records anew from memory, once taking rows out has cost accuracy."""

from collections import Counter
from dataclasses import replace

import numpy as np

from streambma.data.rows import Rows
from streambma.stream.records import Memory, digests
from streambma.summaries.engine import Engine
from streambma.summaries.summary import Summary
from streambma.summaries.withdrawal import lost_to_cancellation

# Rows are subtracted at another estimate than they were added at. Up to this share of the weight, that costs little.
_TURNOVER = 0.25


def needs_rebuilding(engine: Engine, summary: Summary) -> bool:
    if not (summary.removed and summary.count):
        return False
    rows_read = summary.count + summary.corrections + summary.withdrawals
    approximate = engine.entry.rereads and rows_read > engine.spec.keep_rows
    if approximate and summary.removed.weight > _TURNOVER * summary.moments.weight:
        return True
    return bool(lost_to_cancellation(summary.moments, summary.removed).any())


def rebuilt(engine: Engine, summary: Summary, memory: Memory, key: str, unlearned: Rows) -> Summary:
    """`unlearned` are the changes in open windows, which the memory has and the summary has not."""
    parts = memory.counted(key)
    if len(unlearned):
        added, removed = (rows and replace(rows, change=None) for rows in unlearned.by_sign())
        present = Rows.join([*parts, removed] if removed else parts)
        parts = [_without(present, added) if added else present]
    return engine.rebuilt(summary, Rows.join(parts))


def _without(rows: Rows, others: Rows) -> Rows:
    """The rows, less one equal row for each of the `others`."""

    def identities(own: Rows) -> list[tuple[int, int]]:
        zeros = np.zeros(len(own), np.int64)
        values = digests(own, zeros if own.time is None else np.nan_to_num(own.time).astype(np.int64))
        return list(zip(values, (zeros if own.window is None else own.window).tolist(), strict=True))

    unwanted, kept = Counter(identities(others)), []
    for place, identity in enumerate(identities(rows)):
        unwanted[identity] -= 1
        if unwanted[identity] < 0:
            kept.append(place)
    return rows[np.array(kept, dtype=np.int64)]
