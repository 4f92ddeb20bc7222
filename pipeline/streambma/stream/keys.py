"""Group a batch's rows by the key that `group_by` names."""

from collections.abc import Collection

import numpy as np

from streambma.arrays import Ints
from streambma.stream.splitting import SplitReader
from streambma.stream.state import NO_KEY
from streambma.values import cells
from streambma.values.faults import Cause, Fault
from streambma.values.scalars import MAX_LABEL_LENGTH


def rows_by_key(column: cells.Cells) -> dict[str, Ints]:
    """The numbers of each key's rows. Those whose key is missing are under NO_KEY."""
    labels = cells.to_labels(column).renamed(lambda name: name or None)
    order = np.argsort(labels.codes, kind="stable")
    codes, starts = np.unique(labels.codes[order], return_index=True)
    names = (labels.names[code] if code >= 0 else NO_KEY for code in codes.tolist())
    return dict(zip(names, np.split(order, starts)[1:], strict=True))


def admit_keys(
    name: str, column: cells.Cells, known: Collection[str], max_keys: int, reader: SplitReader
) -> tuple[dict[str, Ints], dict[int, str]]:
    """The rows of each key that has a model or may start one; and a reason for every other row.

    A new key starts at its first usable row, so that rows which are rejected anyway use up none of `max_keys`.
    """
    groups, faults, candidates = {}, dict[int, str](), []

    def refuse(rows: Ints, kind: str, reason: str) -> None:
        for row in rows.tolist():
            faults.setdefault(row, reader.unusable.get(row, Fault(reason, Cause(name, kind))))

    for key, rows in rows_by_key(column).items():
        if key == NO_KEY or len(key) > MAX_LABEL_LENGTH:
            reason = f"the key {name} is missing, or is not a label of at most {MAX_LABEL_LENGTH} characters"
            refuse(rows, "missing" if key == NO_KEY else "invalid", reason)
        elif key in known:
            groups[key] = rows
        else:
            _, usable, reasons = reader.read(rows)
            faults |= reasons
            if len(usable):
                candidates.append((key, rows[rows >= usable[0]]))
    room = max_keys - len(known) + (NO_KEY in known)
    for rank, (key, rows) in enumerate(sorted(candidates, key=lambda candidate: candidate[1][0])):
        if rank < room:
            groups[key] = rows
        else:
            reason = f"{name} is {cells.show(key)}, one key more than window.max_keys ({max_keys}) allows"
            refuse(rows, "too_many_levels", reason)
    return groups, faults
