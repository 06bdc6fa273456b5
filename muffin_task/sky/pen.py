"""How components are drawn on pixels.

An array measures only part of the frequencies that the pixels can hold. So a few pixels of both
signs can have the visibilities of a point between them, and any gridder can predict from them.

A component is first blurred a little, so that half pixels can sample it. Least squares along each
axis then undo the blur, and find the pixels whose visibilities are nearest to the samples'.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from muffin_task.operators.jit import kernel
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.sky.components import Components, bounded
from muffin_task.sky.stamps import FACTORS, ORDERS, Stamps

WIDEST = 20  # a point's pixels on a side; at 3 pixels a fringe, that draws it to 1 part in 10⁵
FREQUENCIES = np.linspace(0, 0.5, 129)  # cycles a pixel
_LONGEST_REACH = 64  # pixels, which those frequencies can still tell apart
# The least weight of a frequency. Flagged baselines are predicted too, down to 3 pixels a fringe,
# and beyond that some weight keeps a kernel tame at the image's edge.
_PREDICTED, _UNMEASURED = 1e-2, 1e-9
_BLUR = 0.45  # variance; half pixels then alias less than 1e-7
_TAILS = 6.5  # σ, beyond which a Gaussian is under 1e-9
_MARGIN = 6  # pixels sampled around a box, which hold a blurred point's tails
_BODY = 3.0  # σ of a Gaussian, which must be within the allowed pixels


class Pen:
    """Finds the least-squares stamp of each component, as small as its precision allows."""

    def __init__(self, coverage: np.ndarray, allowed: np.ndarray) -> None:
        """``coverage`` is the data's weight at `FREQUENCIES` along y and along x. Stamps stay
        within the ``allowed`` pixels.
        """
        self.allowed = allowed
        weights = coverage / coverage.sum(axis=1, keepdims=True)
        weights += np.where(FREQUENCIES < 1 / 3, _PREDICTED, _UNMEASURED) / len(FREQUENCIES)
        self._amplitudes = np.tile(np.sqrt(weights), 2)
        self._amplitudes[:, 0] = 1e3  # the flux must be exact
        self._room = np.broadcast_to(np.int32(_LONGEST_REACH), allowed.shape)
        if not allowed.all():
            distances = ndimage.distance_transform_cdt(allowed, "chessboard")
            self._room = np.minimum(distances - 1, _LONGEST_REACH)
        self._solver = cache(self._make_solver)
        self._resampler = cache(self._make_resampler)
        reaches = range(1, WIDEST // 2)
        self._errors = np.array([max(self._error(a, n) for a in (0, 1)) for n in reaches])

    def to_edge(self, components: Components) -> np.ndarray:
        """Each one's distance from the outermost pixels."""
        beyond = np.subtract(self.allowed.shape, 1) - components.positions
        return np.minimum(components.positions, beyond).min(axis=1)

    def widest(self, components: Components) -> np.ndarray:
        """The FWHM for which there is room at each one's place."""
        room = np.minimum(self._room[components.pixels], self.to_edge(components))
        return FWHM_PER_SIGMA * room.clip(0) / _BODY

    def moved(self, components: Components, steps: np.ndarray, widest: float) -> Components:
        """By ``(component, 5)`` in y, x, yy, xx and yx. None leaves the allowed pixels."""
        last = np.subtract(self.allowed.shape, 1)
        positions = np.clip(components.positions + steps[:, :2], 0, last)
        is_allowed = self.allowed[tuple(np.rint(positions).astype(int).T)]
        positions = np.where(is_allowed[:, None], positions, components.positions)
        moved = replace(components, positions=positions)
        limits = np.minimum(self.widest(moved), widest)
        return replace(moved, shapes=bounded(components.shapes + steps[:, 2:], limits))

    def boxes(self, components: Components) -> tuple[np.ndarray, np.ndarray]:
        """The first pixel of each one's stamp, and that after its last."""
        precisions = components.precisions[:, None]
        of_point = np.maximum(1 + np.sum(self._errors > precisions, axis=1, keepdims=True), 2)
        tails = np.sqrt(-2 * np.log(precisions.clip(1e-7, 0.1) / 10) * components.shapes[:, :2])
        room = self._room[components.pixels][:, None]
        reach = np.minimum(np.ceil(np.hypot(of_point, tails)).astype(int), room)
        below = np.floor(components.positions).astype(int)
        nearest = np.column_stack(components.pixels)
        first = np.where(reach > 0, np.maximum(below - reach + 1, 0), nearest)
        stop = np.where(reach > 0, np.minimum(below + reach + 1, self.allowed.shape), nearest + 1)
        # At the image's edge, a stamp makes up on one side for what it lacks on the other.
        length = np.maximum(np.minimum(4 * reach, WIDEST), stop - first)
        length = np.minimum(length, self.allowed.shape)
        is_free = room >= length
        stop = np.where(is_free & (first > below - reach + 1), length, stop)
        first = np.where(is_free & (stop < below + reach + 1), stop - length, first)
        return first, stop

    def stamps(self, components: Components, terms: int = 1) -> Stamps:
        first, stop = self.boxes(components)
        lengths = stop - first
        stamps = Stamps(first, lengths, np.zeros((terms, lengths.prod(axis=1).sum())))
        offsets = components.positions - first
        shapes = np.ascontiguousarray(components.shapes)
        keys = lengths[:, 0] * (4 * _LONGEST_REACH) + lengths[:, 1]
        for key in np.unique(keys).tolist():
            alike = np.flatnonzero(keys == key)
            height, width = lengths[alike[0]].tolist()
            resamplers = self._resampler(0, height), self._resampler(1, width)
            _fill(stamps.values, stamps.starts, alike, offsets, shapes, *resamplers)
        return stamps

    def _make_solver(self, axis: int, length: int) -> np.ndarray:
        """From `_fringes` to that many pixels."""
        amplitudes = self._amplitudes[axis]
        return np.linalg.pinv((_fringes(np.arange(length)) * amplitudes).T) * amplitudes

    def _make_resampler(self, axis: int, length: int) -> np.ndarray:
        """``(half pixel, derivative × pixel)``"""
        places = np.arange(-2 * _MARGIN, 2 * (length + _MARGIN) - 1) / 2
        sharpening = np.tile(np.exp(2 * np.pi**2 * _BLUR * FREQUENCIES**2), 2)
        solver = (self._solver(axis, length) * sharpening).T
        return np.hstack([_fringes(places, order) @ solver for order in range(3)])

    def _error(self, axis: int, reach: int) -> float:
        """The rms error in the visibilities of a point half way between two pixels."""
        wanted = _fringes(np.array([reach - 0.5]))[0]
        drawn = self._solver(axis, 2 * reach) @ wanted @ _fringes(np.arange(2 * reach))
        return float(np.linalg.norm((drawn - wanted) * self._amplitudes[axis]))


