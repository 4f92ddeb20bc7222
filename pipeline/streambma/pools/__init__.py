"""Run independent tasks in other processes: this machine's, or a Dask cluster's."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from streambma.errors import InputError
from streambma.pools.base import Pool
from streambma.pools.local import local_pool

__all__ = ["Pool", "open_pool"]


def open_pool(
    jobs: int | None, scheduler: str | None, say: Callable[[list[str]], None]
) -> AbstractContextManager[Pool | None]:
    """The cluster at `scheduler`, or so many local processes, or no pool. `say` gets any notes for the user."""
    if scheduler is None:
        return local_pool(jobs) if jobs else nullcontext()
    if jobs:
        raise InputError("--jobs and --scheduler cannot be used together; a cluster uses all of its workers")
    try:
        from streambma.pools.cluster import cluster_pool
    except ModuleNotFoundError as error:
        raise InputError(
            "--scheduler needs Dask; install it with pip install distributed, or install streambma[dask]"
        ) from error
    return cluster_pool(scheduler, say)
