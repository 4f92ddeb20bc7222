"""Summarise several files at once, a process a file, and merge the summaries in the files' order."""

import json
import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from copy import copy
from multiprocessing.connection import Connection
from pathlib import Path

from streambma.config.model import ModelSpec
from streambma.config.stream import WindowRows
from streambma.design.estimate import Estimate
from streambma.errors import InputError
from streambma.files import ReadOptions, open_source
from streambma.files.learn import feed
from streambma.stream.session import Session

# A process takes about as long to start as this many bytes take to read.
_WORTH_A_PROCESS = 128 << 20
# Each holds its own copy of the numeric libraries, and a chunk.
_MOST_PROCESSES = 8


def process_count(session: Session, files: Sequence[str], jobs: int | None) -> int:
    """How many processes should summarise the files one by one; 0 to read them as one stream.

    Unasked, the choice between the two rests on the files alone, so that every machine gives the same result.
    """
    if jobs == 1 or len(files) == 1:
        return 0
    if obstacle := _obstacle(session, files):
        if jobs:
            raise InputError(f"--jobs cannot be used: {obstacle}; leave it out")
        return 0
    if jobs is None:
        sizes = [Path(file).stat().st_size for file in files]
        if not session.engine.entry.exact or sum(sizes) - max(sizes) < _WORTH_A_PROCESS:
            return 0
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        jobs = min(cores or 1, _MOST_PROCESSES)
    return min(jobs, len(files))


def _obstacle(session: Session, files: Sequence[str]) -> str | None:
    engine, spec = session.engine, session.engine.spec
    if session.window.columns or session.records.id:
        return "with --id, --time-column or --group-by, the files are read as one stream"
    if spec.decay < 1 or spec.rolling_windows:
        return "with forgetting or rolling_windows, the order of the rows matters"
    if not engine.entry.partitioned:
        return f"method {spec.chosen_method} learns from one stream"
    for file in files:
        if Path(file).is_dir():
            return f"{file} is a folder, which is read as one table"
        if file == "-" or file.startswith(("/dev/fd/", "/dev/stdin", "/proc/")) or not Path(file).is_file():
            return f"{file} is a pipe, which only one process can read"
    return None


def feed_in_parallel(
    session: Session,
    files: Sequence[str],
    options: ReadOptions,
    window_rows: WindowRows,
    processes: int,
    on_rejected: Callable[[str, str], None],
    on_progress: Callable[[float | None], None],
) -> Session | None:
    """A new session with the files' rows added. The rejected ones are reported in order.

    Returns None, having reported nothing, if the files have too many levels between them: which rows
    to reject for that depends on their order in one stream.
    """
    spec = session.engine.spec
    total = copy(session)
    with tempfile.TemporaryDirectory(prefix="streambma-") as folder, _workers(processes) as workers:
        states = [Path(folder, f"{number}.state") for number in range(len(files))]
        work = [
            workers.submit(_summarise, spec, session.expansion_points, options, window_rows, *pair)
            for pair in zip(files, states, strict=True)
        ]
        for number, state in enumerate(states):
            work[number].result()
            part = Session.load(state)
            state.unlink()
            pairs = zip(total.stream.open.levels, part.stream.closed.levels, strict=True)
            if total.engine.coding.over_limit([len({*ours, *theirs}) for ours, theirs in pairs]):
                return None
            total.merge(part)
            on_progress((number + 1) / len(files))
        for state in states:
            with state.with_suffix(".rejected").open(encoding="ascii") as lines:
                for line in lines:
                    on_rejected(*json.loads(line))
    return total


def _summarise(
    spec: ModelSpec,
    expansion_points: Mapping[str, Estimate],
    options: ReadOptions,
    window_rows: WindowRows,
    file: str,
    state: Path,
) -> None:
    """The summary and the rejections wait on disk for their turn, since there may be any number of either."""
    session = Session(spec, expansion_points=expansion_points)
    with state.with_suffix(".rejected").open("w", encoding="ascii") as lines:
        source = open_source(file, options)
        feed(session, source, window_rows, lambda *fault: print(json.dumps(fault), file=lines), lambda _: None)
    session.settled().save(state)


@contextmanager
def _workers(processes: int) -> Iterator[ProcessPoolExecutor]:
    # Arrow has started threads by now, which a fork would leave in an unknown state.
    context = multiprocessing.get_context("spawn")
    theirs, ours = context.Pipe(duplex=False)
    with theirs, ours, ProcessPoolExecutor(processes, context, _end_with_parent, (theirs,)) as workers:
        try:
            yield workers
        except BrokenProcessPool as error:
            raise InputError("a process ended while reading, perhaps for lack of memory; try --jobs 1") from error
        finally:
            ours.close()


def _end_with_parent(line: Connection) -> None:
    """Stop in the middle of a file once the parent hangs up, whether it failed, was interrupted or was killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            line.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
