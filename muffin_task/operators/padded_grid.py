"""Linear convolution through FFTs, several times as fast as a general library's.

Where nothing wraps round the grid, its period is free to change the sign. A real column x of 2n
pixels is then the n complex numbers (x[j] + i x[j + n]) exp(iπj / 2n), which convolve cyclically
(Crandall and Fagin 1994). So all is complex FFTs, whose frequencies may stay in any order, and each
strip of the spectrum goes there, through the response and back while it is in the cache.
"""

import math

import numpy as np

from muffin_task.operators.butterflies import phasors, plan_for, rotated, scramble, unscramble
from muffin_task.operators.fft_lines import FftLines
from muffin_task.operators.fourier import Shape, fast_length, wrap
from muffin_task.operators.jit import inlined, kernel
from muffin_task.operators.simd import (
    HALF,
    LANES,
    aligned,
    deinterleave,
    interleave,
    join,
    load,
    load_half,
    multiply,
    multiply_add,
    round_up,
    scale,
    store,
    store_real,
    times_i,
    transpose,
    zeros,
)


class PaddedGrid:
    """Of at least the given shape. Images lie in its corner, and are zero beyond."""

    def __init__(self, least: Shape, dtype: np.dtype) -> None:
        folded = fast_length(max(-(-least[0] // 2), 2))
        width = fast_length(max(least[1], HALF))
        self.shape = 2 * folded, width
        self.dtype = np.dtype(dtype)
        self.complex = np.result_type(dtype, np.complex64)
        # Strips of frequencies along y. The last one's spare lanes are zero.
        self.spectrum_shape = -(-folded // HALF), width, HALF
        self._columns = plan_for(folded, self.dtype)
        self._rows = plan_for(width, self.dtype)
        turns = np.arange(folded) / (4 * folded)
        self._twists = phasors(turns, self.dtype)
        self._untwists = phasors(-turns, self.dtype) / self.dtype.type(folded * width)
        self._lines = FftLines(round_up(max(folded, width), HALF), self.dtype, 2 * folded * width)

    def squared_frequencies(self) -> np.ndarray:
        """Of a response's elements, in cycles per pixel."""
        height, width = self.shape
        along_y = np.zeros(self.spectrum_shape[0] * HALF)
        along_y[: height // 2] = (2 * self._columns.frequencies - 0.5) / height
        along_x = self._rows.frequencies / width
        y, x = (np.square(f - np.rint(f)).astype(self.dtype) for f in (along_y, along_x))
        return y.reshape(-1, 1, HALF) + x[:, None]

    def response(self, window: np.ndarray, first: tuple[int, int]) -> np.ndarray:
        """Of a kernel whose first pixel is at the lag ``first``."""
        response = np.empty(self.spectrum_shape, self.complex)
        strips = response.view(self.dtype)
        self._down(wrap(window, first, self.shape, sign=-1), strips)
        self._lines.run(_transform_rows, len(strips), strips, *self._rows[:2])
        return response

    def filter(
        self, image: np.ndarray, response: np.ndarray, out: np.ndarray, is_adjoint: bool = False
    ) -> np.ndarray:
        """Fill ``out`` with the corner of the convolution."""
        if image.shape[1] < HALF:
            image = np.pad(image, [(0, 0), (0, HALF - image.shape[1])])
        result = out
        if out.shape[1] < HALF or not out.flags.c_contiguous or out.dtype != self.dtype:
            result = np.empty((len(out), max(out.shape[1], HALF)), self.dtype)
        widths = image.shape[1], result.shape[1]
        shape = len(response), max(widths), LANES
        strips = aligned(np.empty, math.prod(shape), self.dtype).reshape(shape)
        self._down(image, strips)
        arguments = strips, *widths, response.view(self.dtype), is_adjoint, *self._rows[:2]
        self._lines.run(_filter_rows, len(strips), *arguments)
        groups = -(-widths[1] // HALF)
        self._lines.run(
            _restore_columns, groups, strips, result, self._untwists, *self._columns[:2]
        )
        if result is not out:
            out[...] = result[:, : out.shape[1]]
        return out

    def _down(self, image: np.ndarray, strips: np.ndarray) -> None:
        if not (image.flags.c_contiguous and image.flags.writeable and image.dtype == self.dtype):
            image = np.array(image, self.dtype, order="C")
        arguments = image, strips, self._twists, *self._columns[:2]
        self._lines.run(_transform_columns, -(-image.shape[1] // HALF), *arguments)


@kernel
def _transform_columns(
    start: int,
    stop: int,
    line: np.ndarray,
    image: np.ndarray,
    strips: np.ndarray,
    twists: np.ndarray,
    passes: np.ndarray,
    twiddles: np.ndarray,
) -> None:
    """Of those groups of `HALF` columns. The last one overlaps its neighbour to end at the edge."""
    height, width = image.shape
    folded = len(twists)
    nothing = zeros(line)
    for group in range(start, stop):
        left = min(group * HALF, width - HALF)
        filled = min(height, folded)
        for y in range(filled):
            upper = load_half(image, y * width + left)
            has_lower = y + folded < height
            lower = load_half(image, (y + folded) * width + left) if has_lower else nothing
            store(line, y * LANES, rotated(join(upper, lower), twists, y))
        for y in range(filled, len(strips) * HALF):
            store(line, y * LANES, nothing)
        scramble(line, passes, twiddles)
        for strip in range(len(strips)):
            transpose(line, strip * HALF * LANES, strips, (strip * strips.shape[1] + left) * LANES)


@inlined
def _transform_strip(
    strip: np.ndarray, width: int, line: np.ndarray, passes: np.ndarray, twiddles: np.ndarray
) -> None:
    for x in range(width):
        store(line, x * LANES, load(strip, x * LANES))
    for x in range(width, len(twiddles)):
        store(line, x * LANES, zeros(line))
    scramble(line, passes, twiddles)


@kernel
def _transform_rows(
    start: int,
    stop: int,
    line: np.ndarray,
    strips: np.ndarray,
    passes: np.ndarray,
    twiddles: np.ndarray,
) -> None:
    """It leaves complex numbers as NumPy stores them."""
    for number in range(start, stop):
        strip = strips[number]
        _transform_strip(strip, len(strip), line, passes, twiddles)
        for x in range(len(strip)):
            values = load(line, x * LANES)
            store(strip, x * LANES, interleave(values, scale(-1, times_i(values)))[0])


@kernel
def _filter_rows(
    start: int,
    stop: int,
    line: np.ndarray,
    strips: np.ndarray,
    given: int,
    wanted: int,
    response: np.ndarray,
    is_adjoint: bool,
    passes: np.ndarray,
    twiddles: np.ndarray,
) -> None:
    """``given`` and ``wanted`` are the widths of the image and of the result."""
    length = len(twiddles)
    sign = -1 if is_adjoint else 1
    for number in range(start, stop):
        strip, gains = strips[number], response[number]
        _transform_strip(strip, given, line, passes, twiddles)
        for x in range(length):
            values = load(line, x * LANES)
            if gains.shape[1] == HALF:
                values = multiply(values, load_half(gains, x * HALF))
            else:
                pairs = load(gains, x * LANES)
                real, imaginary = deinterleave(pairs, pairs)
                turned = multiply(imaginary, times_i(values))
                values = multiply_add(sign, turned, multiply(real, values))
            store(line, x * LANES, values)
        unscramble(line, passes, twiddles)
        for x in range(wanted):
            store(strip, x * LANES, load(line, (length - x if x else 0) * LANES))


@kernel
def _restore_columns(
    start: int,
    stop: int,
    line: np.ndarray,
    strips: np.ndarray,
    image: np.ndarray,
    untwists: np.ndarray,
    passes: np.ndarray,
    twiddles: np.ndarray,
) -> None:
    """The inverse of `_transform_columns`."""
    height, width = image.shape
    folded = len(untwists)
    for group in range(start, stop):
        left = min(group * HALF, width - HALF)
        for strip in range(len(strips)):
            transpose(strips, (strip * strips.shape[1] + left) * LANES, line, strip * HALF * LANES)
        unscramble(line, passes, twiddles)
        for y in range(min(height, folded)):
            values = rotated(load(line, (folded - y if y else 0) * LANES), untwists, y)
            store_real(image, y * width + left, values)
            if y + folded < height:
                store_real(image, (y + folded) * width + left, scale(-1, times_i(values)))
