"""MUFFIN as WSClean's minor cycle, for Stokes I.

    wsclean -size 256 256 -scale 3asec -channels-out 8 -join-channels -no-mf-weighting \
        -use-wgridder -no-small-inversion -niter 100000 -mgain 0.8 \
        -python-deconvolution workflows/wsclean_muffin.py obs.ms

-join-channels is needed: without it WSClean hands over one channel at a time, and MUFFIN has no
spectra to use. -parallel-deconvolution needs -deconvolution-threads 1, or WSClean 3.1 crashes with
any script. It is slower than without, since each subimage takes the others' sidelobes for sky
until further major cycles have removed them.

PYTHONPATH must lead to muffin_task and its dependencies, installed for the version of Python that
WSClean was built with. WSClean's -threshold, -auto-threshold and -nmiter end the cycles; its masks
are not passed on. Put further options of `muffin_task.deconvolve` into OPTIONS.
"""

import atexit
import logging
from typing import Any

import numpy as np

import muffin_task

OPTIONS: dict[str, Any] = {}
LEAST_IMPROVEMENT = 0.02  # of the residual's rms in a cycle, for another to follow


class MajorCycle:
    """What its calls share; there is one for each subimage."""

    def __init__(self) -> None:
        self.start(has_subimages=False)

    def start(self, has_subimages: bool) -> None:
        self.has_subimages = has_subimages
        self.warnings: list[str] = []
        self._spectra: set[bytes] = set()

    def drop_repeats(self, model: np.ndarray) -> None:
        """WSClean 3.1 can hand a pixel on a border to two subimages, and then adds both up.

        Their places are not told, but no two pixels have the very same spectrum.
        """
        pixels = {model[..., y, x].tobytes(): (y, x) for y, x in np.argwhere(model.any((0, 1)))}
        for spectrum in self._spectra.intersection(pixels):
            y, x = pixels[spectrum]
            model[..., y, x] = 0
        self._spectra.update(pixels)

    def warn(self) -> None:
        for warning in dict.fromkeys(self.warnings):
            logging.getLogger("muffin_task").warning("%s", warning)


cycle = MajorCycle()
atexit.register(cycle.warn)  # only then is it known to be the last


def deconvolve(
    residual: np.ndarray, model: np.ndarray, psf: np.ndarray, meta: Any
) -> dict[str, Any]:
    """WSClean's cubes are (band, polarisation, y, x), and its PSF (band, y, x)."""
    if residual.shape[1] > 1:
        raise ValueError("this script takes one polarisation")
    peak = float(np.nanmax(np.abs(residual)))
    answer = {"residual": residual, "model": model, "level": peak, "continue": False}
    if getattr(meta, "max_iterations", 1) == 0:
        cycle.start(has_subimages=True)  # WSClean first asks each for its peak
        return answer
    if cycle.has_subimages:
        cycle.drop_repeats(model)
    else:
        cycle.start(has_subimages=False)
    if not peak > meta.final_threshold:
        return answer
    if peak < getattr(meta, "major_iter_threshold", 0):
        return answer | {"continue": True}  # it may all be sidelobes of a brighter subimage

    # WSClean may list its channels only when it fits a spectrum.
    listed = [channel.frequency for channel in meta.channels]
    options = {"frequencies": listed if len(listed) == len(residual) else None, **OPTIONS}
    result = muffin_task.deconvolve(
        residual[:, 0], psf, current_model=model[:, 0], cycles_left=1, **options
    )
    before = np.nanstd(residual)
    residual[:, 0], model[:, 0] = np.nan_to_num(result.residual), result.model
    meta.iteration_number += len(result.history)
    if result.stop_reason != "no_emission" or not cycle.has_subimages:
        cycle.warnings += result.warnings
    return answer | {"continue": bool(residual.std() < (1 - LEAST_IMPROVEMENT) * before)}
