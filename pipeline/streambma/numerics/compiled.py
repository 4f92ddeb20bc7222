"""The decorators that compile a function with Numba. Such a function is called a kernel.

Numba compiles a kernel again for each literal that it is called with, so callers write `0 * size` for a plain 0.
This module uses private parts of numba, which is why pyproject.toml bounds its version.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher

from streambma.numerics import caching

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
# Makes an index that numba need not check for being negative, and that does not stop a loop from being vectorised.
unsigned = cast(Callable[[int], int], np.uint64)

caching.prepare()

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (streambma[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Most kernels' files import this module, and no kernel uses it. A new field in a message need not compile them again.
_NOT_IN_KERNELS = _ROOT / "streambma" / "results.py"


def compiled(function: Kernel) -> Kernel:
    """Compile on first use and cache on disk. The GIL is released, so Kafka heartbeats go on."""
    return _compile(function)


def inlined(function: Kernel) -> Kernel:
    """Compile a few lines into the kernels that call them from a hot loop. The function must not allocate."""
    return _part(function, forceinline=True, fastmath={"contract"})


def vectorised(function: Kernel) -> Kernel:
    """Compile a kernel whose sums may be reordered, so that its loops can use SIMD instructions.

    On one machine the order is always the same. The function must not allocate: Numba's reference counting is turned
    off for it, because that would cost more than a short loop.
    """
    return _compile(function, fastmath={"contract", "reassoc"}, _nrt=False)


def vectorised_part(function: Kernel) -> Kernel:
    """Like `vectorised`, for a function that only other kernels call."""
    return _part(function, fastmath={"contract", "reassoc"})


def vectorised_inline(function: Kernel) -> Kernel:
    """Like `vectorised_part`, but inlined, since passing a tuple of arrays costs as much as a short loop."""
    return _part(function, forceinline=True, fastmath={"contract", "reassoc"})


def written_out(function: Kernel) -> Kernel:
    """Inline a function's source into its one `vectorised` caller, and never compile it alone.

    This saves compile time, since Numba optimises a called function again in each caller.
    """
    return _compile(function, inline="always", _nrt=False)


def callback(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    """Compile a C callback. Through its `address`, a cached kernel can call code that it was not compiled with."""
    made = CFunc(function, (arguments, numba.void), {}, {"error_model": "numpy", "fastmath": {"contract"}})
    made.enable_caching()
    _stamp(made, function)
    made.compile()
    return made


class _Part(CPUDispatcher):  # type: ignore[misc]
    """A kernel that only other kernels call. Its Python wrapper is left out, which halves a short one's compile time.

    A test may call it all the same, and then gets a copy that is not cached.
    """

    def __call__(self, *arguments: Any) -> Any:
        return self._with_entry(*arguments)

    @cached_property
    def _with_entry(self) -> Any:
        return numba.jit(**self.targetoptions | {"no_cpython_wrapper": False})(self.py_func)


def _part(function: Kernel, **options: Any) -> Kernel:
    kernel: Any = _compile(function, no_cpython_wrapper=True, _nrt=False, **options)
    if not numba.config.DISABLE_JIT:
        kernel.__class__ = _Part
    return cast(Kernel, kernel)


def _compile(function: Kernel, **options: Any) -> Kernel:
    # Left unset, these would be inherited from whichever caller happened to be compiled first.
    options = {"forceinline": False, "fastmath": False, "_nrt": True} | options
    kernel = numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    _stamp(kernel, function)
    return cast(Kernel, kernel)


def _stamp(kernel: Any, function: Callable[..., Any]) -> None:
    """Make a kernel's cache expire when any module that it imports changes.

    Numba itself checks only the kernel's own file, although the compiled code includes kernels and constants from
    others.
    """
    if not numba.config.DISABLE_JIT:
        kernel._cache._cache_file._source_stamp = _digest(Path(function.__code__.co_filename))


@cache
def _digest(path: Path) -> bytes:
    """A hash of a source file and of every module of this package that it imports, directly or not."""
    files = [path]
    for file in files:
        files += [other for other in _read(file)[1] if other not in files and other != _NOT_IN_KERNELS]
    return hashlib.sha256(b"".join(_read(file)[0] for file in files)).digest()


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's source, and the files that it imports."""
    source, modules = path.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        base = _ROOT.joinpath(*module.decode().split("."))
        modules += [base, base / "__init__", *(base / name for name in re.findall(r"\w+", names.decode()))]
    return source, [file for module in modules if (file := module.with_suffix(".py")).is_file()]
