"""Rank the units by their excess, from the count stage's state and the present models."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from streambma.analysis.ranking import Listing, Ranking, listing
from streambma.arrays import Ints
from streambma.errors import InputError
from streambma.stream.count.state import ByUnit, Counts
from streambma.stream.count.units import Units
from streambma.stream.session import Session
from streambma.stream.splitting import columns_at
from streambma.stream.state import NO_KEY
from streambma.values import cells

_SITE, _ROWS_AT_ONCE = "__unit", 200_000


def ranked(counts: Counts, units: Units, session: Session, level: float | None = None) -> Listing:
    """Each unit's events and predictions over all closed periods, with its columns as the table has them now.

    A unit that has no model, or that its model cannot predict, is left out.
    """
    key, spec = session.window.group_by, session.engine.spec
    analyses = {name: own for name in session.keys if (own := session.analysis(name)).summary.informative}
    column, names = units.spec.by if isinstance(units.spec.by, str) else _SITE, pa.array(units.names)
    found, used = {name: Ranking(analysis, column) for name, analysis in analyses.items()}, set[str]()
    for places, periods, events in closed_rows(counts, units):
        columns = units.rows(places, periods, events) | {_SITE: names.take(places)}
        keys = cells.to_labels(columns[key]) if key else cells.Labels(0 * places, [NO_KEY])
        for code, name in enumerate(keys.names):
            rows = np.flatnonzero(keys.codes == code)
            if name in found and len(found[name].add(columns_at(columns, rows))) < len(rows):
                used.add(name)
    if not used:
        raise InputError("no period has closed yet, so there is nothing to rank")
    level = spec.credible_level if level is None else spec.changed(credible_level=level).credible_level
    return listing({name: found[name] for name in used}, level)


def closed_rows(counts: Counts, units: Units) -> Iterator[list[Ints]]:
    """Places in the table, periods and counts.

    Only a unit's total matters, so its events in the periods that have been settled go with its first row.
    """
    progress, parts = counts.progress, list[tuple[Ints, Ints, Ints]]()
    if progress.first is None:
        return
    since = np.maximum(counts.since.at(units.hashes, progress.open), progress.first)
    settled = counts.settled.at(units.hashes)
    for period in range(progress.first, progress.open):
        places = np.flatnonzero(since <= period)
        events = counts.cells.get(period, ByUnit()).at(units.hashes) + settled * (since == period)
        parts.append((places, np.full(len(places), period), events[places]))
        if len(parts) * len(units) >= _ROWS_AT_ONCE or period == progress.open - 1:
            yield [np.concatenate(own) for own in zip(*parts, strict=True)]
            parts = []
