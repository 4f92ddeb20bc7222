"""How compiled code calls a family's log-likelihood.

A row's log-likelihood depends on D linear predictors. A family's kernel is `kernel(predictor, observed, own, out,
wanted)`. `predictor` is each row's main predictor, and `own` has a row for each of the other D − 1. `observed` is the
result of `Family.observed`, flattened. `wanted` is one of the constants below.

The kernel writes one column of `out` for each row: the log-likelihood, then the D scores, then the D × D entries of the
negative Hessian, all at dispersion 1.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streambma.arrays import Floats
from streambma.numerics.compiled import callback, compiled, inlined

RowKernel = Callable[[Floats, Floats, Floats, Floats, int], None]

# What a kernel may be asked for: no curvature, the observed curvature, or the expected one. With RELATIVE it may also
# leave out any term of the log-likelihood that depends on the response alone.
# They are NumPy integers because numba would compile a caller again for each plain one.
NO_CURVATURE, OBSERVED, EXPECTED, RELATIVE = cast(list[int], list(np.arange(4)))
# exp() of this, even squared, is finite.
LARGEST_EXPONENT = 300.0
# Stands for an infinite intercept: minus this is that of an outcome which has not occurred.
FAR = 1e4


@cache
def addressable(kernel: RowKernel) -> Any:
    """Compile a kernel so that it can be passed by its address. Numba cannot cache code that is passed a function."""
    return callback(kernel, (*[types.float64[::1]] * 2, *[types.float64[:, ::1]] * 2, types.int64))


def _call(_typing: Any, address: Any, predictor: Any, response: Any, own: Any, out: Any, wanted: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given[1:]])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), given[1:])

    if all(array.layout == "C" and array.dtype == types.float64 for array in (predictor, response, own, out)):
        return types.void(address, predictor, response, own, out, types.int64), emit
    return None


call_kernel: Callable[..., None] = intrinsic(_call)


@inlined
def clear(out: Floats, size: int, count: int, wanted: int) -> None:
    """Set the scores and curvatures in `out` to 0, for a kernel that writes only a few of them. `size` is D."""
    for line in range(1 + size + size * size * (wanted != NO_CURVATURE)):
        for row in range(count):
            out[line, row] = 0.0


@compiled
def run_kernel(address: int, predictor: Floats, response: Floats, own: Floats, wanted: int) -> Floats:
    size = 1 + len(own)
    out = np.empty((1 + size + size * size, len(predictor)))
    call_kernel(address, predictor, response, own, out, wanted)
    return out
