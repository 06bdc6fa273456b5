"""Vectors of ``LANES`` floats for compiled kernels.

Numba vectorises a filter only when its tap count is a constant, which takes one compilation per
wavelet. With explicit vectors one loop serves them all, and its sums stay in registers. LLVM maps
the vectors onto whatever the processor has.

Loads and stores are not checked: a buffer needs ``LANES`` spare elements after its last use.
"""

from collections.abc import Callable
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
HALF = LANES // 2  # complex numbers in a vector: their real parts, and then their imaginary ones
_CACHE_LINE = 64


def aligned(allocate: Callable[..., np.ndarray], size: int, dtype: np.dtype) -> np.ndarray:
    """A flat array that starts on a cache line."""
    buffer = allocate(size + _CACHE_LINE // dtype.itemsize, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // dtype.itemsize
    return buffer[start : start + size]


def round_up(size: int, multiple: int) -> int:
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


def _pointer(
    context: Any, builder: Any, signature: Any, args: Any, lanes: int = LANES, at: int = 0
) -> Any:
    """Into the array that is argument ``at``, by the index that follows it."""
    array = signature.args[at]
    data = context.make_array(array)(context, builder, args[at]).data
    vector = ir.VectorType(context.get_value_type(array.dtype), lanes)
    return builder.bitcast(builder.gep(data, [args[at + 1]]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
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


def _scaled(builder: Any, scalar: Any, vector: Any) -> Any:
    blank = ir.Constant(vector.type, ir.Undefined)
    one_lane = builder.insert_element(blank, scalar, cgutils.int32_t(0))
    return builder.fmul(_shuffle(builder, one_lane, blank, [0] * LANES), vector, flags=["contract"])


@intrinsic
def scale(typer: Any, scalar: Any, vector: Any) -> Any:
    """``scalar * vector``"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _scaled(builder, *args)

    return vector(vector.dtype, vector), generate


@intrinsic
def multiply_add(typer: Any, scalar: Any, vector: Any, total: Any) -> Any:
    """``scalar * vector + total``"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(_scaled(builder, args[0], args[1]), args[2], flags=["contract"])

    return vector(vector.dtype, vector, vector), generate


def _lane_by_lane(operation: str) -> Any:
    def define(typer: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, operation)(*args, flags=["contract"])

        return first(first, first), generate

    return intrinsic(define)


add = _lane_by_lane("fadd")
subtract = _lane_by_lane("fsub")
multiply = _lane_by_lane("fmul")


@intrinsic
def deinterleave(typer: Any, first: Any, second: Any) -> Any:
    """The even and the odd elements of two consecutive vectors."""
    return _permutation(first, [*range(0, 2 * LANES, 2), *range(1, 2 * LANES, 2)])


@intrinsic
def interleave(typer: Any, even: Any, odd: Any) -> Any:
    """The inverse of `deinterleave`."""
    return _permutation(even, [i // 2 + i % 2 * LANES for i in range(2 * LANES)])


@intrinsic
def times_i(typer: Any, vector: Any) -> Any:
    """Of complex numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [*range(LANES + HALF, 2 * LANES), *range(HALF)]
        return _shuffle(builder, args[0], builder.fneg(args[0]), lanes)

    return vector(vector), generate


@intrinsic
def conjugate(typer: Any, vector: Any) -> Any:
    """Of complex numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [*range(HALF), *range(LANES + HALF, 2 * LANES)]
        return _shuffle(builder, args[0], builder.fneg(args[0]), lanes)

    return vector(vector), generate


@intrinsic
def load_half(typer: Any, array: Any, index: Any) -> Any:
    """``array.flat[index : index + HALF]``, in both halves."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        half = builder.load(_pointer(context, builder, signature, args, HALF), align=4)
        return _shuffle(builder, half, half, range(LANES))

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store_real(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """``array.flat[index : index + HALF] = vector[:HALF]``"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        half = _shuffle(builder, args[2], args[2], range(HALF))
        builder.store(half, _pointer(context, builder, signature, args, HALF), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def join(typer: Any, real: Any, imaginary: Any) -> Any:
    """Complex numbers, from the first halves of two vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[1], [*range(HALF), *range(LANES, LANES + HALF)])

    return real(real, real), generate


@intrinsic
def transpose(typer: Any, source: Any, start: Any, target: Any, place: Any) -> Any:
    """Copy a square of ``HALF`` consecutive vectors of complex numbers, with its axes swapped."""
    pairs = [i // 2 + i % 2 * HALF for i in range(LANES)]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def half(at: int, number: int) -> Any:
            first = _pointer(context, builder, signature, args, HALF, at)
            return builder.gep(first, [cgutils.int32_t(number)])

        for part in (0, 1):
            numbers = range(part, LANES, 2)
            rows = [builder.load(half(0, number), align=4) for number in numbers]
            # Each perfect shuffle moves one bit of the row's number into the lane's.
            for _ in range(HALF.bit_length() - 1):
                rows = [
                    _shuffle(builder, upper, lower, lanes)
                    for upper, lower in zip(rows[: HALF // 2], rows[HALF // 2 :], strict=True)
                    for lanes in (pairs[:HALF], pairs[HALF:])
                ]
            for number, row in zip(numbers, rows, strict=True):
                builder.store(row, half(2, number), align=4)
        return context.get_dummy_value()

    return types.none(source, types.intp, target, types.intp), generate
