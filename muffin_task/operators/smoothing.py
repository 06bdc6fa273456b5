"""A Gaussian blur and a minimum filter, several times as fast as SciPy's."""

from functools import partial
from typing import Any

import numpy as np

from muffin_task.operators.jit import inlined, kernel
from muffin_task.operators.simd import LANES, load, multiply_add, store, zeros
from muffin_task.runtime.team import by_rows

_REACH = 4.0  # in σ


def blur(images: np.ndarray, sigma: float) -> np.ndarray:
    """Along the last two axes, in single precision, with zeros beyond the edge."""
    if (width := images.shape[-1]) < LANES:
        padding = [(0, 0)] * (images.ndim - 1) + [(0, LANES - width)]
        return blur(np.pad(images, padding), sigma)[..., :width].copy()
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
    """The last vector of a row overlaps its neighbour, to end at the edge."""
    height, width = image.shape
    reach = len(taps) // 2
    line = np.zeros(width + 2 * reach, np.float32)
    for y in range(start, stop):
        top = max(y - reach, 0)
        down = taps[top - y + reach : min(height - y + reach, len(taps))]
        for left in range(0, width, LANES):
            x = min(left, width - LANES)
            store(line, reach + x, _weighted(image, top * width + x, width, down))
        for left in range(0, width, LANES):
            x = min(left, width - LANES)
            store(out, y * width + x, _weighted(line, x, 1, taps))


@inlined
def _weighted(values: np.ndarray, start: int, stride: int, taps: np.ndarray) -> Any:
    total = zeros(values)
    for tap in range(len(taps)):
        total = multiply_add(taps[tap], load(values, start + tap * stride), total)
    return total