def _fringes(places: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Real and imaginary parts of the visibilities of points."""
    turn = 2j * np.pi * FREQUENCIES
    values = np.exp(places[:, None] * turn) * turn**derivative
    return np.concatenate([values.real, values.imag], axis=1)


@kernel
def _fill(
    values: np.ndarray,
    starts: np.ndarray,
    chosen: np.ndarray,
    offsets: np.ndarray,
    shapes: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
) -> None:
    height, width = down.shape[1] // 3, across.shape[1] // 3
    for k in chosen:
        yy, xx, yx = shapes[k, 0] + _BLUR, shapes[k, 1] + _BLUR, shapes[k, 2]
        top, bottom = _half_pixels(offsets[k, 0], yy, len(down))
        left, right = _half_pixels(offsets[k, 1], xx, len(across))
        within_row = xx - yx * yx / yy  # the variance
        scale = 1 / (8 * np.pi * np.sqrt(yy * within_row))
        bend = np.exp(-0.25 / within_row)
        samples = np.zeros((bottom - top, right - left))
        for m in range(top, bottom):
            y = m / 2 - _MARGIN - offsets[k, 0]
            middle = offsets[k, 1] + y * yx / yy
            first, stop = _half_pixels(middle, within_row, right)
            first = max(first, left)
            x = first / 2 - _MARGIN - middle
            # Along a row, the ratio of neighbouring samples falls by a fixed factor.
            sample = scale * np.exp(-0.5 * (y * y / yy + x * x / within_row))
            ratio = np.exp(-0.5 * (x + 0.25) / within_row)
            for n in range(first, stop):
                samples[m - top, n - left] = sample
                sample *= ratio
                ratio *= bend
        orders = down[top:bottom].T @ (samples @ across[left:right])
        for term in range(len(values)):
            for row in range(height):
                for column in range(width):
                    value = orders[ORDERS[term, 0] * height + row, ORDERS[term, 1] * width + column]
                    values[term, starts[k] + row * width + column] = FACTORS[term] * value
        row_at, column_at = int(offsets[k, 0]), int(offsets[k, 1])
        if row_at == offsets[k, 0] and column_at == offsets[k, 1] and not shapes[k].any():
            values[0, starts[k] : starts[k] + height * width] = 0
            values[0, starts[k] + row_at * width + column_at] = 1


@kernel
def _half_pixels(middle: float, variance: float, count: int) -> tuple[int, int]:
    """The first that a Gaussian reaches, and the one after the last."""
    reach = _TAILS * np.sqrt(variance)
    first = int(2 * (middle - reach + _MARGIN)) + 1
    return max(first, 0), min(int(2 * (middle + reach + _MARGIN)) + 1, count)
