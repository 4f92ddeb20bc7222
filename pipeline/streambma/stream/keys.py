"""Route a batch's rows to one feed for each key."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from streambma.arrays import Floats, Ints
from streambma.data.coding import MAX_LABEL_LENGTH
from streambma.stream.intake import NO_TIME, Intake
from streambma.stream.rebuild import restated
from streambma.stream.records import Memory, RecordSpec, reconcile
from streambma.stream.splitting import SplitReader
from streambma.stream.strays import Strays
from streambma.stream.windows import Closed, Feed, WindowSpec, arrive, cut, event_times
from streambma.summaries.core import Engine, Estimate
from streambma.values import cells
from streambma.values.faults import Cause, Fault
from streambma.values.ids import id_of

# The one feed of a pipeline without keys. With keys, it counts the rejected rows that belong to none.
NO_KEY = ""


@dataclass(frozen=True)
class Batch:
    """Rows, why some cannot be used, and the times of their messages where those are needed.

    `deleted` are the rows that withdraw a record, each with its id. `echoes` are some of those: see `reconcile`.
    """

    columns: cells.Columns
    unusable: Mapping[int, str] = field(default_factory=dict)
    stamps: Floats | None = None
    deleted: Mapping[int, str] = field(default_factory=dict)
    echoes: Collection[int] = ()


@dataclass(frozen=True)
class Partition:
    """Each key's feed, the records that are remembered, and the rejected rows of keys that had no feed."""

    feeds: dict[str, Feed]
    memory: Memory = field(default_factory=Memory)
    strays: Strays = field(default_factory=Strays)


def route(
    engine: Engine,
    spec: WindowSpec,
    records: RecordSpec,
    partition: Partition,
    batch: Batch,
    on_close: Callable[[str, Closed], None],
    expansion_points: Mapping[str, Estimate],
    on_full: Callable[[int], None],
) -> tuple[Partition, dict[int, str]]:
    """Take in a batch; returns the new state, and the reason for each rejected row.

    `expansion_points` are estimates from an earlier pass over these rows. `on_full` gets the first
    row that makes the memory forget a record.
    """
    columns, stamps = batch.columns, batch.stamps
    feeds, memory, strays = dict(partition.feeds), partition.memory, partition.strays
    everything, times, faults = np.arange(len(next(iter(columns.values())))), None, dict[int, str]()
    if stamps is not None and (spec.seconds or engine.ageing.by_time):
        times, faults = event_times(spec, columns, stamps, engine.spec.date_format)
    ids = _ids(records.id, batch, faults) if records.id else []
    faults = {**faults, **batch.unusable, **dict.fromkeys(batch.deleted, "")}
    reader, groups = SplitReader(engine.coding, columns, faults), {NO_KEY: everything}
    if spec.group_by:
        groups = _groups(engine, spec, spec.group_by, feeds, columns[spec.group_by], reader, faults)

    intakes, rejected, new_feed = {}, defaultdict[str, dict[int, str]](dict), cache(lambda: Feed(engine.start()))
    timing = None if times is None or stamps is None else (times, stamps)
    for key, places in groups.items():
        feed = feeds.get(key) or new_feed()
        rows, source, reasons = reader.read(places, feed.stream.open.levels)
        feed, intakes[key] = arrive(engine, spec, feed, rows, source, timing)
        feeds[key] = feed if stamps is None or not len(places) else replace(feed, sent=int(stamps[places[-1]]))
        rejected[key] = {place: reason for place, reason in reasons.items() if place not in batch.deleted}
    if spec.group_by:
        keyless = np.delete(everything, np.concatenate([everything[:0], *groups.values()])).tolist()
        rejected[NO_KEY] = {row: faults[row] for row in keyless if row not in batch.deleted}
        strays = strays.counting(columns[spec.group_by], rejected[NO_KEY], spec)

    if records.id:

        def idle(key: str) -> Intake:
            feed = feeds[key] = feeds.get(key) or new_feed()
            return Intake.untimed(feed.stream.open[:0], everything[:0], NO_TIME if feed.newest is None else feed.newest)

        memory, intakes, unknown, full_at = reconcile(
            memory, records, intakes, idle, ids, batch.deleted, batch.echoes, by_time=bool(spec.time_column)
        )
        if full_at is not None:
            on_full(full_at)
        rejected[NO_KEY] = dict(sorted((rejected[NO_KEY] | unknown).items()))
    if NO_KEY not in intakes and rejected[NO_KEY]:
        feed = feeds.get(NO_KEY) or new_feed()
        feeds[NO_KEY] = replace(feed, stream=feed.stream.rejecting(rejected[NO_KEY].values()))
    for key, intake in intakes.items():
        guided = engine.expanding_at(expansion_points.get(key))
        mend = partial(restated, guided, memory, key) if records.id else None
        feeds[key], rejected[key] = cut(guided, spec, feeds[key], intake, rejected[key], partial(on_close, key), mend)
    rejections = dict(sorted(pair for reasons in rejected.values() for pair in reasons.items()))
    return Partition(feeds, memory, strays), rejections


def _ids(name: str, batch: Batch, faults: dict[int, str]) -> list[str | None]:
    """Each row's record. A row that names none gets a reason in `faults`, and so can withdraw nothing."""
    values = cells.to_values(batch.columns[name])
    ids = [None if row in batch.unusable else id_of(value) for row, value in enumerate(values)]
    for row in (row for row, found in enumerate(ids) if found is None):
        reason = f"the id {name} is missing, a rounded number, or not a label of at most {MAX_LABEL_LENGTH} characters"
        faults[row] = Fault(reason, Cause(name, "missing" if cells.is_missing(values[row]) else "invalid"))
    for row, found in batch.deleted.items():
        ids[row] = found
    return ids


def _groups(
    engine: Engine,
    spec: WindowSpec,
    name: str,
    feeds: Mapping[str, Feed],
    column: cells.Cells,
    reader: SplitReader,
    faults: dict[int, str],
) -> dict[str, Ints]:
    """Each key's rows; all others get a reason in `faults`. A key begins at its first usable row."""
    labels = cells.to_labels(column)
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
        _, usable, reasons = reader.read(rows, engine.coding.declared_levels)
        faults |= reasons
        if len(usable):
            candidates.append((key, rows[rows >= usable[0]]))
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
