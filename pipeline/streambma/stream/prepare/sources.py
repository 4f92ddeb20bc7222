"""Find the config's columns in a file or a frame. Under a query, most of those that it may use need not exist."""

from collections.abc import Sequence

from streambma.codecs.base import look_up
from streambma.config.pipeline import Config
from streambma.data.detect import match_columns
from streambma.values import cells
from streambma.values.scalars import loosely


def columns_in(config: Config, available: Sequence[str], place: str, needed: Sequence[str] = ()) -> dict[str, str]:
    """As `match_columns`. For a path such as road.class it may give the column road, which holds objects."""
    if not config.prepare.sql:
        return match_columns(config.columns, available, place)
    present, wanted = set(map(loosely, available)), list[str]()
    exact = {loosely(name) for name in config.columns if name in available}
    for name in config.columns:
        if name not in available and loosely(name) in exact:
            continue
        found = next((own for own in (name, name.partition(".")[0]) if loosely(own) in present), None)
        if found or name in (*needed, *config.records.columns):
            wanted.append(found or name)
    return match_columns(list(dict.fromkeys(wanted or config.columns)), available, place)


def completed(config: Config, columns: cells.Columns) -> cells.Columns:
    """All the config's columns, from those that `columns_in` has found."""
    if not config.prepare.sql:
        return columns
    size = len(next(iter(columns.values())))

    def absent(name: str) -> cells.Cells:
        root = name.partition(".")[0]
        objects = cells.to_values(columns[root]) if root in columns else ()
        return [look_up({root: own}, name)[1] for own in objects] or [None] * size

    return {name: columns[name] if name in columns else absent(name) for name in config.columns}
