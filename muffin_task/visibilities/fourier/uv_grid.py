"""Gridding in single precision, several times as fast as a general library's.

The FFTs are those of `butterflies`, on the half plane and only as far out as the samples reach.
The image is held as tiles of `LANES` columns, whose halves go through one complex FFT as its real
and imaginary parts.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from muffin_task.operators.butterflies import plan_for, scramble, unscramble
from muffin_task.operators.fft_lines import FftLines
from muffin_task.operators.fourier import Shape, fast_length
from muffin_task.operators.jit import inlined, kernel
from muffin_task.operators.simd import (
    HALF,
    LANES,
    add,
    aligned,
    conjugate,
    deinterleave,
    interleave,
    join,
    load,
    multiply,
    round_up,
    scale,
    store,
    subtract,
    times_i,
    transpose,
    zeros,
)
from muffin_task.runtime.team import by_rows
from muffin_task.visibilities.fourier.spreading import Places, gather, spread
from muffin_task.visibilities.fourier.w_terms import Term
from muffin_task.visibilities.fourier.window import BEFORE, TAPS, Window

_LEAST_RUN = 1 << 14  # samples
_SINGLE = np.dtype(np.float32)


class _Axis(NamedTuple):
    """Its FFT has as many points as `twiddles`."""

    passes: np.ndarray
    twiddles: np.ndarray
    places: np.ndarray  # of the pixels in a scrambled line


class Depths(NamedTuple):
    """What gives each pixel its z."""

    along_y: np.ndarray  # the squares of the direction cosines
    along_x: np.ndarray
    middle: float  # of n − 1
    half: float  # of its range


class UvGrid:
    """For one set of samples, with ``rows`` and ``per_metre`` as in `Places`."""

    def __init__(
        self, shape: Shape, window: Window, rows: np.ndarray, per_metre: np.ndarray
    ) -> None:
        self._shape = shape
        self._taps = window.taps
        periods = [fast_length(max(math.ceil(window.oversampling * n), LANES)) for n in shape]
        self._places = Places(rows, per_metre, (periods[0], periods[1]))
        axes = [_axis(n, period, window) for n, period in zip(shape, periods, strict=True)]
        (self._y, self._gains_y), (self._x, self._gains_x) = axes
        farthest = min(float(np.abs(rows[:, 0]).max()) * per_metre[-1], 0.5) * periods[0]
        # An odd number of groups keeps the rows out of each other's cache sets.
        self._groups = -(-(math.ceil(farthest) + TAPS) // HALF) | 1
        self._tiled = -(-shape[1] // LANES), shape[0], LANES
        self._cells = _zeros(periods[1] + TAPS, self._groups * LANES)
        self._strips = _zeros(2 * self._tiled[0], self._groups * HALF, LANES)
        self._lines = FftLines(max(periods) + HALF, _SINGLE, self._cells.size)

    def image(self, values: np.ndarray, terms: Sequence[Term], depths: Depths) -> np.ndarray:
        """The real part of the sum of the values' fringes, which have the negative exponent."""
        tiles = _zeros(*self._tiled)
        z = self._z(depths, len(terms))
        for term in terms:
            self._spread(term, values)
            self._lines.run(_cells_to_strips, self._groups, self._cells, self._strips, self._x)
            self._lines.run(
                _strips_to_tiles, len(tiles), self._strips, tiles, self._y, z, term.order
            )
        image = np.empty(self._shape, _SINGLE)
        _untile(tiles, self._gains_y, self._gains_x, image)
        return image

    def predict(self, image: np.ndarray, terms: Sequence[Term], depths: Depths) -> np.ndarray:
        """The adjoint of `image`."""
        tiles = _zeros(*self._tiled)
        _tile(image, self._gains_y, self._gains_x, tiles)
        z = self._z(depths, len(terms))
        values = np.zeros((len(self._places.rows), len(self._places.per_metre)), np.complex64)
        for term in terms:
            self._lines.run(
                _tiles_to_strips, len(tiles), tiles, self._strips, self._y, z, term.order
            )
            self._lines.run(_strips_to_cells, self._groups, self._strips, self._cells, self._x)
            self._gather(term, values)
        return values

    def _spread(self, term: Term, values: np.ndarray) -> None:
        """In runs, since a cell that holds many samples would round the next one's edge away."""
        rows = math.ceil(max(_LEAST_RUN, self._cells.size / 2) / values.shape[1])
        arguments = self._taps, self._places, term, values
        spread(0, min(rows, len(values)), self._cells, *arguments)
        for start in range(rows, len(values), rows):
            cells = _zeros(*self._cells.shape)
            spread(start, min(start + rows, len(values)), cells, *arguments)
            self._cells += cells

    def _gather(self, term: Term, values: np.ndarray) -> None:
        def run(part: slice) -> None:
            gather(part.start, part.stop, self._cells, self._taps, self._places, term, values)

        by_rows(run, len(values), values.size * TAPS)

    def _z(self, depths: Depths, terms: int) -> np.ndarray:
        """In tiles. The first term needs none."""
        if terms == 1:
            return _zeros(0, 0, 0)
        z = _zeros(*self._tiled)
        beyond = round_up(self._shape[1], LANES) - self._shape[1]
        _fill_depths(depths._replace(along_x=np.pad(depths.along_x, (0, beyond), "edge")), z)
        return z


