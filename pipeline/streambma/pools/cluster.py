"""A Dask cluster as a pool. Dask places the tasks, and repeats those of a worker that it loses."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import count
from typing import Any

from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError

from streambma.errors import InputError
from streambma.pools.base import Future, Pool

# Results wait on the workers, so this can be enough for a large cluster, or for one that grows with its queue.
_BACKLOG = 1000


@contextmanager
def cluster_pool(address: str, say: Callable[[list[str]], None]) -> Iterator[Pool]:
    with _connect(address) as client:
        if not client.nthreads():
            say([f"the Dask scheduler at {address} has no workers yet; waiting for one"])
        turn = count()

        def submit(function: Callable[..., object], *arguments: object) -> Future:
            # Results are merged in order, so the earlier task is the more urgent.
            future: Future = client.submit(function, *arguments, pure=False, priority=-next(turn))
            return future

        try:
            yield Pool(submit, _BACKLOG)
        except KilledWorker as error:
            raise InputError(
                "one task has ended several Dask workers, perhaps for lack of memory; "
                "see their logs, and raise their --memory-limit"
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise InputError(f"the Dask scheduler at {address} has gone; start it, and run this again") from error


def _connect(address: str) -> Any:
    fix = "give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
    if not address.strip():
        raise InputError(f"--scheduler is empty; {fix}")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address} ({error}); {fix}") from error
