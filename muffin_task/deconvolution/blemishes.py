"""The worst that a residual image shows, and whether a bright source can account for it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.operators.convolution import Box, common, grown, whole
from muffin_task.sky.beam import FWHM_PER_SIGMA

_AROUND = 6.0  # beams, within which the scatter is measured and a source's errors are strong
_CLOSE = 2.0  # beams, beyond which those errors fall with the distance
_LARGEST_ERROR = 0.1  # of the brightness nearby; no usable calibration or fit leaves more
_SMOOTHING = 1.3  # σ in beams, for negative emission that is faint in every beam
_PLAIN = 5.0  # σ in a beam


class Blemishes(NamedTuple):
    """In σ, and 0 if there is none."""

    error: float  # the highest peak or deepest hole beside a far brighter source
    other: float  # that elsewhere
    negative: float  # the deepest hole, over the scatter around it, unless it is such an error


def find_blemishes(residual: np.ndarray, noise: float, sky: np.ndarray, beam: float) -> Blemishes:
    """``sky`` is the model times the PSF's peak, and ``beam`` the FWHM in pixels."""
    error = other = 0.0
    for index in (residual.argmin(), residual.argmax()):
        size = abs(float(residual.flat[index]))
        if size < _LARGEST_ERROR * _brightness_near(sky, index, beam, 0.0):
            error = max(error, size / noise)
        else:
            other = max(other, size / noise)
    return Blemishes(error, other, _negative(residual, noise, sky, beam, 0.0))


def faint_negative(residual: np.ndarray, noise: float, sky: np.ndarray, beam: float) -> float:
    """Like `Blemishes.negative`, after smoothing."""
    sigma = _SMOOTHING * beam
    smooth = ndimage.gaussian_filter(residual, sigma)
    least = noise / (2 * np.sqrt(np.pi) * sigma)  # what white noise would leave
    return _negative(smooth, max(level_of(smooth), least), sky, beam, sigma)


def faint_part(sky: np.ndarray, noise: float, beam: float) -> float:
    """Of the flux, in emission that no single beam shows plainly."""
    sigma = beam / FWHM_PER_SIGMA
    brightness = 2 * np.pi * sigma**2 * np.abs(ndimage.gaussian_filter(sky, sigma))
    faint = brightness[brightness < _PLAIN * noise]
    return float(faint.sum(dtype=float) / (brightness.sum(dtype=float) or 1))


def level_of(image: np.ndarray) -> float:
    """Zeros are missing data."""
    return robust_rms(image[image != 0]) if image.any() else 0.0


def _negative(
    residual: np.ndarray, noise: float, sky: np.ndarray, beam: float, sigma: float
) -> float:
    index = residual.argmin()
    depth = -float(residual.flat[index])
    if depth < _LARGEST_ERROR * _brightness_near(sky, index, beam, sigma):
        return 0.0
    return depth / max(level_of(residual[_around(residual, index, beam + sigma)]), noise)


def _brightness_near(sky: np.ndarray, index: np.intp, beam: float, sigma: float) -> float:
    """The highest flux in a beam, after smoothing by ``sigma`` too. It fades as its errors do."""
    own = beam / FWHM_PER_SIGMA
    box = _around(sky, index, beam + sigma)
    smooth = ndimage.gaussian_filter(sky[box].astype(float), np.hypot(own, sigma), mode="constant")
    y, x = divmod(int(index), sky.shape[1])
    rows, columns = np.ogrid[box]
    beams = np.hypot(rows - y, columns - x) / (beam + sigma)
    return 2 * np.pi * own**2 * float(np.max(np.abs(smooth) / np.maximum(beams / _CLOSE, 1)))


def _around(image: np.ndarray, index: np.intp, width: float) -> Box:
    y, x = divmod(int(index), image.shape[1])
    pixel = slice(y, y + 1), slice(x, x + 1)
    return common(grown(pixel, int(_AROUND * width)), whole((image.shape[0], image.shape[1])))
