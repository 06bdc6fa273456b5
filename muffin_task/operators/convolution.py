"""Convolution by each band's PSF, linear or periodic, between rectangles of the image."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from muffin_task.operators.fourier import FourierGrid, Shape, wrap
from muffin_task.operators.padded_grid import PaddedGrid

Box = tuple[slice, slice]
Grid = FourierGrid | PaddedGrid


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
        window = self.window(band, rows, columns, dtype)
        first = rows.start + shape[0] // 2, columns.start + shape[1] // 2
        return window if window.shape == shape else wrap(window, first, shape)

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
                lengths.append(max(unwrapped, m))
            lags.append(used)
            first.append(used.start + offset)
        self._lags, self._first = (lags[0], lags[1]), (first[0], first[1])
        self.grid: Grid = (FourierGrid if periodic else PaddedGrid)((lengths[0], lengths[1]), dtype)

    def response(self, band: int) -> np.ndarray:
        """The band's Ĥ, in the grid's own order."""
        return self.grid.response(self._psf.window(band, *self._lags, self.grid.dtype), self._first)

    def forward(self, image: np.ndarray, response: np.ndarray) -> np.ndarray:
        return self.grid.filter(image, response, np.empty(self.target_shape, self.grid.dtype))

    def adjoint(self, image: np.ndarray, response: np.ndarray) -> np.ndarray:
        out = np.empty(self.source_shape, self.grid.dtype)
        return self.grid.filter(image, response, out, is_adjoint=True)
