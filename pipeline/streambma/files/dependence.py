"""Whether the rows of a sample file depend on their neighbours."""

from streambma.config.model import DEFAULT_WINDOW_ROWS, ModelSpec
from streambma.files.learn import read_columns
from streambma.files.source import Source
from streambma.stream.session import Session

_MOST_ROWS = 50_000


def serial_terms(spec: ModelSpec, source: Source, time_column: str | None, time_unit: str | None) -> list[str]:
    """The terms whose intervals that makes too narrow in the file's first rows, if `dependence` could allow for it."""
    if not spec.entry.follows_time or spec.prior not in ("bic", "flat") or (spec.half_life and not time_column):
        return []
    session = Session(spec.changed(prior="flat"))
    session.track(time_column=time_column, time_unit=time_unit)
    for columns, chunk in read_columns(source, session.columns):
        if len(chunk.places):
            session.feed({name: cells[:_MOST_ROWS] for name, cells in columns.items()}, 10 * DEFAULT_WINDOW_ROWS)
        if session.totals[0] >= _MOST_ROWS:
            break
    return list(dict.fromkeys(term for _, term in session.analysis().over_time.too_narrow))
