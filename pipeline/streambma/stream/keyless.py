"""Rejected rows that no key's state has counted, because their key had not started in their partition.

The key may have a model all the same, from later rows or from other partitions, and its updates must count them.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace

from streambma.analysis.analysis import Analysis
from streambma.data.coding import MAX_LABEL_LENGTH
from streambma.values import cells
from streambma.values.faults import Tally

# A column of ids, taken for the key by mistake, must not grow the state for ever.
_LEAST_TRACED, _TRACED_A_KEY = 1000, 2


@dataclass(frozen=True)
class Loss:
    rows: int = 0
    tally: Tally = field(default_factory=Tally)

    def __add__(self, other: "Loss") -> "Loss":
        return Loss(self.rows + other.rows, self.tally + other.tally)


@dataclass(frozen=True)
class KeylessRejections:
    """`keys` has room for a limited number. `untraced` counts the rows of any further keys."""

    keys: dict[str, Loss] = field(default_factory=dict)
    untraced: int = 0

    def __add__(self, other: "KeylessRejections") -> "KeylessRejections":
        keys = self.keys | {key: self.keys.get(key, Loss()) + loss for key, loss in other.keys.items()}
        return KeylessRejections(keys, self.untraced + other.untraced)

    def counting(self, column: cells.Cells, faults: Mapping[int, str], max_keys: int) -> "KeylessRejections":
        if not faults:
            return self
        labels, by_key = cells.to_labels(column), defaultdict[str, list[str]](list)
        for row, reason in faults.items():
            if labels.codes[row] >= 0 and 0 < len(key := labels.names[labels.codes[row]]) <= MAX_LABEL_LENGTH:
                by_key[key].append(reason)
        keys, untraced = dict(self.keys), self.untraced
        for key, reasons in by_key.items():
            if key in keys or len(keys) < max(_LEAST_TRACED, _TRACED_A_KEY * max_keys):
                known = keys.get(key) or Loss()
                keys[key] = Loss(known.rows + len(reasons), known.tally.counting(reasons))
            else:
                untraced += len(reasons)
        return KeylessRejections(keys, untraced) if by_key else self


def with_losses(analysis: Analysis, key: str, keyless: Iterable[KeylessRejections]) -> Analysis:
    """The same posterior, with the key's rows from `keyless` counted among its rejected ones."""
    summary = analysis.summary
    for loss in (own.keys[key] for own in keyless if key in own.keys):
        summary = replace(summary, rejected=summary.rejected + loss.rows, tally=summary.tally + loss.tally)
    if summary is analysis.summary:
        return analysis
    if summary.informative:
        # The posterior is worked out before the copy is made, so that the two analyses share it.
        _ = analysis.estimate
    other = copy(analysis)
    other.summary = summary
    return other
