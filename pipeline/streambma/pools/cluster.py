"""A Dask cluster as a pool. Dask places the tasks, and repeats those of a worker that it loses."""

import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any
from uuid import uuid4

from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError

from streambma.errors import InputError
from streambma.pools.base import Future, Pool

# Results wait on the workers, so this can be enough for a large cluster, or for one that grows with its queue.
_BACKLOG = 1000


@dataclass(frozen=True)
class _Call:
    """Unpickling it makes the call, so Dask itself handles only bytes and `pickle.loads`.

    Given one of this package's functions, a worker that lacks the package would die, and the task would wait for ever.
    """

    function: Callable[..., object]
    arguments: tuple[object, ...]

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self.function, self.arguments


@contextmanager
def cluster_pool(address: str, say: Callable[[list[str]], None]) -> Iterator[Pool]:
    with _connect(address) as client:
        if not client.nthreads():
            say([f"the Dask scheduler at {address} has no workers yet; waiting for one"])
        turn = count()

        def submit(function: Callable[..., object], *arguments: object) -> Future:
            # Results are merged in order, so the earlier task is the more urgent.
            call, key = pickle.dumps(_Call(function, arguments)), f"streambma-{uuid4().hex}"
            future: Future = client.submit(pickle.loads, call, key=key, priority=-next(turn))
            return future

        try:
            yield Pool(submit, _BACKLOG)
        except ModuleNotFoundError as error:
            raise InputError(f"a Dask worker lacks a package ({error}); install streambma[dask] on each") from error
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
