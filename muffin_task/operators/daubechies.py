"""Compiled orthonormal wavelet transforms, periodic at the borders.

A level equals ``pywt.dwt2(mode="periodization")``, except that an odd side is extended with a zero
instead of a repeated sample. That keeps synthesis both the adjoint and the inverse of analysis.

Coefficients are stored level by level from the finest. Each row of a level holds the vertical,
horizontal and diagonal details in turn; the approximation comes last. Rows are written in order,
so whatever a vector stores past the end of one is overwritten by the next.
"""

import numpy as np
import pywt

from muffin_task.operators.jit import inlined, kernel
from muffin_task.operators.simd import (
    LANES,
    deinterleave,
    interleave,
    load,
    multiply_add,
    store,
    zeros,
)
from muffin_task.operators.workspace import Layout

MAX_TAPS = 18
_ANALYSIS, _VERTICAL_SYNTHESIS, _HORIZONTAL_SYNTHESIS = range(3)


def filter_table(name: str) -> np.ndarray:
    """For each of the three passes, the two outputs' weights of every input: ``(3, tap, 2)``."""
    wavelet = pywt.Wavelet(name)
    low, high, taps = np.array(wavelet.rec_lo), np.array(wavelet.rec_hi), wavelet.rec_len
    table = np.zeros((3, MAX_TAPS, 2))
    table[_ANALYSIS, :taps] = np.stack([low, high], axis=1)
    # Synthesis alternates low-pass and high-pass inputs, and gives an even and an odd sample.
    table[_VERTICAL_SYNTHESIS, 0:taps:2] = low.reshape(-1, 2)
    table[_VERTICAL_SYNTHESIS, 1:taps:2] = high.reshape(-1, 2)
    # Along a row the pair must start on an even sample, which may take one more input.
    delay = (taps // 2 - 1) % 2
    for parity, weights in enumerate((low, high)):
        pairs = np.pad(weights, delay).reshape(-1, 2)
        table[_HORIZONTAL_SYNTHESIS, parity : 2 * len(pairs) : 2] = pairs
    return table


def coefficient_count(height: int, width: int, levels: int) -> int:
    count = 0
    for _ in range(levels):
        height, width = -(-height // 2), -(-width // 2)
        count += 3 * height * width
    return count + height * width


@inlined
def _coarser(size: int, levels: int) -> int:
    return ((size - 1) >> levels) + 1


@inlined
def _approximation(layout: Layout, level: int, finest: int) -> int:
    if level == 0:
        return finest
    return layout.coarse_odd if level % 2 else layout.coarse_even


@inlined
def _wrapped(index: int, period: int) -> int:
    # No level is shorter than its filter's reach, so one turn is enough.
    if index < 0:
        return index + period
    return index - period if index >= period else index


@inlined
def _continue_periodically(work: np.ndarray, line: int, length: int, reach: int) -> None:
    for i in range(reach):
        work[np.uintp(line + length + i)] = work[np.uintp(line + i)]
        work[np.uintp(line - 1 - i)] = work[np.uintp(line + length - 1 - i)]


@inlined
def _filter_pair(
    work: np.ndarray, starts: np.ndarray, taps: int, weights: np.ndarray, column: int
) -> tuple:
    """Two weighted sums of the vectors at ``starts + column``."""
    first = second = zeros(work)
    for tap in range(taps):
        samples = load(work, starts[tap] + column)
        first = multiply_add(weights[tap, 0], samples, first)
        second = multiply_add(weights[tap, 1], samples, second)
    return first, second


@inlined
def _put(work: np.ndarray, index: int, samples: object, add: bool) -> None:
    store(work, index, multiply_add(1.0, load(work, index), samples) if add else samples)


@kernel
def analyse(work: np.ndarray, layout: Layout, filters: np.ndarray, taps: int, levels: int) -> None:
    """Transform the image plane into the coefficients. With no levels, copy it."""
    weights = filters[_ANALYSIS]
    rows, columns = np.empty(taps, np.intp), np.empty(taps, np.intp)
    shift, step = taps // 2 - 1, layout.line_pitch
    for tap in range(taps):
        columns[tap] = layout.lines + ((tap - shift) & 1) * step + ((tap - shift) >> 1)
    out = layout.coefficients
    for level in range(levels):
        height, width = _coarser(layout.height, level), _coarser(layout.width, level)
        half_height, half = _coarser(height, 1), _coarser(width, 1)
        source = _approximation(layout, level, layout.image)
        coarse = _approximation(layout, level + 1, layout.image)
        for row in range(half_height):
            for tap in range(taps):
                index = _wrapped(2 * row + tap - shift, 2 * half_height)
                rows[tap] = source + index * layout.pitch if index < height else layout.zero_line
            # The four lines: even and odd samples of the low-pass row, then of the high-pass row.
            for i in range(0, half, LANES):
                low, high = _filter_pair(work, rows, taps, weights, 2 * i)
                next_low, next_high = _filter_pair(work, rows, taps, weights, 2 * i + LANES)
                even, odd = deinterleave(low, next_low)
                store(work, layout.lines + i, even)
                store(work, layout.lines + step + i, odd)
                even, odd = deinterleave(high, next_high)
                store(work, layout.lines + 2 * step + i, even)
                store(work, layout.lines + 3 * step + i, odd)
            if width % 2:
                work[layout.lines + step + half - 1] = 0
                work[layout.lines + 3 * step + half - 1] = 0
            for line in range(4):
                _continue_periodically(work, layout.lines + line * step, half, taps // 4)
            for i in range(0, half, LANES):
                low, high = _filter_pair(work, columns, taps, weights, i)
                store(work, coarse + row * layout.pitch + i, low)
                store(work, out + i, high)
            # Last vector first: its overrun lands where the diagonal details go next.
            for i in range((half - 1) // LANES * LANES, -1, -LANES):
                low, high = _filter_pair(work, columns, taps, weights, 2 * step + i)
                store(work, out + half + i, low)
                store(work, out + 2 * half + i, high)
            out += 3 * half
    source, width = _approximation(layout, levels, layout.image), _coarser(layout.width, levels)
    for row in range(_coarser(layout.height, levels)):
        for i in range(0, width, LANES):
            store(work, out + row * width + i, load(work, source + row * layout.pitch + i))


@kernel
def synthesise(
    work: np.ndarray, layout: Layout, filters: np.ndarray, taps: int, levels: int, count: int
) -> None:
    """Add the synthesis of the ``count`` coefficients to the total plane."""
    vertical, horizontal = filters[_VERTICAL_SYNTHESIS], filters[_HORIZONTAL_SYNTHESIS]
    shift, step = taps // 2 - 1, layout.line_pitch
    row_taps = taps + 2 * (shift & 1)
    low_rows, high_rows = np.empty(taps, np.intp), np.empty(taps, np.intp)
    columns = np.empty(row_taps, np.intp)
    for tap in range(row_taps):
        columns[tap] = layout.lines + tap % 2 * step + (shift + 1) // 2 - tap // 2

    height, width = _coarser(layout.height, levels), _coarser(layout.width, levels)
    details = layout.coefficients + count - height * width
    target = _approximation(layout, levels, layout.total)
    for row in range(height):
        for i in range(0, width, LANES):
            samples = load(work, details + row * width + i)
            _put(work, target + row * layout.pitch + i, samples, levels == 0)

    for level in range(levels - 1, -1, -1):
        half_height, half = height, width
        height, width = _coarser(layout.height, level), _coarser(layout.width, level)
        details -= 3 * half_height * half
        coarse, target = target, _approximation(layout, level, layout.total)
        for row in range(half_height):
            for tap in range(0, taps, 2):
                index = _wrapped(row - tap // 2, half_height)
                low_rows[tap] = coarse + index * layout.pitch
                high_rows[tap] = details + 3 * index * half
                low_rows[tap + 1] = high_rows[tap] + half
                high_rows[tap + 1] = high_rows[tap] + 2 * half
            # The four lines: low-pass and high-pass half of one output row, then of the next.
            for i in range(0, half, LANES):
                upper, lower = _filter_pair(work, low_rows, taps, vertical, i)
                store(work, layout.lines + i, upper)
                store(work, layout.lines + 2 * step + i, lower)
                upper, lower = _filter_pair(work, high_rows, taps, vertical, i)
                store(work, layout.lines + step + i, upper)
                store(work, layout.lines + 3 * step + i, lower)
            for line in range(4):
                _continue_periodically(work, layout.lines + line * step, half, taps // 4)
            for parity in range(2):
                index = _wrapped(2 * row + parity - shift, 2 * half_height)
                if index >= height:
                    continue
                out = target + index * layout.pitch
                for i in range(0, half, LANES):
                    even, odd = _filter_pair(
                        work, columns, row_taps, horizontal, 2 * parity * step + i
                    )
                    left, right = interleave(even, odd)
                    _put(work, out + 2 * i, left, level == 0)
                    _put(work, out + 2 * i + LANES, right, level == 0)
