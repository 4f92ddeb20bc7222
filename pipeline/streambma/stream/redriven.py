"""Take in the copies that `redrive` has sent: each counts at most once, and its original is no longer rejected."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from streambma.stream.batch import Batch, Forgiven, Resent
from streambma.stream.keyless import Loss
from streambma.stream.ledger import Entry, Ledger, LedgerHead
from streambma.stream.state import NO_KEY, Partition
from streambma.values import cells
from streambma.values.faults import Fault, as_fault
from streambma.values.scalars import MAX_LABEL_LENGTH


def opened(partition: Partition, batch: Batch) -> Partition:
    """With a ledger, if these are Kafka's messages. Nothing else can be sent again."""
    if partition.ledger or batch.timestamps is None:
        return partition
    return replace(partition, ledger=Ledger(LedgerHead(batch.offset_of(0))))


def noted(
    partition: Partition, batch: Batch, rejected: Mapping[str, Mapping[int, str]], column: str | None
) -> Partition:
    """With the batch's rejected rows in the ledger. They are given by the key that has counted them."""
    rows = sorted((row, key) for key, own in rejected.items() for row in own)
    if not (partition.ledger and rows):
        return partition
    entries = (
        Entry(
            batch.offset_of(row),
            batch.origin(row).row,
            key,
            "" if key else _label(batch, column, row),
            as_fault(rejected[key][row]),
        )
        for row, key in rows
    )
    return replace(partition, ledger=partition.ledger.noting(entries))


def admitted(partition: Partition, batch: Batch, prefix: str, column: str | None) -> tuple[Partition, Batch]:
    """Close the originals of the batch's copies, and pass over each copied row that is not owed.

    The batch then lists the rejections that are `forgiven`, for whoever counts its rows to take out in their turn.
    `prefix` is the config's `state_prefix`, and `column` its key.
    """
    if not (batch.resent and (ledger := partition.ledger)):
        return partition, batch
    offsets, passed, forgiven = list(map(batch.offset_of, range(batch.size))), list[int](), list[Forgiven]()
    # The counts as they will be, from which to guess at what the ledger does not know.
    ahead = partition
    for offset, copy in batch.resent.items():
        rows, entries = range(bisect_left(offsets, offset), bisect_right(offsets, offset)), list[Entry]()
        if copy.offset >= ledger.head.start:
            ledger, entries = ledger.closing(copy.offset, copy.row)
            parts = {own.part for own in entries}
            if not parts or not (None in parts or copy.row is not None):
                passed += [row for row in rows if (batch.origin(row).row or 0) not in parts]
        elif _is_owed(ledger, copy, prefix) and (taken := ledger.taking_earlier(copy.offset, copy.row)):
            ledger, label = taken, _label(batch, column, rows[0]) if rows else NO_KEY
            entries += _guessed(ahead, copy, label) if copy.rejected_by == prefix else ()
        else:
            passed += rows
        for entry in entries:
            forgiven.append(Forgiven(rows.start, offset, entry.key, entry.fault))
            ahead = _without(ahead, entry)
    partition = replace(partition, ledger=ledger, keyless=ahead.keyless)
    return partition, replace(batch.passing_over(passed), forgiven=forgiven)


def forgiving(partition: Partition, forgiven: Iterable[Forgiven]) -> Partition:
    """With these rejections taken out of the counts at once."""
    for own in forgiven:
        if state := partition.keys.get(own.key):
            partition = partition.holding(own.key, state.stream.forgiving(own.fault))
    return partition


def _without(partition: Partition, entry: Entry) -> Partition:
    keyless = partition.keyless
    if (loss := keyless.keys.get(entry.label)) and loss.rows:
        loss = Loss(loss.rows - 1, loss.tally.without(entry.fault))
        keyless = replace(keyless, keys=keyless.keys | {entry.label: loss})
    return forgiving(replace(partition, keyless=keyless), [Forgiven(0, 0, entry.key, entry.fault)])


def _is_owed(ledger: Ledger, copy: Resent, prefix: str) -> bool:
    """For an original from before the ledger. Another model that read it has accepted it, unless it needed repair."""
    return copy.rejected_by == prefix or copy.repaired or not ledger.head.forgot


def _guessed(partition: Partition, copy: Resent, label: str) -> Iterator[Entry]:
    """For an original from before the ledger: it is taken to have had its key's commonest cause."""
    for key in label, NO_KEY:
        if key in partition.keys and (stream := partition.keys[key].stream).rejected:
            tally = stream.closed.tally + stream.tally
            fault = Fault("", *(cause for cause, _ in tally.ranked()[:1]))
            if tally.outcomes.weight:
                fault.outcome, fault.weight = tally.outcomes.mean, tally.outcomes.weight / stream.rejected
            yield Entry(copy.offset, copy.row, key, "" if key else label, fault)
            return


def _label(batch: Batch, column: str | None, row: int) -> str:
    return (cells.to_label(cells.cell(batch.columns[column], row)) or "")[: MAX_LABEL_LENGTH + 1] if column else ""
