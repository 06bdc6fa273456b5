"""A Gaussian blur and a minimum filter, several times as fast as SciPy's."""

from functools import partial

import numpy as np

from muffin_task.operators.jit import kernel
from muffin_task.runtime.team import by_rows

_REACH = 4.0  # in σ


def blur(images: np.ndarray, sigma: float) -> np.ndarray:
    """Along the last two axes, in single precision, with zeros beyond the edge."""
    reach = int(_REACH * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)
    taps, out = (taps / taps.sum()).astype(np.float32), np.empty(images.shape, np.float32)
    for index in np.ndindex(images.shape[:-2]):
        image = np.require(images[index], np.float32, ["C", "W"])
        by_rows(partial(_blur_rows, image, taps, out[index]), len(image), image.size)
    return out.astype(images.dtype, copy=False)


def lowest_near(image: np.ndarray, reach: int, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The minimum within ``reach`` along both axes, at those pixels alone."""
    lowest = np.empty(len(y), image.dtype)

    def search(part: slice) -> None:
        _lowest_near(image, reach, y[part], x[part], lowest[part])

    image, y, x = map(np.ascontiguousarray, (image, y, x))
    by_rows(search, len(y), len(y) * (2 * reach + 1) ** 2)
    return lowest


@kernel
def _lowest_near(
    image: np.ndarray, reach: int, y: np.ndarray, x: np.ndarray, lowest: np.ndarray
) -> None:
    columns, last = np.empty(image.shape[1], image.dtype), -1
    for k in range(len(y)):
        left, right = max(x[k] - reach, 0), min(x[k] + reach + 1, image.shape[1])
        # Neighbours in a row share the minima of most of their columns.
        first = max(left, last) if k and y[k] == y[k - 1] and x[k] > x[k - 1] else left
        fresh, last = columns[first:right], right
        fresh[:] = np.inf
        for row in range(max(y[k] - reach, 0), min(y[k] + reach + 1, len(image))):
            values = image[row, first:right]
            for i in range(len(fresh)):
                fresh[i] = min(fresh[i], values[i])
        lowest[k] = columns[left:right].min()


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
