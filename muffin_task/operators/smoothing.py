"""A Gaussian blur with zeros beyond the edge, several times as fast as SciPy's."""

from functools import partial

import numpy as np

from muffin_task.operators.jit import kernel
from muffin_task.runtime.team import by_rows

_REACH = 4.0  # in σ


def blur(images: np.ndarray, sigma: float) -> np.ndarray:
    """Along the last two axes, in single precision."""
    reach = int(_REACH * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)
    taps, out = (taps / taps.sum()).astype(np.float32), np.empty(images.shape, np.float32)
    for index in np.ndindex(images.shape[:-2]):
        image = np.require(images[index], np.float32, ["C", "W"])
        by_rows(partial(_blur_rows, image, taps, out[index]), len(image), image.size)
    return out.astype(images.dtype, copy=False)


def _blur_rows(image: np.ndarray, taps: np.ndarray, out: np.ndarray, rows: slice) -> None:
    _blur(image, taps, out, rows.start, rows.stop)


@kernel
def _blur(image: np.ndarray, taps: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    (height, width), reach = image.shape, len(taps) // 2
    line = np.zeros(width + 2 * reach, np.float32)
    middle = line[reach : reach + width]
    for y in range(start, stop):
        row = out[y]
        for x in range(width):
            middle[x] = row[x] = 0
        for other in range(max(y - reach, 0), min(y + reach + 1, height)):
            tap, source = taps[other - y + reach], image[other]
            for x in range(width):
                middle[x] += tap * source[x]
        for shift in range(len(taps)):
            tap, source = taps[shift], line[shift:]
            for x in range(width):
                row[x] += tap * source[x]
