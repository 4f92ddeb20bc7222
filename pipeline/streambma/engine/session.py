"""One stream followed in one process, as `fit` and the Python API do, and its state file."""

import os
import tempfile
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from streambma.engine import serial
from streambma.engine.analysis import Analysis, Estimate
from streambma.engine.core import Engine, Stream, Summary
from streambma.engine.resolve import add_second_outcome
from streambma.engine.spec import ModelSpec
from streambma.errors import InputError
from streambma.features.cells import Columns
from streambma.features.detect import Profile
from streambma.results import Posterior


@dataclass(frozen=True)
class StateFile:
    spec: ModelSpec
    stream: Stream
    recent: tuple[Estimate, ...]


class Session:
    """Works out no posterior until one is asked for, yet gives the worker's figures, stability included."""

    def __init__(self, spec: ModelSpec) -> None:
        self.engine = Engine(spec)
        self.stream = self.engine.start()
        self._recent: list[Analysis | Estimate] = []
        self._analysis: Analysis | None = None

    def feed(
        self, columns: Columns, window_rows: int | None, unusable: Mapping[int, str] | None = None
    ) -> dict[int, str]:
        """Add rows, and return the reason for each one rejected."""
        if (response := self.engine.coding.outcomes) and len(response.declared) == 1:
            self.reconfigure(add_second_outcome(self.engine.spec, Profile.of(columns[response.column])))
        closed: deque[Summary] = deque(maxlen=2)
        self.stream, rejections = self.engine.step(
            self.stream, columns, window_rows, unusable, lambda summary, _: closed.append(summary)
        )
        latest = [Analysis(self.engine, summary) for summary in closed]
        self._recent = [*self._recent, *latest][-2:]
        self._analysis = latest[-1] if latest and not self.stream.pending else None
        return rejections

    def count_unreadable(self, count: int) -> None:
        """Count as rejected some records that never became rows."""
        self.stream, self._analysis = replace(self.stream, rejected=self.stream.rejected + count), None

    def analysis(self) -> Analysis:
        if self._analysis is None:
            self._analysis = Analysis(self.engine, self.engine.provisional(self.stream))
        return self._analysis

    def posterior(self) -> Posterior:
        earlier = self._recent[-1:] if len(self.stream.open) else self._recent[-2:-1]
        return self.analysis().posterior(_estimate(earlier[0]) if earlier else None)

    def reconfigure(self, spec: ModelSpec, place: str = "the state") -> None:
        """Go on under other settings, where the state allows it."""
        if conflict := spec.conflict(self.engine.spec):
            raise InputError(f"{place} cannot be used with these settings: {conflict}")
        self.engine = Engine(spec)
        self.stream = self.engine.adopt(self.stream)
        self._recent, self._analysis = [_estimate(entry) for entry in self._recent], None

    def merge(self, other: "Session") -> None:
        if conflict := self.engine.spec.conflict(other.engine.spec):
            raise InputError(f"cannot merge the other model: {conflict}")
        spec = self.engine.spec
        if len(other.engine.spec.outcomes) > len(spec.outcomes) and (
            response := other.engine.coding.outcomes
        ):
            self.reconfigure(spec.changed(levels=spec.levels | {response.column: response.declared}))
        summaries = [session.engine.provisional(session.stream) for session in (self, other)]
        self.stream = self.engine.continuing(self.engine.merge(summaries))
        self._analysis = Analysis(self.engine, self.stream.closed)
        self._recent = [self._analysis] if self.stream.closed.count else []

    def save(self, path: str | os.PathLike[str]) -> None:
        """Replace the file in one step, so that a failed save leaves the old one whole."""
        stream, recent = self.stream, self._recent
        if len(stream.open) and not self.engine.method.keeps_rows:
            stream, recent = self.engine.continuing(self.analysis().summary), [*recent[-1:], self.analysis()]
        data = serial.dump(StateFile(self.engine.spec, stream, tuple(map(_estimate, recent))))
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
            stored = serial.load(Path(path).read_bytes(), StateFile, str(path))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        session = cls(stored.spec)
        session.stream, session._recent = stored.stream, list(stored.recent)
        return session


def _estimate(entry: Analysis | Estimate) -> Estimate:
    return entry.estimate if isinstance(entry, Analysis) else entry
