"""What a page is about, and the sections into which it is divided."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from streambma.report.charts import Chart
from streambma.report.history import History, Point
from streambma.report.tables import Record, Table

if TYPE_CHECKING:
    from streambma.analysis.analysis import Analysis


@dataclass(frozen=True)
class Subject:
    """One model. Only a state gives an `analysis`, and only a run of updates gives `points`."""

    update: Record
    analysis: "Analysis | None" = None
    points: Sequence[Point] = ()
    # Newest first, or None if they are unknown, as for a state file.
    alerts: Sequence[Record] | None = None
    # When the update was published or saved, in milliseconds since 1970.
    updated: int | None = None
    # Under `group_by`, the update that counts the rows which were rejected before they reached any key's model.
    keyless: Record | None = None


def published_subject(history: History, key: str | None) -> Subject | None:
    """A key's model as its pipeline has published it, if it has."""
    if not (track := history.track(key)).latest:
        return None
    keyless = None if key is None else history.track(None).latest
    return Subject(track.latest, None, track.points, history.alerts(key), track.updated, keyless)


@dataclass(frozen=True)
class Section:
    """A card on the report and the dashboard. One with neither a chart nor a table's row is left out.

    `name` is its id in the page, and `hint` says in a sentence or two how to read it.
    """

    name: str
    title: str
    hint: str = ""
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
