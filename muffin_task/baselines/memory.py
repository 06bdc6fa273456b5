"""How much memory the CLEANs take."""

import numpy as np

from muffin_task.options.settings import Settings
from muffin_task.runtime.memory import RUNTIME

_SCRATCH = 28  # images, for the convolutions


def estimate_memory(
    shape: tuple[int, ...], psf_shape: tuple[int, ...], settings: Settings, bands: int, threads: int
) -> float:
    all_bands, height, width = shape
    scales, psfs = len({0, *settings.scales}), 4 * (2 * settings.nterms - 1)
    images = 7 * bands + (scales * (scales + 1) / 2 + 6) * psfs + scales * settings.nterms
    if settings.deconvolver == "radler":
        images = 4 * bands + 10 * all_bands + _SCRATCH
    return images * height * width * np.dtype(settings.precision).itemsize + RUNTIME
