"""Put back the text that a change event leaves out because it did not change.

PostgreSQL does not log a long value again with an update that leaves it unchanged, and Debezium sends a placeholder.
The memory of records cannot help: it holds what the formula made of the text, such as its length, and nothing for a
record that was rejected. So the text has a log of its own, which also grows at one end and is cut at the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import orjson

from streambma.stream.batch import Batch
from streambma.values.faults import Cause, Fault

# The feed warning, which is followed by a colon and the column.
UNAVAILABLE = "unavailable_values"
MOST_CHARACTERS = 64_000_000
_PAGE_ENTRIES, _PAGE_CHARACTERS = 1024, 250_000
_NO_TEXT = "{}"


@dataclass(frozen=True)
class TextPage:
    """Consecutive entries of the log. Each has a record's id, and its texts by column as a JSON object."""

    number: int
    ids: tuple[str, ...]
    texts: tuple[str, ...]

    @cached_property
    def by_id(self) -> dict[str, str]:
        return dict(zip(self.ids, self.texts, strict=True))

    @cached_property
    def characters(self) -> int:
        return sum(map(len, self.texts))


TextLog = tuple[TextPage, ...]


def restore_unchanged(log: TextLog, batch: Batch, ids: Sequence[str | None], remember: int) -> tuple[TextLog, Batch]:
    """Fill in the batch's left-out cells, and remember its texts. A row whose text is not in the log is rejected."""
    wanted = {*ids, *batch.former_ids.values()}
    latest = {name: page.by_id[name] for page in log for name in page.by_id.keys() & wanted}
    columns = {name: list(batch.columns[name]) for name in batch.text_columns}
    unusable, warnings, entries = dict(batch.unusable), dict(batch.warnings), []
    for row, name in enumerate(ids):
        if name is None or row in batch.deleted:
            continue
        for column in batch.left_out.get(row, ()):
            earlier = orjson.loads(latest.get(batch.former_ids.get(row, name), _NO_TEXT)).get(column)
            if column in columns:
                columns[column][row] = earlier
            if earlier is None or column not in columns:
                reason = f"the event leaves out {column} as unchanged, and its earlier value is not remembered"
                unusable[row] = Fault(reason, Cause(column, "unreadable"))
                warnings.setdefault(f"{UNAVAILABLE}:{column}", batch.offset_of(row))
        texts = orjson.dumps({column: own[row] for column, own in columns.items() if type(own[row]) is str}).decode()
        if texts != latest.get(name, _NO_TEXT):
            latest[name] = texts
            entries.append((name, texts))
    filled = replace(batch, columns={**batch.columns, **columns}, unusable=unusable, warnings=warnings)
    return _extended(log, entries, remember) if entries else log, filled


def _extended(log: TextLog, entries: Sequence[tuple[str, str]], remember: int) -> TextLog:
    """With the entries added, and without the oldest pages that are beyond either limit."""
    *pages, last = log or [TextPage(0, (), ())]
    number, ids, texts, characters = last.number, list(last.ids), list(last.texts), last.characters
    for name, text in entries:
        if len(ids) >= _PAGE_ENTRIES or characters >= _PAGE_CHARACTERS:
            pages.append(TextPage(number, tuple(ids), tuple(texts)))
            number, ids, texts, characters = number + 1, [], [], 0
        ids.append(name)
        texts.append(text)
        characters += len(text)
    kept, count = [TextPage(number, tuple(ids), tuple(texts))], len(ids)
    while pages and count < remember and characters + pages[-1].characters <= MOST_CHARACTERS:
        kept.append(pages.pop())
        count, characters = count + len(kept[-1].ids), characters + kept[-1].characters
    return tuple(reversed(kept))
