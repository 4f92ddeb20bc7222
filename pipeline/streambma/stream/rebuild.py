"""Summarise a key's records anew from memory, once taking rows out has cost accuracy."""

from collections import Counter
from dataclasses import replace

import numpy as np

from streambma.data.rows import Rows
from streambma.stream.records import Memory, digests
from streambma.summaries.core import Engine, Summary
from streambma.summaries.withdrawal import lost_to_cancellation

# Rows are subtracted at another estimate than they were folded at. Up to this share of the weight, that costs little.
_TURNOVER = 0.25


def restated(engine: Engine, memory: Memory, key: str, summary: Summary, pending: Rows | None = None) -> Summary:
    """`pending` are the changes that the memory has and the summary has not. A memory that has forgotten is no help."""
    if not (summary.removed and summary.count and memory.pages) or memory.pages[0].start:
        return summary
    folds = not engine.entry.exact and summary.count + summary.corrections + summary.withdrawals > engine.spec.keep_rows
    turned_over = folds and summary.removed.weight > _TURNOVER * summary.moments.weight
    if not (turned_over or lost_to_cancellation(summary.moments, summary.removed).any()):
        return summary
    parts = memory.counted(key)
    if pending and pending.change is not None:
        undone = Rows.join([*parts, replace(pending[np.flatnonzero(pending.change < 0)], change=None)])
        parts = [_less(undone, pending[np.flatnonzero(pending.change >= 0)])]
    empty = replace(engine.widen(engine.start().closed, summary.levels, anew=True), clock=summary.clock)
    fresh = engine.add(empty, Rows.join(parts))
    return replace(summary, levels=fresh.levels, moments=fresh.moments, method=fresh.method, removed=None)


def _less(rows: Rows, others: Rows) -> Rows:
    def marks(own: Rows) -> list[int]:
        return digests(own, np.zeros(len(own), np.int64) if own.time is None else own.time.view(np.int64))

    unwanted, kept = Counter(marks(others)), []
    for place, mark in enumerate(marks(rows)):
        unwanted[mark] -= 1
        if unwanted[mark] < 0:
            kept.append(place)
    return rows[np.array(kept, dtype=np.int64)]
