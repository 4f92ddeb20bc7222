"""One stream followed in one process, as `fit` and the Python API do, and its state file."""

import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from streambma.analysis.analysis import Analysis
from streambma.analysis.scores import PlugIn, Scores
from streambma.config.from_data.outcomes import add_second_outcome
from streambma.config.model import ModelSpec
from streambma.data.detect import Profile
from streambma.data.rows import Rows
from streambma.errors import InputError
from streambma.monitor.describe import describe
from streambma.monitor.rejections import picked_by_response
from streambma.results import Caveat, Update
from streambma.state import format as state_format
from streambma.stream.keys import NO_KEY
from streambma.stream.rebuild import restated
from streambma.stream.tracking import Tracking
from streambma.summaries.core import Engine, Estimate, Stream, Summary
from streambma.summaries.sites import mergeable
from streambma.values.cells import Columns
from streambma.values.faults import Total

# While it is cheap, each window is scored by the posterior just before it, as a worker scores it.
_EXACT_WINDOWS, _FEW_TERMS, _ALWAYS_EXACT_WINDOWS = 64, 12, 4
# Beyond so many rows or windows, one window in so many is scored, and stands for the others.
_ALL_ROWS, _ALL_WINDOWS, _STRIDE = 100_000, 2000, 16
_RENEWAL = 4
# Settings that leave earlier predictions as they were.
_SAME_PREDICTIONS = {"levels", "open_factors", "keep_rows", "credible_level", "date_format"}


@dataclass(frozen=True)
class LastWindow:
    """What the last closed window's stability and scores need from the posterior before it."""

    earlier: Estimate | None = None
    scores: dict[str, float] = field(default_factory=dict)
    rows: int = 0


@dataclass(frozen=True)
class Running:
    """The scores of all windows so far.

    A posterior for each window would make reading a long file many times slower. So later windows are predicted by
    `plug_in`, which is renewed whenever the rows have grown fourfold.
    """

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
        if engine.spec.forgets:
            return Running(self.scores + (exact or before.score(rows)).scaled(stride))
        if not plug_in or summary.count >= _RENEWAL * plug_in.estimate.count:
            plug_in = before.plug_in()
        return Running(self.scores + plug_in.score(engine, rows).scaled(stride), plug_in)


@dataclass(frozen=True)
class StateFile:
    spec: ModelSpec
    stream: Stream
    last: LastWindow = field(default_factory=LastWindow)
    running: Running = field(default_factory=Running)
    hints: tuple[Caveat, ...] = ()
    tracking: Tracking = field(default_factory=Tracking)
    stored_as = "StateFile"


