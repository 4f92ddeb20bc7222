"""Route a batch's rows to one feed for each key."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.engine.core import Engine, Estimate
from streambma.engine.windows import Closed, Feed, WindowSpec, cut, event_times
from streambma.features import cells
from streambma.features.coding import MAX_LABEL_LENGTH
from streambma.features.faults import Cause, Fault
from streambma.features.rows import read_rows

# The one feed of a pipeline without keys. With keys, it counts the rejected rows that belong to none.
NO_KEY = ""


def route(
    engine: Engine,
    spec: WindowSpec,
    feeds: Mapping[str, Feed],
    columns: cells.Columns,
    stamps: Floats | None,
    unusable: Mapping[int, str],
    on_close: Callable[[str, Closed], None],
    guides: Mapping[str, Estimate],
) -> tuple[dict[str, Feed], dict[int, str]]:
    """Take in a batch; returns the new feeds, and the reason for each rejected row.

    `stamps` are the times of the rows' messages, which only event-time windows need. `guides` are each key's
    estimate from an earlier pass over these rows, if there was one.
    """
    times, faults = (None, {}) if stamps is None else event_times(spec, columns, stamps, engine.spec.date_format)
    faults |= unusable
    feeds = dict(feeds)
    if spec.group_by is None:
        feed, engine = feeds.get(NO_KEY) or Feed(engine.start()), engine.guided(guides.get(NO_KEY))
        feeds[NO_KEY], faults = cut(engine, spec, feed, columns, times, faults, lambda closed: on_close(NO_KEY, closed))
        return feeds, faults
    keyless = np.ones(len(columns[spec.group_by]), dtype=np.bool_)
    for key, rows in _groups(engine, spec, spec.group_by, feeds, columns, faults).items():

        def close(closed: Closed, key: str = key, rows: Ints = rows) -> None:
            on_close(key, replace(closed, last_row=int(rows[closed.last_row])))

        feed, own_times = feeds.get(key) or Feed(engine.start()), None if times is None else times[rows]
        own = engine.guided(guides.get(key))
        feeds[key], rejections = cut(own, spec, feed, _take(columns, rows), own_times, _among(faults, rows), close)
        faults |= {int(rows[row]): reason for row, reason in rejections.items()}
        keyless[rows] = False
    if keyless.any():
        stream = feeds[NO_KEY].stream if NO_KEY in feeds else engine.start()
        feeds[NO_KEY] = Feed(stream.rejecting([faults[row] for row in np.flatnonzero(keyless).tolist()]))
    return feeds, dict(sorted(faults.items()))


def _groups(
    engine: Engine,
    spec: WindowSpec,
    name: str,
    feeds: Mapping[str, Feed],
    columns: cells.Columns,
    faults: dict[int, str],
) -> dict[str, Ints]:
    """Each key's rows; all others get a reason in `faults`. A key begins at its first usable row."""
    labels = cells.to_labels(columns[name])
    order = np.argsort(labels.codes, kind="stable")
    codes, starts = np.unique(labels.codes[order], return_index=True)
    groups, new = {}, []

    def refuse(rows: Ints, kind: str, reason: str) -> None:
        for row in rows.tolist():
            faults.setdefault(row, Fault(reason, Cause(name, kind)))

    for code, rows in zip(codes.tolist(), np.split(order, starts)[1:], strict=True):
        key = labels.names[code] if code >= 0 else NO_KEY
        if key == NO_KEY or len(key) > MAX_LABEL_LENGTH:
            refuse(
                rows,
                "missing" if key == NO_KEY else "invalid",
                f"the key {name} is missing, or is not a label of at most {MAX_LABEL_LENGTH} characters",
            )
        elif key in feeds:
            groups[key] = rows
        else:
            new.append((key, rows))
    room = spec.max_keys - len(feeds.keys() - {NO_KEY})
    candidates = []
    for key, rows in new:
        _, reasons = read_rows(engine.coding, _take(columns, rows), engine.coding.declared_levels, _among(faults, rows))
        first = next((row for row in range(len(rows)) if row not in reasons), len(rows))
        faults |= {int(rows[row]): reason for row, reason in reasons.items()}
        if first < len(rows):
            candidates.append((key, rows[first:]))
    for rank, (key, rows) in enumerate(sorted(candidates, key=lambda candidate: candidate[1][0])):
        if rank < room:
            groups[key] = rows
        else:
            refuse(
                rows,
                "too_many_levels",
                f"{name} is {cells.show(key)}, one key more than window.max_keys ({spec.max_keys}) allows",
            )
    return groups


def _take(columns: cells.Columns, rows: Ints) -> cells.Columns:
    places = rows.tolist()
    return {
        name: [column[row] for row in places] if isinstance(column, list) else column.take(rows)
        for name, column in columns.items()
    }


def _among(faults: Mapping[int, str], rows: Ints) -> dict[int, str]:
    return {index: faults[row] for index, row in enumerate(rows.tolist()) if row in faults} if faults else {}
