"""The level of the noise in a residual."""

from typing import Any

import numpy as np

_MAD_TO_RMS = 1.4826
# Noise-free data are fitted to this fraction of their peak, which single precision can hold.
NOISE_FLOOR = 1e-5


def robust_rms(values: np.ndarray, axis: tuple[int, ...] | None = None) -> Any:
    """The rms about zero of the Gaussian core of ``values``."""
    middle = np.median(np.abs(values), axis)
    return _MAD_TO_RMS * (middle if axis else float(middle))


def band_levels(residual: np.ndarray) -> list[float]:
    """Each band's `robust_rms`, or NaN if it is blank."""
    known = (plane[np.isfinite(plane)] for plane in residual)
    return [robust_rms(values) if values.size else np.nan for values in known]
