"""Unresolved sources, which the spatial prior is told to skip.

Wavelets blur a point and ring around it, the more so the brighter it is. At these pixels the prior
sees a free variable, the *fill*, in place of the model, so it acts on the diffuse emission alone.
"""

import numpy as np
from scipy import ndimage

_SIGNIFICANCE = 8
_CONCENTRATION = 0.7  # the core's share of what stands out from the background
_CORE, _DISC = 0.4, 1.1  # radii, in beams


def find_points(image: np.ndarray, beam: float, noise: float) -> np.ndarray:
    """The flat indices of the 3 × 3 pixels around each unresolved, isolated peak of a model."""
    outer = max(2.9, _DISC * beam)
    reach = int(outer + 1.5)
    if reach > min(image.shape) // 2:
        return np.empty(0, np.intp)
    offsets = np.arange(-reach, reach + 1)
    radius = np.hypot(offsets[:, None], offsets)
    core, disc = radius <= max(1.5, _CORE * beam), radius <= outer
    ring = ~disc & (radius <= outer + 1.5)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, reach), radius.shape)
    peaks = image == ndimage.maximum_filter(image, 3)
    peaks &= image * core.sum() > _SIGNIFICANCE * noise
    for y in np.flatnonzero(peaks.any(axis=1)):
        around = windows[y, peaks[y]]
        excess = around - np.median(around[:, ring], axis=1)[:, None, None]
        flux, rest = excess[:, core].sum(axis=1), np.abs(excess[:, disc & ~core]).sum(axis=1)
        peaks[y, peaks[y]] = flux > np.maximum(
            _SIGNIFICANCE * noise, _CONCENTRATION * (flux + rest)
        )
    return np.flatnonzero(ndimage.binary_dilation(peaks, np.ones((3, 3), bool)))


class Filler:
    """A first fill: at each point, the mean of the pixels within two that are not points."""

    def __init__(self, points: np.ndarray, shape: tuple[int, ...]) -> None:
        self._points = points
        (y, x), (down, right) = np.divmod(points[:, None], shape[1]), np.divmod(np.arange(25), 5)
        self._near = np.ravel_multi_index((y + down - 2, x + right - 2), shape, mode="clip")
        known = ~np.isin(self._near, points)
        self._shares = known / np.maximum(known.sum(axis=1, keepdims=True), 1)

    def values(self, image: np.ndarray) -> np.ndarray:
        return np.sum(image.take(self._near) * self._shares, axis=1).astype(image.dtype)

    def filled(self, image: np.ndarray) -> np.ndarray:
        copy = image.copy()
        copy.put(self._points, self.values(image))
        return copy
