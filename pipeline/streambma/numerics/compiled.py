"""The decorators behind every compiled kernel.

Numba compiles a kernel again for each literal that it is called with, so callers write `0 * size` for a plain 0.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
# Makes an index that numba need not check for being negative, and that does not stop a loop from being vectorised.
unsigned = cast(Callable[[int], int], np.uint64)


def compiled(function: Kernel) -> Kernel:
    """Compile on first use and cache on disk. The GIL is released, so Kafka heartbeats go on."""
    return _compile(function)


def inlined(function: Kernel) -> Kernel:
    """For a few lines inside a hot loop. They may allocate nothing."""
    return _compile(function, forceinline=True, fastmath={"contract"}, _nrt=False)


def vectorised(function: Kernel) -> Kernel:
    """For loops whose sums may be added up in any order. On one machine the order is always the same.

    They may allocate nothing, so numba counts no references to arrays, which would cost more than a short loop.
    """
    return _compile(function, fastmath={"contract", "reassoc"}, _nrt=False)


def vectorised_inline(function: Kernel) -> Kernel:
    """`vectorised`, and compiled into its caller: passing a tuple of arrays costs as much as a short loop."""
    return _compile(function, forceinline=True, fastmath={"contract", "reassoc"}, _nrt=False)


def _compile(function: Kernel, **options: Any) -> Kernel:
    # Left unset, these would be inherited from whichever caller happened to be compiled first.
    options = {"forceinline": False, "fastmath": False, "_nrt": True} | options
    kernel = numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    # Numba dates a cached kernel by its own file alone, and would keep a stale copy of any kernel
    # it calls from another file. Add the dates of the kernels that its module has imported.
    imported = [
        value._cache._cache_file._source_stamp
        for value in function.__globals__.values()
        if isinstance(value, numba.core.dispatcher.Dispatcher) and value.__module__ != function.__module__
    ]
    if hasattr(kernel, "_cache"):  # absent under NUMBA_DISABLE_JIT
        index = kernel._cache._cache_file
        index._source_stamp = (index._source_stamp, *imported)
    return cast(Kernel, kernel)
