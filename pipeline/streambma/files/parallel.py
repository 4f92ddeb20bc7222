"""Summarise files piece by piece in a pool of processes, and merge the summaries in the order of the rows.

The pieces depend on the files alone, so the result does not depend on how many processes there are.
"""

import gzip
import io
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import tee
from pathlib import Path
from typing import NamedTuple, TextIO

from streambma.config.model import ModelSpec
from streambma.config.stream import WindowRows, WindowSpec
from streambma.design.estimate import Estimate
from streambma.errors import InputError
from streambma.files.learn import feed, read_columns
from streambma.files.pieces import Divisible, Piece, Seam
from streambma.files.s3 import is_s3
from streambma.pools import Pool
from streambma.stream import joining
from streambma.stream.joining import NeedsOneStream
from streambma.stream.session import Session

# A process takes about as long to start as this many bytes take to read.
_WORTH_A_PROCESS = 128 << 20
# Each holds its own copy of the numeric libraries, and a chunk.
_MOST_PROCESSES = 8
# The input is cut into about so many pieces. A smaller piece would cost more to start and merge than to read.
_PIECES, _LEAST_BYTES, _MOST_BYTES = 16, 8 << 20, 256 << 20


def process_count(session: Session, files: Sequence[str], jobs: int | None) -> int:
    """How many local processes should summarise the files; 0 to read them as one stream.

    Unasked, the choice between the two rests on the files alone, so that every machine gives the same result.
    """
    if jobs == 1:
        return 0
    if jobs:
        require_divisible(session, files, "--jobs")
        return jobs
    if not session.engine.entry.exact or session.window.columns or _obstacle(session, files):
        return 0
    sizes = [Path(file).stat().st_size if Path(file).is_file() else 0 for file in files]
    if sum(sizes) - max(sizes) < _WORTH_A_PROCESS:
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_PROCESSES)


def require_divisible(session: Session, files: Sequence[str], flag: str) -> None:
    if obstacle := _obstacle(session, files):
        raise InputError(f"{flag} cannot be used: {obstacle}; leave it out")


def _obstacle(session: Session, files: Sequence[str]) -> str | None:
    if obstacle := joining.order_obstacle(session.engine.spec, has_records=bool(session.records.id)):
        return obstacle
    for file in files:
        is_stored = is_s3(file) or Path(file).is_file() or Path(file).is_dir()
        if file == "-" or file.startswith(("/dev/fd/", "/dev/stdin", "/proc/")) or not is_stored:
            return f"{file} is a pipe, which only one process can read"
    return None


@dataclass(frozen=True)
class _Task:
    """Either one stretch of a text file, or some consecutive pieces of other kinds."""

    spec: ModelSpec
    window: WindowSpec
    ageing_width: int
    expansion_points: Mapping[str, Estimate]
    window_rows: WindowRows
    pieces: Sequence[Piece] = ()


class _Outcome(NamedTuple):
    state: bytes
    # Compressed, since there may be any number: a line of JSON for each rejected row's place and reason.
    rejections: bytes
    # Where the reading of a stretch ended.
    seam: Seam


def feed_in_parallel(
    session: Session,
    sources: Sequence[Divisible],
    window_rows: WindowRows,
    pool: Pool,
    on_rejected: Callable[[str, str], None],
    on_progress: Callable[[float | None], None],
) -> Session:
    """A new session with the files' rows added. The rejected ones are reported in order.

    Raises NeedsOneStream, having reported nothing, if the pieces have too many levels or keys between them.
    """
    engine, total = session.engine, copy(session)
    window_rows = joining.window_rows(window_rows, engine)
    blank = _Task(engine.spec, session.window, engine.ageing.width, session.expansion_points, window_rows)
    whole, done = sum(source.size for source in sources), 0
    tasks = (replace(blank, pieces=pieces) for pieces in _shares(sources, session.columns, whole))
    rejections = []
    for task, outcome, line_shift in _outcomes(pool, tasks):
        _merge(total, Session.restore(outcome.state, "a piece's summary"))
        rejections.append((outcome.rejections, line_shift))
        done += sum(piece.size for piece in task.pieces)
        on_progress(done / max(whole, 1))
    for packed, line_shift in rejections:
        for place, reason in map(json.loads, gzip.open(io.BytesIO(packed))):  # noqa: SIM115
            origin, _, number = place.rpartition(" ")
            on_rejected(f"{origin} {int(number) + line_shift}", reason)
    return total


def _shares(sources: Sequence[Divisible], columns: Sequence[str], whole: int) -> Iterator[list[Piece]]:
    """Each task's pieces. Large files are cut, and small ones go together."""
    share = min(whole // _PIECES, _MOST_BYTES)
    size, waiting = max(share, _LEAST_BYTES), list[Piece]()
    for source in sources:
        if source.size > size:
            # The first rows show which columns hold dates. Their order is then found once, and not by every piece.
            next(read_columns(source, columns), None)
        for piece in source.split(size):
            together = [*waiting, piece]
            has_cut = any(own.stretch and not own.stretch.is_whole for own in together)
            if waiting and (has_cut or sum(own.size for own in together) > share):
                yield waiting
                waiting = []
            waiting.append(piece)
    if waiting:
        yield waiting


def _outcomes(pool: Pool, tasks: Iterable[_Task]) -> Iterator[tuple[_Task, _Outcome, int]]:
    """Each task with its outcome, and what must be added to its line numbers.

    A stretch is read on the guess that nothing before it matters. Once the stretch before it is done, the truth is
    known. If the guess was wrong, as when a cut fell inside a quoted cell, the stretch is read again. So is one that
    failed, so that the error names the right line.
    """
    sent, awaited = tee(tasks)
    before = Seam()
    for task, outcome in zip(awaited, pool.map(_attempt, sent), strict=True):
        stretch, line_shift = task.pieces[0].stretch, 0
        if stretch and stretch.start:
            if isinstance(outcome, _Outcome) and stretch.was_read_rightly(before, outcome.seam):
                line_shift = before.lines - stretch.seam.lines
                outcome = outcome._replace(seam=replace(outcome.seam, marks=before.marks))
            else:
                stretch.seam = before
                (outcome,) = pool.map(_attempt, [task])
        if isinstance(outcome, InputError):
            raise outcome
        before = replace(outcome.seam, lines=outcome.seam.lines + line_shift)
        yield task, outcome, line_shift


def _attempt(task: _Task) -> _Outcome | InputError:
    session = Session(task.spec, expansion_points=task.expansion_points, ageing_width=task.ageing_width)
    session.window, packed = task.window, io.BytesIO()
    try:
        with gzip.open(packed, "wt", compresslevel=1) as lines:
            for piece in task.pieces:
                feed(session, piece.source, task.window_rows, partial(_write_line, lines), lambda _: None)
    except InputError as error:
        return error
    stretch = task.pieces[0].stretch
    return _Outcome(session.settled().dump(), packed.getvalue(), stretch.seam if stretch else Seam())


def _write_line(lines: TextIO, place: str, reason: str) -> None:
    print(json.dumps([place, reason]), file=lines)


def _merge(total: Session, part: Session) -> None:
    if len({*total.keys, *part.keys}) > total.window.max_keys:
        raise NeedsOneStream(f"there are more than {total.window.max_keys:,} keys")
    part.restart(
        joining.renumbered(part.partition, total.partition), {key: part.scored(key) for key in part.partition.keys}
    )
    try:
        total.merge(part)
    except InputError as error:
        raise NeedsOneStream(str(error).removeprefix("cannot merge the other model: ")) from error
