"""Vectors of ``LANES`` floats for compiled kernels.

Numba vectorises a filter only when its tap count is a constant, which takes one compilation per
wavelet. With explicit vectors one loop serves them all, and its sums stay in registers. LLVM maps
the vectors onto whatever the processor has.

Loads and stores are not checked: a buffer needs ``LANES`` spare elements after its last use.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, register_model

# Callers do not pass the first argument, which Numba's own annotations do not allow for.
intrinsic: Any = numba_intrinsic

LANES = 32
_CACHE_LINE = 64


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """A flat array that starts on a cache line."""
    buffer = np.zeros(size + _CACHE_LINE // dtype.itemsize, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // dtype.itemsize
    return buffer[start : start + size]


def round_up(size: int, multiple: int = LANES) -> int:
    return -(-size // multiple) * multiple


class Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    vector = context.get_value_type(Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _permutation(vector: Vector, order: list[int]) -> Any:
    """Signature and code that reorder the lanes of two vectors into two others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = [_shuffle(builder, args[0], args[1], order[i : i + LANES]) for i in (0, LANES)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(vector, 2)(vector, vector), generate


@intrinsic
def zeros(typer: Any, like: Any) -> Any:
    """A vector of zeros with the array's element type."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Vector(like.dtype)(like), generate


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """``array.flat[index : index + LANES]``"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """``array.flat[index : index + LANES] = vector``"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def multiply_add(typer: Any, scalar: Any, vector: Any, total: Any) -> Any:
    """``scalar * vector + total``"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        blank = ir.Constant(args[1].type, ir.Undefined)
        one_lane = builder.insert_element(blank, args[0], cgutils.int32_t(0))
        spread = _shuffle(builder, one_lane, blank, [0] * LANES)
        product = builder.fmul(spread, args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return vector(vector.dtype, vector, vector), generate


@intrinsic
def deinterleave(typer: Any, first: Any, second: Any) -> Any:
    """The even and the odd elements of two consecutive vectors."""
    return _permutation(first, [*range(0, 2 * LANES, 2), *range(1, 2 * LANES, 2)])


@intrinsic
def interleave(typer: Any, even: Any, odd: Any) -> Any:
    """The inverse of `deinterleave`."""
    return _permutation(even, [i // 2 + i % 2 * LANES for i in range(2 * LANES)])