def _zeros(*shape: int) -> np.ndarray:
    return aligned(np.zeros, math.prod(shape), _SINGLE).reshape(shape)


def _axis(pixels: int, period: int, window: Window) -> tuple[_Axis, np.ndarray]:
    """With the gains that undo the window, and the 2 from the other half of the plane."""
    plan = plan_for(period, _SINGLE)
    offsets = np.arange(pixels) - pixels // 2
    places = np.argsort(plan.frequencies)[offsets]
    gains = math.sqrt(0.5) / window.transform(offsets / period)
    return _Axis(plan.passes, plan.twiddles, places), gains.astype(_SINGLE)


@kernel
def _fill_depths(depths: Depths, z: np.ndarray) -> None:
    for tile in range(len(z)):
        along_x = depths.along_x[tile * LANES :]
        for y in range(z.shape[1]):
            for x in range(z.shape[2]):
                squares = min(depths.along_y[y] + along_x[x], 1.0)
                z[tile, y, x] = (np.sqrt(1 - squares) - 1 - depths.middle) * (1 / depths.half)


@kernel
def _tile(image: np.ndarray, gains_y: np.ndarray, gains_x: np.ndarray, tiles: np.ndarray) -> None:
    for y in range(len(image)):
        for x in range(image.shape[1]):
            tiles[x // LANES, y, x % LANES] = image[y, x] * gains_y[y] * gains_x[x]


@kernel
def _untile(tiles: np.ndarray, gains_y: np.ndarray, gains_x: np.ndarray, image: np.ndarray) -> None:
    for tile in range(len(tiles)):
        gains = gains_x[tile * LANES : (tile + 1) * LANES]
        for y in range(len(image)):
            row, gain = image[y, tile * LANES :], gains_y[y]
            for x in range(len(gains)):
                row[x] = tiles[tile, y, x] * gain * gains[x]


@inlined
def _clear(line: np.ndarray, length: int) -> None:
    for index in range(length):
        store(line, index * LANES, zeros(line))


@inlined
def _add_to(line: np.ndarray, index: int, values: Any) -> None:
    store(line, index * LANES, add(load(line, index * LANES), values))


@inlined
def _wrapped(frequency: int, period: int) -> int:
    while frequency < 0:
        frequency += period
    while frequency >= period:
        frequency -= period
    return frequency


@inlined
def _times_chebyshev(values: Any, z: np.ndarray, at: int, order: int) -> Any:
    if not order:
        return values
    depths = load(z, at)
    twice = add(depths, depths)
    before, values = values, multiply(depths, values)
    for _ in range(1, order):
        before, values = values, subtract(multiply(twice, values), before)
    return values


@kernel
def _cells_to_strips(
    start: int, stop: int, line: np.ndarray, cells: np.ndarray, strips: np.ndarray, axis: _Axis
) -> None:
    """Along x, for those groups of `HALF` frequencies along y. It leaves the cells zero."""
    period = len(axis.twiddles)
    square = period * LANES
    for group in range(start, stop):
        _clear(line, period)
        for row in range(len(cells)):
            at = row * cells.shape[1] + group * LANES
            pairs = load(cells, at)
            store(cells, at, zeros(cells))
            real, imaginary = deinterleave(pairs, pairs)
            _add_to(line, _wrapped(row - BEFORE, period), join(real, imaginary))
        scramble(line, axis.passes, axis.twiddles)
        for strip in range(len(strips)):
            for lane in range(HALF):
                place = axis.places[min(strip * HALF + lane, len(axis.places) - 1)]
                store(line, square + lane * LANES, load(line, place * LANES))
            transpose(line, square, strips, (strip * strips.shape[1] + group * HALF) * LANES)


@kernel
def _strips_to_tiles(
    start: int,
    stop: int,
    line: np.ndarray,
    strips: np.ndarray,
    tiles: np.ndarray,
    axis: _Axis,
    z: np.ndarray,
    order: int,
) -> None:
    """Along y. The result is added to those tiles, times the term's Tₖ(z)."""
    period = len(axis.twiddles)
    for tile in range(start, stop):
        left, right = strips[2 * tile], strips[2 * tile + 1]
        _clear(line, period)
        for index in range(len(left)):
            real = load(left, index * LANES)
            imaginary = times_i(load(right, index * LANES))
            _add_to(line, _wrapped(index - BEFORE, period), add(real, imaginary))
            _add_to(line, _wrapped(BEFORE - index, period), conjugate(subtract(real, imaginary)))
        scramble(line, axis.passes, axis.twiddles)
        for y in range(tiles.shape[1]):
            index = tile * tiles.shape[1] + y
            pixels = load(line, axis.places[y] * LANES)
            _add_to(tiles, index, _times_chebyshev(pixels, z, index * LANES, order))


@kernel
def _tiles_to_strips(
    start: int,
    stop: int,
    line: np.ndarray,
    tiles: np.ndarray,
    strips: np.ndarray,
    axis: _Axis,
    z: np.ndarray,
    order: int,
) -> None:
    """The transpose of `_strips_to_tiles`."""
    period = len(axis.twiddles)
    for tile in range(start, stop):
        left, right = strips[2 * tile], strips[2 * tile + 1]
        _clear(line, period)
        for y in range(tiles.shape[1]):
            at = (tile * tiles.shape[1] + y) * LANES
            store(line, axis.places[y] * LANES, _times_chebyshev(load(tiles, at), z, at, order))
        unscramble(line, axis.passes, axis.twiddles)
        for index in range(len(left)):
            direct = load(line, _wrapped(index - BEFORE, period) * LANES)
            mirrored = conjugate(load(line, _wrapped(BEFORE - index, period) * LANES))
            store(left, index * LANES, add(direct, mirrored))
            store(right, index * LANES, times_i(subtract(mirrored, direct)))


@kernel
def _strips_to_cells(
    start: int, stop: int, line: np.ndarray, strips: np.ndarray, cells: np.ndarray, axis: _Axis
) -> None:
    """The transpose of `_cells_to_strips`."""
    period = len(axis.twiddles)
    square = period * LANES
    for group in range(start, stop):
        _clear(line, period)
        for strip in range(len(strips)):
            transpose(strips, (strip * strips.shape[1] + group * HALF) * LANES, line, square)
            for lane in range(min(HALF, len(axis.places) - strip * HALF)):
                place = axis.places[strip * HALF + lane]
                store(line, place * LANES, load(line, square + lane * LANES))
        unscramble(line, axis.passes, axis.twiddles)
        for row in range(len(cells)):
            values = load(line, _wrapped(row - BEFORE, period) * LANES)
            pairs = interleave(values, scale(-1, times_i(values)))[0]
            store(cells, row * cells.shape[1] + group * LANES, pairs)
