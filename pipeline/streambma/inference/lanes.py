"""Eight floats as one value, for loops so short that the compiler's own vector code would spend its time on checks.

LLVM maps them onto whatever vector units the processor has. They exist only inside kernels, which must keep to
arrays whose length is a multiple of LANES.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from streambma.arrays import Floats

LANES = 8

_operation: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("streambma.Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned_rows(count: int, length: int) -> Floats:
    """Unset rows of at least this length. Each starts a cache line, since a store across two costs double."""
    width = -(-length // LANES) * LANES
    room = np.empty(count * width + LANES)
    start = -room.__array_interface__["data"][0] // room.itemsize % LANES
    return room[start : start + count * width].reshape(count, width)


@_operation
def load(_typing: Any, vector: Any, _at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, signature, given), align=8, typ=_VECTOR)

    return (_LANES(vector, types.intp), emit) if vector == types.float64[::1] else None


@_operation
def store(_typing: Any, vector: Any, _at: Any, _lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.store(given[2], _address(context, builder, signature, given), align=8)
        return context.get_dummy_value()

    return (types.none(vector, types.intp, _LANES), emit) if vector == types.float64[::1] else None


@_operation
def times(_typing: Any, _factor: Any, _lanes: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.fmul(_repeated(builder, given[0]), given[1])

    return _LANES(types.float64, _LANES), emit


@_operation
def plus_product(_typing: Any, _sums: Any, left: Any, _right: Any) -> Any:
    """sums + left × right, where `left` may be one float."""

    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(fused, [_repeated(builder, given[1]), given[2], given[0]])

    return _LANES(_LANES, left, _LANES), emit


def _repeated(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _address(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    vector = context.make_array(signature.args[0])(context, builder, given[0])
    return builder.bitcast(builder.gep(vector.data, [given[1]]), _VECTOR.as_pointer())
