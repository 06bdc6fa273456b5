"""Convolution by each band's PSF, linear or periodic, between rectangles of the image."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from muffin_task.operators.jit import kernel
from muffin_task.operators.scratch import Scratch
from muffin_task.runtime.team import WORTH_THREADS, on_spare_threads, spare_threads

Shape = tuple[int, int]
Box = tuple[slice, slice]

_BEYOND_CACHE = 1 << 21  # pixels of a grid, from which strips were measured to be faster
_STRIP = 64  # rows or columns


def whole(shape: Shape) -> Box:
    return slice(0, shape[0]), slice(0, shape[1])


def shape_of(box: Box) -> Shape:
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def occupied_lines(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows and which columns are not zero in some plane."""
    occupied: Any = np.zeros(cube.shape[1:], bool)
    for plane in cube:
        occupied |= plane != 0
    return occupied.any(axis=1), occupied.any(axis=0)


def moved(box: Box, by: Box, sign: int) -> Box:
    """By the corner of another, forwards or backwards."""
    rows, columns = (
        slice(side.start + sign * other.start, side.stop + sign * other.start)
        for side, other in zip(box, by, strict=True)
    )
    return rows, columns


def grown(box: Box, margin: int) -> Box:
    rows, columns = (slice(side.start - margin, side.stop + margin) for side in box)
    return rows, columns


def common(first: Box, second: Box) -> Box:
    """A side is empty if they do not overlap."""
    rows, columns = (
        slice(start := max(a.start, b.start), max(min(a.stop, b.stop), start))
        for a, b in zip(first, second, strict=True)
    )
    return rows, columns


def widened(box: Box, step: Shape, within: Box) -> Box:
    """Out to whole steps from the corner of ``within``, so that similar boxes become the same."""
    rows, columns = (
        slice(
            side.start - (side.start - limit.start) % n,
            min(side.stop + (limit.start - side.stop) % n, limit.stop),
        )
        for side, n, limit in zip(box, step, within, strict=True)
    )
    return rows, columns


def box_around(rows: np.ndarray, columns: np.ndarray) -> Box:
    """The rectangle around those rows and columns; never empty."""
    sides = []
    for used in (rows, columns):
        first, last = np.flatnonzero(used)[[0, -1]].tolist() if used.any() else (0, 0)
        sides.append(slice(first, last + 1))
    return sides[0], sides[1]


def fast_length(length: int) -> int:
    return int(ducc0.fft.good_size(length, True))


