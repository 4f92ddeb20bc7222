"""How compiled code calls a family's log-likelihood.

A family's kernel takes some rows' linear predictors and responses, the logs of its own parameters, an array to write
to, and what is `wanted`. The D arguments of a row's log-likelihood are its predictor, then those parameters. The
array's rows get the value, the D scores, and the negative Hessian by rows, all at dispersion 1.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streambma.arrays import Floats
from streambma.numerics.compiled import callback, compiled

RowKernel = Callable[[Floats, Floats, Floats, Floats, int], None]

# Without curvature; with the observed or the expected one; and as the first, but up to a term in the response alone.
# NumPy integers: numba would compile a caller again for each plain one.
NO_CURVATURE, OBSERVED, EXPECTED, RELATIVE = cast(list[int], list(np.arange(4)))
# exp() of this, even squared, is finite.
LARGEST_EXPONENT = 300.0


@cache
def addressable(kernel: RowKernel) -> Any:
    """Numba caches no code that takes a function as an argument, so a kernel is passed by its address."""
    return callback(kernel, (*[types.float64[::1]] * 3, types.float64[:, ::1], types.int64))


def _call(_typing: Any, address: Any, predictor: Any, response: Any, own: Any, out: Any, wanted: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given[1:]])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), given[1:])

    if all(array.layout == "C" and array.dtype == types.float64 for array in (predictor, response, own, out)):
        return types.void(address, predictor, response, own, out, types.int64), emit
    return None


call_kernel: Callable[..., None] = intrinsic(_call)


@compiled
def run_kernel(address: int, predictor: Floats, response: Floats, own: Floats, wanted: int) -> Floats:
    size = 1 + len(own)
    out = np.empty((1 + size + size * size, len(predictor)))
    call_kernel(address, predictor, response, own, out, wanted)
    return out
