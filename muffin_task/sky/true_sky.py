"""From the sky as the primary beam shows it to the true one."""

import numpy as np
from scipy import ndimage

_LEAST_GAIN = 0.1  # of a band's peak; below, the true sky is blank
_LEAST_FLATTENING = 0.25  # it weakens the spectral prior by as much


def usable(gains: np.ndarray) -> np.ndarray:
    """NaN where they are too low to divide by."""
    peaks = gains.max(axis=(-2, -1), keepdims=True, where=np.isfinite(gains), initial=0)
    return np.where(gains > _LEAST_GAIN * peaks, gains, np.nan)


def gains_at(gains: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``(band, place)``"""
    return np.array([ndimage.map_coordinates(g, [y, x], order=1, mode="nearest") for g in gains])


def flattening(gains: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Factors of at most 1 that give each pixel's spectrum its true shape.

    ``lowest`` and ``highest`` are each pixel's gains over all bands.
    """
    floor = np.maximum(lowest, _LEAST_FLATTENING * highest)
    return np.divide(floor, np.maximum(gains, floor), out=np.ones_like(gains), where=floor > 0)