class FourierGrid:
    """Real FFTs on a zero-padded grid, which skip the rows known to be zero or not wanted.

    Neither direction is normalised. A spectrum is valid until the thread's next `forward`.
    """

    def __init__(self, shape: Shape, dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.size = shape[0] * shape[1]
        self.spectrum_shape = (shape[0], shape[1] // 2 + 1)
        self.complex = np.result_type(dtype, np.complex64)
        self._scratch = Scratch()
        # Rows a multiple of 4 KiB apart share cache sets, which makes their FFTs 4 times slower.
        self._padding = 16 * (shape[1] * self.dtype.itemsize % 4096 == 0)

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Of an image, or of a stack of them."""
        *stack, height, width = image.shape
        spectrum = self._scratch.get("spectrum", (*stack, *self.spectrum_shape), self.complex)
        last, threads = len(stack) + 1, self._threads
        if width < self.shape[1] or image.dtype != self.dtype or self._padding:
            rows = self._rows(stack, height)
            rows[..., :width] = image
            rows[..., width:] = 0
            image = rows
        ducc0.fft.r2c(image, axes=(last,), out=spectrum[..., :height, :], nthreads=threads)
        spectrum[..., height:, :] = 0
        return ducc0.fft.c2c(spectrum, axes=(last - 1,), out=spectrum, nthreads=threads)

    def inverse(self, spectrum: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill ``out`` with the corner of the inverse transform. The spectrum is overwritten."""
        *stack, height, width = out.shape
        last, threads, length = len(stack) + 1, self._threads, self.shape[1]
        ducc0.fft.c2c(spectrum, axes=(last - 1,), forward=False, out=spectrum, nthreads=threads)
        rows = out if width == length and not self._padding else self._rows(stack, height)
        wanted = spectrum[..., :height, :]
        ducc0.fft.c2r(wanted, (last,), length, forward=False, out=rows, nthreads=threads)
        if rows is not out:
            out[...] = rows[..., :width]
        return out

    def filter(self, image: np.ndarray, response: np.ndarray, out: np.ndarray) -> np.ndarray:
        if self.size >= _BEYOND_CACHE and image.ndim == 2:
            return self._filter_in_strips(image, response, out)
        spectrum = self.forward(image)
        spectrum *= response
        return self.inverse(spectrum, out)

    def _filter_in_strips(
        self, image: np.ndarray, response: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Each strip of columns goes there and back while it is in the cache."""
        (height, length), count = self.shape, self.spectrum_shape[1]
        halfway = self._scratch.get("spectrum", (max(len(image), len(out)), count), self.complex)

        def forward_rows(top: int) -> None:
            part = image[top : top + _STRIP]
            rows = self._rows([], len(part))
            rows[:, : part.shape[1]], rows[:, part.shape[1] :] = part, 0
            ducc0.fft.r2c(rows, axes=(1,), out=halfway[top : top + len(part)])

        def filter_columns(left: int) -> None:
            part = halfway[:, left : left + _STRIP]
            strip = self._scratch.get("strip", (height, part.shape[1]), self.complex)
            strip[: len(image)], strip[len(image) :] = part[: len(image)], 0
            ducc0.fft.c2c(strip, axes=(0,), out=strip)
            strip *= response[:, left : left + _STRIP]
            ducc0.fft.c2c(strip, axes=(0,), forward=False, out=strip)
            part[: len(out)] = strip[: len(out)]

        def inverse_rows(top: int) -> None:
            part = out[top : top + _STRIP]
            rows = self._rows([], len(part))
            ducc0.fft.c2r(halfway[top : top + len(part)], (1,), length, forward=False, out=rows)
            part[...] = rows[:, : part.shape[1]]

        on_spare_threads(forward_rows, range(0, len(image), _STRIP))
        on_spare_threads(filter_columns, range(0, count, _STRIP))
        on_spare_threads(inverse_rows, range(0, len(out), _STRIP))
        return out

    @property
    def _threads(self) -> int:
        return spare_threads() if self.size >= WORTH_THREADS else 1

    def _rows(self, stack: list[int], height: int) -> np.ndarray:
        shape = *stack, height, self.shape[1] + self._padding
        return self._scratch.get("rows", shape, self.dtype)[..., : self.shape[1]]


@dataclass(frozen=True)
class Psf:
    """A PSF cube as the caller gave it, with its centre and each band's value there."""

    planes: np.ndarray
    centre: tuple[int, int]
    peaks: np.ndarray  # 0 in a flagged band

    def lags(self, axis: int) -> range:
        """The offsets from the centre at which the PSF is known."""
        return range(-self.centre[axis], self.planes.shape[1 + axis] - self.centre[axis])

    def spans(self, shape: Shape) -> bool:
        """Whether the lag between any two pixels of such a rectangle is known."""
        return all(1 - n in self.lags(a) and n - 1 in self.lags(a) for a, n in enumerate(shape))

    def central(self, band: int, shape: Shape, dtype: np.dtype) -> np.ndarray:
        """The `window` of at most that shape."""
        return self.window(band, *self._central_lags(shape), dtype)

    def padded(self, band: int, shape: Shape, dtype: np.dtype) -> np.ndarray:
        """Of just that shape, with the peak at n // 2 and zeros beyond the PSF's edge."""
        rows, columns = self._central_lags(shape)
        first = rows.start + shape[0] // 2, columns.start + shape[1] // 2
        return wrap(self.window(band, rows, columns, dtype), first, shape)

    def _central_lags(self, shape: Shape) -> tuple[range, range]:
        rows, columns = (overlap(self.lags(a), -(n // 2), n - n // 2) for a, n in enumerate(shape))
        return rows, columns

    def window(self, band: int, rows: range, columns: range, dtype: np.dtype) -> np.ndarray:
        """The band's PSF, with a peak of 1, at known lags. Blank pixels count as zero."""
        if self.peaks[band] == 0:
            return np.zeros((len(rows), len(columns)), dtype)
        y, x = self.centre
        part = self.planes[
            band, y + rows.start : y + rows.stop, x + columns.start : x + columns.stop
        ]
        wide = np.result_type(part.dtype, dtype)
        scaled = np.divide(part, self.peaks[band], dtype=wide).astype(dtype, copy=False)
        if not np.isfinite(scaled).all():
            scaled[~np.isfinite(scaled)] = 0
        return scaled


def overlap(lags: range, start: int, stop: int) -> range:
    return range(max(lags.start, start), min(lags.stop, stop))


def wrap(window: np.ndarray, first: tuple[int, int], shape: Shape) -> np.ndarray:
    """Lay values on a periodic grid, ``window[0, 0]`` at index ``first``; overlaps add up."""
    grid = np.zeros(shape, window.dtype)
    for rows, to_rows in _laps(window.shape[0], first[0], shape[0]):
        for columns, to_columns in _laps(window.shape[1], first[1], shape[1]):
            grid[to_rows, to_columns] += window[rows, columns]
    return grid


def _laps(length: int, first: int, period: int) -> Iterator[tuple[slice, slice]]:
    """Runs of a line that starts at ``first`` on a circle, each with its place there."""
    start, place = 0, first % period
    while start < length:
        count = min(length - start, period - place)
        yield slice(start, start + count), slice(place, place + count)
        start, place = start + count, 0


class Convolution:
    """The paper's H: from the sky within ``source`` to the dirty image within ``target``.

    Linear convolution takes the PSF as zero beyond its edge, on the smallest fast grid where
    nothing wraps. Periodic convolution takes the part of the PSF that is the image's size, and both
    boxes must be the whole image.
    """

    def __init__(self, psf: Psf, source: Box, target: Box, periodic: bool, dtype: np.dtype) -> None:
        self._psf = psf
        self.source_shape, self.target_shape = shape_of(source), shape_of(target)
        lags, first, lengths = [], [], []
        for axis, (m, n) in enumerate(zip(self.source_shape, self.target_shape, strict=True)):
            offset = source[axis].start - target[axis].start
            if periodic:
                start = max(psf.lags(axis).start, min(-(n // 2), psf.lags(axis).stop - n))
                used = overlap(psf.lags(axis), start, start + n)
                lengths.append(n)
            else:
                used = overlap(psf.lags(axis), 1 - m - offset, n - offset)
                unwrapped = max(n - offset - used[0], used[-1] + offset + m, n)
                lengths.append(fast_length(max(unwrapped, m)))
            lags.append(used)
            first.append(used.start + offset)
        self._lags, self._first = (lags[0], lags[1]), (first[0], first[1])
        self.grid = FourierGrid((lengths[0], lengths[1]), dtype)

    def response(self, band: int) -> np.ndarray:
        """The band's Ĥ over the grid's size, as `FourierGrid.filter` wants it."""
        window = self._psf.window(band, *self._lags, self.grid.dtype)
        spectrum = self.grid.forward(wrap(window, self._first, self.grid.shape))
        return spectrum * self.grid.dtype.type(1 / self.grid.size)

    def forward(self, image: np.ndarray, response: np.ndarray) -> np.ndarray:
        return self.grid.filter(image, response, np.empty(self.target_shape, self.grid.dtype))

    def adjoint(self, image: np.ndarray, response: np.ndarray) -> np.ndarray:
        spectrum = self.grid.forward(image)
        if np.iscomplexobj(response):
            _multiply_by_conjugate(spectrum, response)
        else:
            spectrum *= response
        return self.grid.inverse(spectrum, np.empty(self.source_shape, self.grid.dtype))


@kernel
def _multiply_by_conjugate(spectrum: np.ndarray, response: np.ndarray) -> None:
    for y in range(spectrum.shape[0]):
        for x in range(spectrum.shape[1]):
            spectrum[y, x] *= np.conj(response[y, x])
