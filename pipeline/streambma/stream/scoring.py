"""Score each window of a file or a frame by the posterior before it, while working out as few posteriors as possible.

A worker works out a posterior for every window anyway. `fit` and `OnlineBMA` need only the last one, and a posterior
for each window would make reading a long file many times slower.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from streambma.analysis.analysis import Analysis
from streambma.analysis.scores import PlugIn, Scores
from streambma.data.rows import Rows
from streambma.design.estimate import Estimate
from streambma.summaries.summary import Summary

# While it is cheap, each window is scored by the posterior just before it, as a worker scores it.
_EXACT_WINDOWS, _FEW_TERMS, _ALWAYS_EXACT_WINDOWS = 64, 12, 4
# Beyond this many rows or windows, only one window in `_STRIDE` is scored, and its weight is multiplied by that.
_ALL_ROWS, _ALL_WINDOWS, _STRIDE = 100_000, 2000, 16
_RENEWAL = 4


@dataclass(frozen=True)
class LastWindow:
    """The estimate before the last window, for the stability metric; and that window's scores."""

    earlier: Estimate | None = None
    scores: dict[str, float] = field(default_factory=dict)
    rows: int = 0


@dataclass(frozen=True)
class Running:
    """The scores of all windows so far. Later ones are predicted by `plug_in`, renewed as the rows grow fourfold."""

    scores: Scores = field(default_factory=Scores)
    plug_in: PlugIn | None = None

    def after(self, before: Analysis, rows: Rows, exact: Scores | None = None) -> "Running":
        """With one more window. `exact` are its scores under `before`, if they are known already."""
        engine, summary, plug_in = before.engine, before.summary, self.plug_in
        if not summary.informative or engine.expansion_point:
            return self
        windows = _EXACT_WINDOWS if len(engine.coding.formula.terms) <= _FEW_TERMS else _ALWAYS_EXACT_WINDOWS
        stride = 1 if summary.count < _ALL_ROWS and summary.windows < _ALL_WINDOWS else _STRIDE
        if summary.windows <= windows or engine.entry.additive:
            return Running(self.scores + (exact or before.score(rows)))
        if summary.windows % stride:
            return self
        # A model that forgets is meant to follow a change, which old coefficients would not.
        if engine.spec.forgets or engine.spec.forgetting == "auto":
            return Running(self.scores + (exact or before.score(rows)).scaled(stride))
        if not plug_in or summary.count >= _RENEWAL * plug_in.estimate.count:
            plug_in = before.plug_in()
        return Running(self.scores + plug_in.score(engine, rows).scaled(stride), plug_in)


class Scored(NamedTuple):
    last: LastWindow = LastWindow()
    running: Running = Running()

    def after(self, before: Analysis, rows: Rows) -> "Scored":
        if not before.summary.informative:
            return Scored(LastWindow(), self.running)
        scores = before.score(rows)
        return Scored(LastWindow(before.estimate, scores.means, scores.rows), self.running.after(before, rows, scores))


class Scoring:
    """One key's scores. `closed` is the analysis of its closed windows; the last of them is scored only on demand."""

    def __init__(self, closed: Analysis, scored: Scored, unscored: tuple[Analysis, Rows] | None = None) -> None:
        self.closed, self._scored, self._unscored = closed, scored, unscored

    def after(self, summary: Summary, rows: Rows) -> "Scoring":
        """Once another window has closed."""
        running = self._scored.running.after(*self._unscored) if self._unscored else self._scored.running
        unscored = self.closed, rows.first_reports
        return Scoring(Analysis(self.closed.engine, summary), Scored(running=running), unscored)

    def scored(self, open_rows: Rows | None = None) -> Scored:
        """Up to the last closed window or, given any, up to the open rows."""
        if self._unscored:
            self._scored, self._unscored = self._scored.after(*self._unscored), None
        return self._scored.after(self.closed, open_rows.first_reports) if open_rows else self._scored
