"""How much memory MUFFIN takes."""

import math

import numpy as np

from muffin_task.options.settings import Settings
from muffin_task.runtime.memory import RUNTIME
from muffin_task.solver.tuning.richest_part import tuning_shape

# In cubes. benchmarks/memory.py compares the estimate with measurements.
_TRACK = 6  # the iterate, the model, two duals and two syntheses, without the wavelets' duals
_COMMON = 3.5  # the scaled data, and what is kept from one epoch to compare with the next
_PERIODIC, _LINEAR = 1.5, 6.5  # the data term
_COMPLETION = 6  # of a small PSF
_SURVEY_DUALS = 6  # its two bases and its residuals
_EXCHANGE = 1  # at most
_IUWT_PLANES = 7
# In images, for each thread.
_PERIODIC_SCRATCH, _LINEAR_SCRATCH = 10, 28


def estimate_memory(
    shape: tuple[int, ...], psf_shape: tuple[int, ...], settings: Settings, bands: int, threads: int
) -> float:
    """The peak in bytes of a rank with that many of the bands, beyond its dirty cube and PSF."""
    all_bands, height, width = shape
    periodic = settings.boundary == "periodic"
    duals = sum(_IUWT_PLANES if name == "iuwt" else 1 for name in settings.bases)
    term = _PERIODIC if periodic else _LINEAR
    if not periodic and min(psf_shape[1] - 2 * height, psf_shape[2] - 2 * width) < -1:
        term += _COMPLETION
    images = bands * (_COMMON + term + _TRACK + max(duals, _SURVEY_DUALS))
    images += bands * sum(cube is not None for cube in (settings.start_model, settings.truth))
    threads = min(bands, threads)
    images += threads * (_PERIODIC_SCRATCH if periodic else _LINEAR_SCRATCH)
    shared = bands < all_bands
    images += shared * bands * _EXCHANGE
    if settings.applied_reweighting == "local":
        images += duals * (3 + 2 * shared + threads)
    values = images * height * width
    if settings.tuned:
        tracks = 2 * (1 + len(settings.tuned))
        part = bands * math.prod(tuning_shape(all_bands, (height, width)))
        held = (_COMMON + term) * bands * height * width
        values = max(values, held + part * (tracks * (_TRACK + duals + 2) + _LINEAR))
    return values * np.dtype(settings.precision).itemsize + RUNTIME
