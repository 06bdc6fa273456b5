"""The Kaiser-Bessel window through which a sample reaches the cells of the uv grid."""

from functools import cache
from typing import NamedTuple

import numpy as np

from muffin_task.operators.simd import HALF, LANES, aligned

TAPS = HALF // 2  # cells along each axis, so that a row of them fills half a vector
BEFORE = TAPS // 2 - 1  # of them, which precede the cell that holds the sample
STEPS = 256  # places within a cell, between which the taps are interpolated
# The error that each oversampling stays within.
_OVERSAMPLING = (1e-4, 1.3), (0.0, 1.6)


class Window(NamedTuple):
    oversampling: float  # of the grid, at least
    beta: float
    # By step, the taps and then their changes until the next. Each stands twice, for both parts of
    # a complex number.
    taps: np.ndarray

    def transform(self, turns: np.ndarray) -> np.ndarray:
        """By how much it dims a pixel that is this part of the grid's field from the centre."""
        root = np.sqrt(self.beta**2 - (np.pi * TAPS * turns) ** 2)
        interpolation = np.sinc(turns / STEPS) ** 2
        return TAPS * np.sinh(root) / root / np.i0(self.beta) * interpolation


def window_for(error: float) -> Window:
    """It is never rougher than the first, or sources beyond the image would alias into it."""
    return _window(next(factor for least, factor in _OVERSAMPLING if error >= least))


@cache
def _window(oversampling: float) -> Window:
    # Beatty, Nishimura and Pauly 2005, equation 5.
    beta = np.pi * np.sqrt((TAPS * (1 - 0.5 / oversampling)) ** 2 - 0.8)
    distances = np.arange(TAPS) - BEFORE - np.linspace(0, 1, STEPS + 1)[:, None]
    heights = np.i0(beta * np.sqrt(1 - (2 * distances / TAPS) ** 2)) / np.i0(beta)
    doubled = np.repeat(heights, 2, axis=1)
    taps = aligned(np.empty, STEPS * LANES, np.dtype(np.float32)).reshape(STEPS, LANES)
    taps[:, :HALF] = doubled[:-1]
    taps[:, HALF:] = np.diff(doubled, axis=0)
    return Window(oversampling, float(beta), taps)
