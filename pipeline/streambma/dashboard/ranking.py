"""Keep the dashboard's table of the units with most excess up to date, for a pipeline that counts events."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from streambma.config.pipeline import Config
from streambma.errors import BrokerError, InputError
from streambma.kafka.admin.ranking import live_ranking
from streambma.kafka.deployments import in_force
from streambma.report.tables import Row, Table, number

if TYPE_CHECKING:
    from streambma.dashboard.board import Board

_SHOWN = 15
# A ranking reads the whole state, so the next one waits this many times as long as it took.
_LEAST_WAIT, _REST = 2.0, 4


def watch_ranking(config: Config, board: "Board") -> NoReturn:
    """A ranking is made only after an update. Each key has a table, and the key None has that of all units."""
    ranked = ""
    while True:
        started = time.monotonic()
        if (revision := board.revision) != ranked:
            try:
                board.rankings, ranked = tables(live_ranking(in_force(config)).sites), revision
            except (InputError, BrokerError):
                # No period has closed yet, or the page already tells of the outage.
                board.rankings = {}
        time.sleep(max(_LEAST_WAIT, _REST * (time.monotonic() - started)))


def tables(sites: Sequence[dict[str, Any]]) -> dict[str | None, Table]:
    rows = defaultdict[str | None, list[Row]](list)
    for site in sites:
        for key in (key for key in {None, site.get("key")} if len(rows[key]) < _SHOWN):
            figures = (number(site[name], 3) for name in ("predicted", "expected", "excess"))
            interval = f"{number(site['lower'], 3)} to {number(site['upper'], 3)}"
            rows[key].append(Row([site["site"], f"{site['observed']:,.0f}", *figures, interval]))
    headings = ["unit", "observed", "predicted", "expected", "excess", "interval"]
    return {key: Table("The units with most excess", headings, own) for key, own in rows.items()}
