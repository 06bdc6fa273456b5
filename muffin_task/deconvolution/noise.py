"""The level of the noise in a residual."""

from typing import Any

import numpy as np

from muffin_task.runtime.share import Share

_MAD_TO_RMS = 1.4826
# What rounding leaves in a residual, as a part of its dirty image's peak, by the bytes of a number.
# In double precision the gridder sets the limit.
_ROUNDING = {4: 5e-7, 8: 1e-8}


def rounding(dtype: np.dtype) -> float:
    return _ROUNDING[dtype.itemsize]


def rounding_noise(dirty: np.ndarray, share: Share) -> np.ndarray:
    """By band, the least noise that the arithmetic can tell. It is positive in an empty one too."""
    part = rounding(dirty.dtype)
    peaks = np.array([np.abs(plane).max(where=np.isfinite(plane), initial=0) for plane in dirty])
    brightest = float(share.gather(peaks).max()) or 1.0
    return part * np.maximum(peaks, part * brightest, dtype=float)


def robust_rms(values: np.ndarray, axes: int = 0) -> Any:
    """The rms about zero of the Gaussian core of finite values: of all, or along the last axes."""
    sizes = np.abs(values, order="C").reshape(*values.shape[: -axes or 0], -1)
    # Selecting one value is vectorised, unlike the two of NumPy's median.
    sizes.partition(middle := sizes.shape[-1] // 2)
    above = sizes[..., middle]
    below = above if sizes.shape[-1] % 2 else sizes[..., :middle].max(axis=-1)
    level = _MAD_TO_RMS / 2 * (above + below)
    return level if axes else float(level)


def band_levels(residual: np.ndarray) -> list[float]:
    """Each band's `robust_rms`, or NaN if it is blank."""
    known = (plane[np.isfinite(plane)] for plane in residual)
    return [robust_rms(values) if values.size else np.nan for values in known]


def noise_weights(noise: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Inverse variances with a sum of 1, or equal weights if the noise is not known."""
    weights = 1.0 * counted
    if np.all(noise[counted] > 0):
        weights[counted] = noise[counted] ** -2.0
    return weights / weights.sum()


def noise_of_mean(weights: np.ndarray, by_band: np.ndarray) -> float:
    """Bands without a weight may have any noise."""
    counted = weights > 0
    return float(np.linalg.norm(weights[counted] * by_band[counted]))
