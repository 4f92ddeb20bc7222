"""Operations on rows so short that the compiler's own vector code would spend its time on checks.

They take eight floats as one value, which LLVM maps onto whatever vector units the processor has. Every row must come
from `aligned_rows`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from streambma.arrays import Floats, Ints
from streambma.numerics.compiled import inlined, unsigned

_LANES = 8
_CACHE_LINE = 64
# The processor fetches ahead along this many rows, but not along hundreds.
_ROWS_AT_ONCE = 8

_operation: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), _LANES), ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES_TYPE = _LanesType("streambma.Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned_rows(count: int, length: int) -> Floats:
    """Unset rows of at least this length. Each starts a cache line, since a store across two costs double."""
    width = -(-length // _LANES) * _LANES
    room = np.empty(count * width + _LANES)
    start = -room.__array_interface__["data"][0] % _CACHE_LINE // room.itemsize
    return room[start : start + count * width].reshape(count, width)


@inlined
def scale_into(target: Floats, factor: float, source: Floats) -> None:
    for at in range(0, len(target), _LANES):
        _store(target, at, _times(factor, _load(source, at)))


@inlined
def add_into(target: Floats, factor: float, source: Floats) -> None:
    for at in range(0, len(target), _LANES):
        _store(target, at, _plus_product(_load(target, at), factor, _load(source, at)))


@inlined
def add_squares(target: Floats, factor: float, source: Floats) -> None:
    for at in range(0, len(target), _LANES):
        _store(target, at, _plus_product(_load(target, at), _times(factor, _load(source, at)), _load(source, at)))


@inlined
def combine(target: Floats, matrix: Floats, first: int, others: Ints, shares: Floats) -> None:
    """One row of the matrix, plus shares of some others."""
    source = matrix[first]
    for start in range(0, max(len(others), 1), _ROWS_AT_ONCE):
        for at in range(0, len(target), _LANES):
            total = _load(source, at)
            for s in range(unsigned(start), unsigned(min(start + _ROWS_AT_ONCE, len(others)))):
                total = _plus_product(total, shares[s], _load(matrix[unsigned(others[s])], at))
            _store(target, at, total)
        source = target


@_operation
def _load(_typing: Any, vector: Any, _at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, signature, given), align=8, typ=_VECTOR)

    return (_LANES_TYPE(vector, types.intp), emit) if vector == types.float64[::1] else None


@_operation
def _store(_typing: Any, vector: Any, _at: Any, _lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.store(given[2], _address(context, builder, signature, given), align=8)
        return context.get_dummy_value()

    return (types.none(vector, types.intp, _LANES_TYPE), emit) if vector == types.float64[::1] else None


@_operation
def _times(_typing: Any, _factor: Any, _lanes: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.fmul(_repeated(builder, given[0]), given[1])

    return _LANES_TYPE(types.float64, _LANES_TYPE), emit


@_operation
def _plus_product(_typing: Any, _sums: Any, left: Any, _right: Any) -> Any:
    """sums + left × right, where `left` may be one float."""

    def emit(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{_LANES}f64")
        return builder.call(fused, [_repeated(builder, given[1]), given[2], given[0]])

    return _LANES_TYPE(_LANES_TYPE, left, _LANES_TYPE), emit


def _repeated(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, _LANES)([0] * _LANES))


def _address(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    vector = context.make_array(signature.args[0])(context, builder, given[0])
    return builder.bitcast(builder.gep(vector.data, [given[1]]), _VECTOR.as_pointer())
