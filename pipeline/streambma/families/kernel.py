"""How compiled code calls a family's log-likelihood.

A row's log-likelihood has D linear predictors. A family's kernel takes some rows' first predictors, what was observed
of them (as many numbers for each, end to end), their other predictors (one to a row of the array), an array to write
to, and what is `wanted`. That array's rows get the value, the D scores, and the negative Hessian, at dispersion 1.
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

# Without curvature; with the observed or the expected one; and as the first, but up to a term in the response alone.
# NumPy integers: numba would compile a caller again for each plain one.
NO_CURVATURE, OBSERVED, EXPECTED, RELATIVE = cast(list[int], list(np.arange(4)))
# exp() of this, even squared, is finite.
LARGEST_EXPONENT = 300.0
# Stands for an infinite intercept: minus this is that of an outcome which has not occurred.
FAR = 1e4


@cache
def addressable(kernel: RowKernel) -> Any:
    """Numba caches no code that takes a function as an argument, so a kernel is passed by its address."""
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
    """For a kernel that leaves most of its `size` scores, and of their curvatures, at 0."""
    for line in range(1 + size + size * size * (wanted != NO_CURVATURE)):
        for row in range(count):
            out[line, row] = 0.0


@compiled
def run_kernel(address: int, predictor: Floats, response: Floats, own: Floats, wanted: int) -> Floats:
    size = 1 + len(own)
    out = np.empty((1 + size + size * size, len(predictor)))
    call_kernel(address, predictor, response, own, out, wanted)
    return out
