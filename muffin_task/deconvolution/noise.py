"""The level of the noise in a residual."""

from typing import Any

import numpy as np

_MAD_TO_RMS = 1.4826
# Noise-free data are fitted to this fraction of their peak, which single precision can hold.
NOISE_FLOOR = 1e-5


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
