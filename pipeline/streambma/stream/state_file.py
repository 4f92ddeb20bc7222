"""The file that `fit --save`, `backtest --save`, `export` and `OnlineBMA.save` write."""

import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from streambma.config.model import ModelSpec
from streambma.errors import InputError
from streambma.results import Caveat
from streambma.state import format as state_format
from streambma.stream.keyless import KeylessRejections
from streambma.stream.records import Memory
from streambma.stream.scoring import LastWindow, Running
from streambma.stream.state import Stream


@dataclass(frozen=True)
class Tracking:
    """The columns that give each row's record, time and key; and what is remembered of the records."""

    id: str | tuple[str, ...] | None = None
    time_column: str | None = None
    time_unit: str | None = None
    memory: Memory = field(default_factory=Memory)
    repeats: int = 0
    group_by: str | None = None
    # If the records have aged by event-time windows: their length in milliseconds.
    ageing_width: int = 0


@dataclass(frozen=True)
class StoredKey:
    stream: Stream
    last: LastWindow
    running: Running
    repeats: int


@dataclass(frozen=True)
class ReadTo:
    """The state counts all of a partition's records before `offset`, and none from there on."""

    topic: str
    topic_id: str
    partition: int
    offset: int


@dataclass(frozen=True)
class StateFile:
    """Without `group_by`, the one model is in `stream`, `last` and `running`. With it, the models are in `keys`."""

    spec: ModelSpec
    stream: Stream
    last: LastWindow = field(default_factory=LastWindow)
    running: Running = field(default_factory=Running)
    hints: tuple[Caveat, ...] = ()
    tracking: Tracking = field(default_factory=Tracking)
    keys: dict[str, StoredKey] = field(default_factory=dict)
    keyless: KeylessRejections = field(default_factory=KeylessRejections)
    # Only `export` writes these. Whatever loads the state and saves it again drops them.
    positions: tuple[ReadTo, ...] = ()
    stored_as = "StateFile"


def positions(path: str | os.PathLike[str]) -> tuple[ReadTo, ...]:
    return state_format.load(read(path), StateFile, str(path)).positions


def read(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def write(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace the file in one step, so that a failed save leaves the old one whole."""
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
