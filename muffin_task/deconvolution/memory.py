"""Refusing, before any work, a cube that would not fit in memory."""

import math
from collections.abc import Callable

import numpy as np

from muffin_task.errors import InputError
from muffin_task.options.settings import Settings
from muffin_task.runtime.memory import available_memory
from muffin_task.runtime.share import Share

# From the shapes of the cube and the PSF, the settings, and a rank's bands and threads: its peak in
# bytes, beyond its dirty cube and PSF.
Estimate = Callable[[tuple[int, ...], tuple[int, ...], Settings, int, int], float]


def check_memory(
    estimate: Estimate,
    shape: tuple[int, ...],
    psf_shape: tuple[int, ...],
    settings: Settings,
    share: Share,
    inputs_loaded: bool,
    kept_cubes: int = 0,
) -> None:
    """``kept_cubes`` are those that the caller will hold besides, such as earlier results."""
    shape, bands, ranks = (share.bands, *shape[1:]), len(share.own), share.ranks
    values = kept_cubes * bands * math.prod(shape[1:])
    if not inputs_loaded:
        values += bands * (math.prod(shape[1:]) + math.prod(psf_shape[1:]))
    needed = estimate(shape, psf_shape, settings, bands, ranks.threads(settings.threads))
    needed += values * np.dtype(settings.precision).itemsize
    available = available_memory(len(ranks.neighbours) if ranks.size > 1 else 1)
    if needed > available:
        where = f" on each of {ranks.size} ranks" if ranks.size > 1 else ""
        raise InputError(
            f"a cube of {' × '.join(map(str, shape))} needs about {needed / 1e9:,.1f} GB of "
            f"memory{where}, and {available / 1e9:,.1f} GB is available; "
            "use fewer bands, pixels or bases, or more machines"
        )
