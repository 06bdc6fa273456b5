"""Complex FFTs of `HALF` lines at once, one in each lane of a vector, in place.

The frequencies are never put in order, which a convolution does not need: `scramble` leaves them
in the order of `Plan.frequencies`, and `unscramble` takes them so. Both have the negative exponent,
so one after the other they reverse a line and multiply it by its length.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from muffin_task.operators.jit import inlined, kernel
from muffin_task.operators.simd import (
    LANES,
    add,
    load,
    multiply_add,
    scale,
    store,
    subtract,
    times_i,
)

_LEAF = 256  # vectors, which stay in the first-level cache through all their later passes
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


class Plan(NamedTuple):
    passes: np.ndarray  # rows of the radix, the length of the blocks, and the twiddles' stride
    twiddles: np.ndarray  # (k, 2): the parts of exp(−2πik / length)
    frequencies: np.ndarray  # the index of each place's, after `scramble`


@lru_cache(maxsize=256)
def plan_for(length: int, dtype: np.dtype) -> Plan:
    """The length must have no prime factor above 5, and be at least 2."""
    passes = []
    block = length
    for radix in (5, 3, 4, 2):
        while block % radix == 0:
            passes.append((radix, block, length // block))
            block //= radix
    assert block == 1
    frequencies = np.zeros(1, int)
    for radix, _, stride in passes:
        frequencies = np.add.outer(frequencies, stride * np.arange(radix)).ravel()
    return Plan(np.array(passes), phasors(-np.arange(length) / length, dtype), frequencies)


def phasors(turns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """``(turn, 2)``: cosines and sines."""
    return np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]).astype(dtype)


@inlined
def rotated(vector: Any, phasors: np.ndarray, index: int) -> Any:
    return multiply_add(phasors[index, 1], times_i(vector), scale(phasors[index, 0], vector))


@inlined
def scramble(line: np.ndarray, passes: np.ndarray, twiddles: np.ndarray) -> None:
    """By decimation in frequency, depth first."""
    leaf = _leaf(passes)
    for start in range(0, len(twiddles), leaf):
        for step in range(len(passes)):
            span = max(passes[step, 1], leaf)
            if start % span == 0:
                _pass(line, start, start + span, passes, step, twiddles, np.bool_(False))


@inlined
def unscramble(line: np.ndarray, passes: np.ndarray, twiddles: np.ndarray) -> None:
    """The transpose of `scramble`."""
    leaf = _leaf(passes)
    for stop in range(leaf, len(twiddles) + 1, leaf):
        for step in range(len(passes) - 1, -1, -1):
            span = max(passes[step, 1], leaf)
            if stop % span == 0:
                _pass(line, stop - span, stop, passes, step, twiddles, np.bool_(True))


@inlined
def _leaf(passes: np.ndarray) -> int:
    step = 0
    while passes[step, 1] > _LEAF:
        step += 1
    return passes[step, 1]


@kernel
def _pass(
    line: np.ndarray,
    start: int,
    stop: int,
    passes: np.ndarray,
    step: int,
    twiddles: np.ndarray,
    is_transposed: bool,
) -> None:
    """The twiddles follow the butterflies, or else precede them."""
    radix, block, stride = passes[step, 0], passes[step, 1], passes[step, 2]
    count = block // radix
    gap = count * LANES
    while start < stop:
        for offset in range(count):
            at = (start + offset) * LANES
            turn = np.uintp(offset * stride)
            before = is_transposed and offset > 0
            after = not is_transposed and offset > 0
            if radix == 4:
                _four(line, at, gap, twiddles, turn, before, after)
            elif radix == 2:
                _two(line, at, gap)
            elif radix == 3:
                _three(line, at, gap, twiddles, turn, before, after)
            else:
                _five(line, at, gap, twiddles, turn, before, after)
        start += block


@inlined
def _two(line: np.ndarray, at: int, gap: int) -> None:
    """It comes last, where every twiddle is 1."""
    a, b = load(line, at), load(line, at + gap)
    store(line, at, add(a, b))
    store(line, at + gap, subtract(a, b))


@inlined
def _three(
    line: np.ndarray, at: int, gap: int, twiddles: np.ndarray, turn: int, before: bool, after: bool
) -> None:
    a, b, c = load(line, at), load(line, at + gap), load(line, at + 2 * gap)
    if before:
        b = rotated(b, twiddles, turn)
        c = rotated(c, twiddles, turn + turn)
    total = add(b, c)
    even = multiply_add(-0.5, total, a)
    odd = times_i(subtract(b, c))
    b = multiply_add(-_SIN_THIRD, odd, even)
    c = multiply_add(_SIN_THIRD, odd, even)
    if after:
        b = rotated(b, twiddles, turn)
        c = rotated(c, twiddles, turn + turn)
    store(line, at, add(a, total))
    store(line, at + gap, b)
    store(line, at + 2 * gap, c)


@inlined
def _four(
    line: np.ndarray, at: int, gap: int, twiddles: np.ndarray, turn: int, before: bool, after: bool
) -> None:
    twice = turn + turn
    a, b = load(line, at), load(line, at + gap)
    c, d = load(line, at + 2 * gap), load(line, at + 3 * gap)
    if before:
        b = rotated(b, twiddles, turn)
        c = rotated(c, twiddles, twice)
        d = rotated(d, twiddles, twice + turn)
    outer, inner = add(a, c), add(b, d)
    even, odd = subtract(a, c), times_i(subtract(b, d))
    b = subtract(even, odd)
    c = subtract(outer, inner)
    d = add(even, odd)
    if after:
        b = rotated(b, twiddles, turn)
        c = rotated(c, twiddles, twice)
        d = rotated(d, twiddles, twice + turn)
    store(line, at, add(outer, inner))
    store(line, at + gap, b)
    store(line, at + 2 * gap, c)
    store(line, at + 3 * gap, d)


@inlined
def _five(
    line: np.ndarray, at: int, gap: int, twiddles: np.ndarray, turn: int, before: bool, after: bool
) -> None:
    twice = turn + turn
    a, b, c = load(line, at), load(line, at + gap), load(line, at + 2 * gap)
    d, e = load(line, at + 3 * gap), load(line, at + 4 * gap)
    if before:
        b = rotated(b, twiddles, turn)
        c = rotated(c, twiddles, twice)
        d = rotated(d, twiddles, twice + turn)
        e = rotated(e, twiddles, twice + twice)
    near, far = add(b, e), add(c, d)
    near_odd, far_odd = times_i(subtract(b, e)), times_i(subtract(c, d))
    even = multiply_add(_COS_FIFTH, near, multiply_add(_COS_TWO_FIFTHS, far, a))
    odd = multiply_add(_SIN_FIFTH, near_odd, scale(_SIN_TWO_FIFTHS, far_odd))
    b, e = subtract(even, odd), add(even, odd)
    even = multiply_add(_COS_TWO_FIFTHS, near, multiply_add(_COS_FIFTH, far, a))
    odd = multiply_add(_SIN_TWO_FIFTHS, near_odd, scale(-_SIN_FIFTH, far_odd))
    c, d = subtract(even, odd), add(even, odd)
    if after:
        b = rotated(b, twiddles, turn)
        c = rotated(c, twiddles, twice)
        d = rotated(d, twiddles, twice + turn)
        e = rotated(e, twiddles, twice + twice)
    store(line, at, add(a, add(near, far)))
    store(line, at + gap, b)
    store(line, at + 2 * gap, c)
    store(line, at + 3 * gap, d)
    store(line, at + 4 * gap, e)
