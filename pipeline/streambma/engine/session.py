"""One stream followed in one process, as `fit` and the Python API do, and its state file."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated

from streambma.engine.analysis import Analysis
from streambma.engine.core import Engine, Estimate, Stream, Summary
from streambma.engine.describe import describe
from streambma.engine.resolve import add_second_outcome
from streambma.engine.sites import mergeable
from streambma.engine.spec import ModelSpec
from streambma.engine.state import format as state_format
from streambma.errors import InputError
from streambma.features.cells import Columns
from streambma.features.detect import Profile
from streambma.features.rows import Rows
from streambma.results import Update


@dataclass(frozen=True)
class LastWindow:
    """What the last closed window's stability and scores need from the posterior before it."""

    earlier: Annotated[Estimate | None, "earlier"] = None
    scores: Annotated[dict[str, float], "scores"] = field(default_factory=dict)

    @classmethod
    def of(cls, before: Analysis, rows: Rows) -> "LastWindow":
        return cls(before.estimate, before.score(rows)) if before.summary.count else cls()


@dataclass(frozen=True)
class StateFile:
    spec: Annotated[ModelSpec, "spec"]
    stream: Annotated[Stream, "stream"]
    last: Annotated[LastWindow, "last"] = field(default_factory=LastWindow)
    stored_as = "StateFile"


class Session:
    """Works out no posterior until one is asked for, yet gives the worker's figures, stability included."""

    def __init__(self, spec: ModelSpec, stream: Stream | None = None, guide: Estimate | None = None) -> None:
        self.engine = Engine(spec).guided(guide)
        self._restart(stream or self.engine.start())

    def _restart(self, stream: Stream) -> None:
        self.stream = stream
        # Until it is needed, the analysis before the last window and that window's rows.
        self._last: LastWindow | tuple[Analysis, Rows] = LastWindow()
        self._closed = Analysis(self.engine, stream.closed)
        self._provisional: Analysis | None = None

    def feed(
        self, columns: Columns, window_rows: int | None, unusable: Mapping[int, str] | None = None
    ) -> dict[int, str]:
        """Add rows, and return the reason for each one rejected."""
        if (response := self.engine.coding.outcomes) and len(response.declared) == 1:
            self.reconfigure(add_second_outcome(self.engine.spec, Profile.of(columns[response.column])))
        closed, last = self._closed, self._last

        def on_close(summary: Summary, rows: Rows, _: int) -> None:
            nonlocal closed, last
            closed, last = Analysis(self.engine, summary), (closed, rows)

        self.stream, rejections = self.engine.step(self.stream, columns, window_rows, unusable, on_close)
        self._closed, self._last, self._provisional = closed, last, None
        return rejections

    def count_unreadable(self, count: int) -> None:
        """Count as rejected some records that never became rows."""
        self.stream, self._provisional = replace(self.stream, rejected=self.stream.rejected + count), None

    def analysis(self) -> Analysis:
        if not self.stream.pending:
            return self._closed
        if self._provisional is None:
            self._provisional = Analysis(self.engine, self.engine.provisional(self.stream))
        return self._provisional

    def posterior(self) -> Update:
        analysis, last = self.analysis(), self._latest_window()
        return describe(analysis, analysis.stability(last.earlier) if last.earlier else None, dict(last.scores))

    def guided(self, guide: Estimate, keep_rows: int) -> "Session":
        """A session that goes on from here, and summarises all but so many rows at `guide`."""
        other = Session(self.engine.spec.changed(keep_rows=keep_rows), self.stream, guide)
        other._restart(other.engine.compacted(self.stream))
        other._last = self._last
        return other

    def reconfigure(self, spec: ModelSpec, place: str = "the state") -> None:
        """Go on under other settings, where the state allows it."""
        if conflict := spec.conflict(self.engine.spec):
            raise InputError(f"{place} cannot be used with these settings: {conflict}")
        if spec != self.engine.spec:
            self.engine = Engine(spec).guided(self.engine.guide)
            self._restart(self.engine.adopt(self.stream))

    def _latest_window(self) -> LastWindow:
        return LastWindow.of(self._closed, self.stream.open) if len(self.stream.open) else self._last_closed()

    def _last_closed(self) -> LastWindow:
        if isinstance(self._last, tuple):
            self._last = LastWindow.of(*self._last)
        return self._last

    def merge(self, other: "Session") -> None:
        theirs = mergeable(self.engine, self.stream.open.levels, other.engine, other.engine.provisional(other.stream))
        spec = self.engine.spec
        if len(other.engine.spec.outcomes) > len(spec.outcomes) and (response := other.engine.coding.outcomes):
            self.reconfigure(spec.changed(levels=spec.levels | {response.column: response.declared}))
        summaries = [self.engine.provisional(self.stream), theirs]
        self._restart(self.engine.continuing(self.engine.merge(summaries)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Replace the file in one step, so that a failed save leaves the old one whole."""
        if len(self.stream.open) and not self.engine.method.keeps_rows:
            stream, last = self.engine.continuing(self.analysis().summary), self._latest_window()
        else:
            stream, last = self.stream, self._last_closed()
        data = state_format.dump(StateFile(self.engine.spec, stream, last))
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
            stored = state_format.load(Path(path).read_bytes(), StateFile, str(path))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        session = cls(stored.spec, stored.stream)
        session._last = stored.last
        return session
