"""Real FFTs on a periodic grid of any size."""

from collections.abc import Iterator

import ducc0
import numpy as np

from muffin_task.operators.scratch import Scratch
from muffin_task.runtime.team import WORTH_THREADS, spare_threads

Shape = tuple[int, int]


def fast_length(length: int) -> int:
    return int(ducc0.fft.good_size(length, True))


class FourierGrid:
    """Real FFTs on a zero-padded grid, which skip the rows known to be zero or not wanted.

    `forward` and `inverse` are not normalised. A spectrum is valid until the thread's next
    `forward`.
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
        height, width = image.shape
        spectrum = self._scratch.get("spectrum", self.spectrum_shape, self.complex)
        if width < self.shape[1] or image.dtype != self.dtype or self._padding:
            rows = self._rows(height)
            rows[:, :width] = image
            rows[:, width:] = 0
            image = rows
        ducc0.fft.r2c(image, axes=(1,), out=spectrum[:height], nthreads=self._threads)
        spectrum[height:] = 0
        return ducc0.fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=self._threads)

    def inverse(self, spectrum: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill ``out`` with the corner of the inverse transform. The spectrum is overwritten."""
        height, width = out.shape
        length = self.shape[1]
        ducc0.fft.c2c(spectrum, axes=(0,), forward=False, out=spectrum, nthreads=self._threads)
        rows = out if width == length and not self._padding else self._rows(height)
        wanted = spectrum[:height]
        ducc0.fft.c2r(wanted, (1,), length, forward=False, out=rows, nthreads=self._threads)
        if rows is not out:
            out[...] = rows[:, :width]
        return out

    def response(self, window: np.ndarray, first: tuple[int, int]) -> np.ndarray:
        """Of a kernel whose first pixel is at the lag ``first``."""
        return self.forward(wrap(window, first, self.shape)).copy()

    def filter(
        self, image: np.ndarray, response: np.ndarray, out: np.ndarray, is_adjoint: bool = False
    ) -> np.ndarray:
        """Fill ``out`` with the corner of the convolution."""
        spectrum = self.forward(image)
        spectrum *= response.conj() if is_adjoint else response
        spectrum *= 1 / self.size
        return self.inverse(spectrum, out)

    @property
    def _threads(self) -> int:
        return spare_threads() if self.size >= WORTH_THREADS else 1

    def _rows(self, height: int) -> np.ndarray:
        shape = height, self.shape[1] + self._padding
        return self._scratch.get("rows", shape, self.dtype)[:, : self.shape[1]]


def wrap(window: np.ndarray, first: tuple[int, int], shape: Shape, sign: int = 1) -> np.ndarray:
    """Lay values on a periodic grid, ``window[0, 0]`` at index ``first``; overlaps add up.

    Each period along y multiplies them by the ``sign``.
    """
    grid = np.zeros(shape, window.dtype)
    for rows, to_rows in _laps(window.shape[0], first[0], shape[0]):
        period = (first[0] + rows.start) // shape[0]
        combine = np.subtract if sign < 0 and period % 2 else np.add
        for columns, to_columns in _laps(window.shape[1], first[1], shape[1]):
            part = grid[to_rows, to_columns]
            combine(part, window[rows, columns], out=part)
    return grid


def _laps(length: int, first: int, period: int) -> Iterator[tuple[slice, slice]]:
    """Runs of a line that starts at ``first`` on a circle, each with its place there."""
    start, place = 0, first % period
    while start < length:
        count = min(length - start, period - place)
        yield slice(start, start + count), slice(place, place + count)
        start, place = start + count, 0
