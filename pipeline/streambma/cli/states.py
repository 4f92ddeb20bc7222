"""How a command reads a state file, which may hold a model for each key, and applies it to a file's rows."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from streambma.arrays import Ints
from streambma.stream.keys import rows_by_key
from streambma.stream.session import Session
from streambma.stream.splitting import columns_at
from streambma.stream.state import NO_KEY
from streambma.values.cells import Columns
from streambma.values.scalars import loosely, show


def load_model(state: Path, key: str | None) -> Session:
    """The state's one model, or that of the key."""
    session = Session.load(state)
    return session.of_key(session.key_named(key, str(state)))


class Models:
    """A state's models for a file with the columns `names`. Each row goes to the model of its own key.

    Given a `key`, only that model is used: for the key's own rows, or for all rows if the file has no such column.
    """

    def __init__(self, state: Path, key: str | None, date_format: str | None, names: Sequence[str]) -> None:
        self.session = session = Session.load(state)
        if date_format:
            session.reconfigure(session.engine.spec.changed(date_format=date_format))
        column = session.window.group_by
        self._column = column if column and loosely(column) in map(loosely, names) else None
        chosen = session.keys if self._column and key is None else [session.key_named(key, str(state))]
        self.analyses = {key: own for key in chosen if (own := session.analysis(key)).summary.informative or not key}
        self.columns = [self._column] if self._column else []

    def split(self, columns: Columns, count: int, faults: dict[int, str]) -> Iterator[tuple[str, Ints, Columns]]:
        """Each key, its rows' numbers and their columns. A row whose key has no model gets a reason in `faults`."""
        if not self._column:
            yield from ((key, np.arange(count), columns) for key in self.analyses)
            return
        for key, rows in rows_by_key(columns[self._column]).items():
            if key in self.analyses:
                yield key, rows, columns_at(columns, rows)
            else:
                value = "missing" if key == NO_KEY else f"{show(key)}, for which no model is in use"
                faults.update(dict.fromkeys(rows.tolist(), f"the key {self._column} is {value}"))