class Session:
    """Works out few posteriors until one is asked for, yet gives the worker's figures, stability included."""

    def __init__(
        self,
        spec: ModelSpec,
        stream: Stream | None = None,
        expansion_point: Estimate | None = None,
        hints: tuple[Caveat, ...] = (),
    ) -> None:
        self.engine, self.hints = Engine(spec).expanding_at(expansion_point), hints
        # It lacks the last closed window until that has been scored.
        self._running = Running()
        self.tracking = Tracking()
        self._restart(stream or self.engine.start())

    def _restart(self, stream: Stream) -> None:
        self.stream = stream
        # Until it is needed, the analysis before the last window and that window's rows.
        self._last: LastWindow | tuple[Analysis, Rows] = LastWindow()
        self._closed = Analysis(self.engine, stream.closed)
        self._provisional: Analysis | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """All that is read from a row."""
        return tuple(dict.fromkeys([*self.engine.coding.columns, *self.tracking.columns]))

    def track(self, id_column: str | None, time_column: str | None, time_unit: str | None) -> None:
        """Follow records by their ids, or age rows by their times. What is not given stays as it was."""
        known, spec = self.tracking, self.engine.spec
        if id_column and id_column != known.id and (self.stream.closed.count or len(self.stream.open)):
            raise InputError(f"the state's rows are not remembered by {id_column}; read them all again, with that --id")
        if (id_column or known.id) and spec.cannot_withdraw:
            raise InputError(f"--id {spec.cannot_withdraw}")
        if (time_column or time_unit) and not spec.half_life:
            raise InputError("--time-column and --time-unit need --set half_life=SECONDS")
        timing = time_column or known.time_column, time_unit or known.time_unit
        self.tracking = Tracking(id_column or known.id, *timing, known.memory, known.repeats)

    def feed(
        self,
        columns: Columns,
        window_rows: int | None,
        unusable: Mapping[int, str] | None = None,
        categories: Callable[[str], tuple[str, ...] | None] = lambda _: None,
        on_progress: Callable[[int], None] = lambda _: None,
    ) -> dict[int, str]:
        """Add rows, and return the reason for each one rejected. `categories` gives a categorical column's levels.

        As each window closes, `on_progress` is told how many of the rows have been read.
        """
        if self.engine.spec.half_life and not self.tracking.time_column:
            raise InputError("half_life needs each row's time: use a pipeline, or `streambma fit --time-column`")
        if (response := self.engine.coding.outcomes) and len(response.declared) == 1:
            profile = Profile(thorough=True, categories=categories(response.column))
            profile.add(self.engine.coding.known_values(columns)[response.column])
            self.reconfigure(add_second_outcome(self.engine.spec, profile))
        closed, last, running = self._closed, self._last, self._running

        def on_close(summary: Summary, rows: Rows, last_row: int) -> None:
            nonlocal closed, last, running
            running = running.after(*last) if isinstance(last, tuple) else running
            closed, last = Analysis(self.engine, summary), (closed, rows.first_reports)
            on_progress(last_row + 1)

        batch = self.stream, columns, window_rows, unusable, on_close
        if self.tracking.columns:
            self.tracking, self.stream, rejections = self.tracking.step(self.engine, *batch)
        else:
            self.stream, rejections = self.engine.step(*batch)
        self._closed, self._last, self._running, self._provisional = closed, last, running, None
        return rejections

    def count_unreadable(self, reasons: list[str]) -> None:
        """Count as rejected some records that never became rows."""
        self.stream, self._provisional = self.stream.rejecting(reasons), None

    def require_every_response(self) -> None:
        """Raise InputError if rows were rejected for their response's value, since a fit to the rest misleads."""
        stream = self.stream
        used, tally = stream.closed.count + len(stream.open), stream.closed.tally + stream.tally
        outcomes = stream.closed.outcomes + Total(len(stream.open), float(stream.open.response.sum()))
        if problem := picked_by_response(self.engine.coding, used, stream.rejected, tally, outcomes):
            raise InputError(problem.removesuffix("."))

    def analysis(self) -> Analysis:
        if not self.stream.pending:
            return self._closed
        if self._provisional is None:
            summary = restated(self.engine, self.tracking.memory, NO_KEY, self.engine.provisional(self.stream))
            self._provisional = Analysis(self.engine, summary)
        return self._provisional

    def posterior(self) -> Update:
        analysis, (last, running) = self.analysis(), self._latest_window()
        stability = analysis.stability(last.earlier) if last.earlier and analysis.summary.informative else None
        notes = [*self.hints, *self.tracking.caveats]
        update = describe(analysis, stability, Scores(last.rows, last.scores), running.scores, notes)
        return replace(update, repeats=self.tracking.repeats) if self.tracking.repeats else update

    def settled(self) -> "Session":
        """A session of its own with the open window closed, and nothing of the last window."""
        other = Session(self.engine.spec, self.engine.continuing(self.analysis().summary), hints=self.hints)
        other._running, other.tracking = self._latest_window()[1], self.tracking
        return other

    def scored_as(self, first: "Session") -> "Session":
        """After rows were read again: the running scores are those of the first reading, which had not seen them."""
        self._last_closed()
        first._last_closed()
        self._running = first._running
        return self

    def expanding_at(self, expansion_point: Estimate, keep_rows: int) -> "Session":
        """A session that goes on from here, and summarises all but so many rows at `expansion_point`."""
        other = Session(self.engine.spec.changed(keep_rows=keep_rows), self.stream, expansion_point, self.hints)
        other._restart(other.engine.compacted(self.stream))
        other._last, other._running, other.tracking = self._last, self._running, self.tracking
        return other

    def reconfigure(self, spec: ModelSpec, place: str = "the state") -> None:
        """Go on under other settings, where the state allows it."""
        if conflict := spec.conflict(self.engine.spec):
            raise InputError(f"{place} cannot be used with these settings: {conflict}")
        if self.tracking.id and spec.cannot_withdraw:
            raise InputError(f"{place} follows records by id, which {spec.cannot_withdraw}")
        if spec != self.engine.spec:
            if spec.model_dump(exclude=_SAME_PREDICTIONS) == self.engine.spec.model_dump(exclude=_SAME_PREDICTIONS):
                self._last_closed()
            else:
                self._running = Running()
            self.engine = Engine(spec).expanding_at(self.engine.expansion_point)
            self._restart(self.engine.adopt(self.stream))

    def _latest_window(self) -> tuple[LastWindow, Running]:
        if not len(self.stream.open):
            return self._last_closed(), self._running
        self._last_closed()
        return self._scored(self._closed, self.stream.open.first_reports)

    def _last_closed(self) -> LastWindow:
        if isinstance(self._last, tuple):
            self._last, self._running = self._scored(*self._last)
        return self._last

    def _scored(self, before: Analysis, rows: Rows) -> tuple[LastWindow, Running]:
        if not before.summary.informative:
            return LastWindow(), self._running
        scores = before.score(rows)
        return LastWindow(before.estimate, scores.means, scores.rows), self._running.after(before, rows, scores)

    def merge(self, other: "Session") -> None:
        if self.tracking.id or other.tracking.id:
            raise InputError(
                "cannot merge a model that follows records by id, since both may have counted one; "
                "give all the files to one fit"
            )
        theirs = mergeable(self.engine, self.stream.open.levels, other.engine, other.engine.provisional(other.stream))
        spec = self.engine.spec
        if len(other.engine.spec.outcomes) > len(spec.outcomes) and (response := other.engine.coding.outcomes):
            self.reconfigure(spec.changed(levels=spec.levels | {response.column: response.declared}))
        summaries = [self.engine.provisional(self.stream), theirs]
        merged, scores = (
            self.engine.merge(summaries),
            self._latest_window()[1].scores + other._latest_window()[1].scores,
        )
        self._restart(self.engine.continuing(merged))
        self._running = Running(scores)
        self.hints = tuple({(hint.kind, *hint.terms): hint for hint in (*other.hints, *self.hints)}.values())

    def dump(self, *, close: bool = False) -> bytes:
        """The stored form. With `close`, the open window's rows are summarised, and so not written."""
        if close:
            stream, (last, running) = self.engine.continuing(self.analysis().summary), self._latest_window()
        else:
            stream, last, running = self.stream, self._last_closed(), self._running
        return state_format.dump(StateFile(self.engine.spec, stream, last, running, self.hints, self.tracking))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Replace the file in one step, so that a failed save leaves the old one whole."""
        data = self.dump(close=bool(len(self.stream.open)) and not self.engine.method.keeps_rows)
        target = Path(path)
        try:
            with tempfile.TemporaryDirectory(dir=target.parent, prefix=".streambma-") as folder:
                draft = Path(folder, "state")
                with draft.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(target)
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}") from error

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Session":
        try:
            return cls.restore(Path(path).read_bytes(), str(path))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error

    @classmethod
    def restore(cls, data: bytes, place: str) -> "Session":
        stored = state_format.load(data, StateFile, place)
        session = cls(stored.spec, hints=stored.hints)
        session._restart(session.engine.adopt(stored.stream))
        session._last, session._running, session.tracking = stored.last, stored.running, stored.tracking
        return session
