"""A pool of processes on this machine, which end when the command does."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

from streambma.errors import InputError
from streambma.pools.base import Pool

_TASKS_A_PROCESS = 4


@contextmanager
def local_pool(processes: int) -> Iterator[Pool]:
    # Arrow has started threads by now, which a fork would leave in an unknown state.
    context = multiprocessing.get_context("spawn")
    theirs, ours = context.Pipe(duplex=False)
    with theirs, ours, ProcessPoolExecutor(processes, context, _end_with_parent, (theirs,)) as executor:
        try:
            yield Pool(executor.submit, _TASKS_A_PROCESS * processes)
        except BrokenProcessPool as error:
            raise InputError("a process ended while reading, perhaps for lack of memory; try --jobs 1") from error
        finally:
            ours.close()


def _end_with_parent(line: Connection) -> None:
    """Stop in the middle of a task once the parent hangs up, whether it failed, was interrupted or was killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            line.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
