"""Rows that were rejected in a partition where their key had no feed. The key may have a model from other rows."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace

from streambma.analysis.analysis import Analysis
from streambma.data.coding import MAX_LABEL_LENGTH
from streambma.stream.windows import WindowSpec
from streambma.values import cells
from streambma.values.faults import Tally

# A column of ids, taken for the key by mistake, must not grow the state for ever.
_LEAST_TRACED, _TRACED_A_KEY = 1000, 2


@dataclass(frozen=True)
class Loss:
    rows: int = 0
    tally: Tally = field(default_factory=Tally)


@dataclass(frozen=True)
class Strays:
    """`untraced` counts the rows of keys beyond those that there is room for here."""

    keys: dict[str, Loss] = field(default_factory=dict)
    untraced: int = 0

    def counting(self, column: cells.Cells, faults: Mapping[int, str], spec: WindowSpec) -> "Strays":
        if not faults:
            return self
        labels, by_key = cells.to_labels(column), defaultdict[str, list[str]](list)
        for row, reason in faults.items():
            if labels.codes[row] >= 0 and 0 < len(key := labels.names[labels.codes[row]]) <= MAX_LABEL_LENGTH:
                by_key[key].append(reason)
        keys, untraced = dict(self.keys), self.untraced
        for key, reasons in by_key.items():
            if key in keys or len(keys) < max(_LEAST_TRACED, _TRACED_A_KEY * spec.max_keys):
                known = keys.get(key) or Loss()
                keys[key] = Loss(known.rows + len(reasons), known.tally.counting(reasons))
            else:
                untraced += len(reasons)
        return Strays(keys, untraced) if by_key else self


def with_losses(analysis: Analysis, key: str, strays: Iterable[Strays]) -> Analysis:
    """The same posterior, with the key's stray rows among its rejected ones."""
    summary = analysis.summary
    for loss in (own.keys[key] for own in strays if key in own.keys):
        summary = replace(summary, rejected=summary.rejected + loss.rows, tally=summary.tally + loss.tally)
    if summary is analysis.summary:
        return analysis
    if summary.informative:
        # Worked out first, so that both have it.
        _ = analysis.estimate
    other = copy(analysis)
    other.summary = summary
    return other
