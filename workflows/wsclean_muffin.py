"""MUFFIN as WSClean's minor cycle, for Stokes I.

    wsclean -size 256 256 -scale 3asec -channels-out 8 -join-channels -no-mf-weighting \
        -use-wgridder -no-small-inversion -niter 100000 -mgain 0.8 \
        -python-deconvolution workflows/wsclean_muffin.py obs.ms

PYTHONPATH must lead to muffin_task and its dependencies, installed for the version of Python that
WSClean was built with. WSClean's -threshold, -auto-threshold and -nmiter end the cycles; its masks
are not passed on. Put further options of `muffin_task.deconvolve` into OPTIONS.
"""

from typing import Any

import numpy as np

import muffin_task

OPTIONS: dict[str, Any] = {}
LEAST_IMPROVEMENT = 0.02  # of the residual's rms in a cycle, for another to follow

levels = [np.inf]


def deconvolve(
    residual: np.ndarray, model: np.ndarray, psf: np.ndarray, meta: Any
) -> dict[str, Any]:
    """WSClean's cubes are (band, polarisation, y, x), and its PSF (band, y, x)."""
    if residual.shape[1] > 1:
        raise ValueError("this script takes one polarisation")
    levels.append(float(np.nanstd(residual)))
    peak = float(np.nanmax(np.abs(residual)))
    go_on = levels[-1] < (1 - LEAST_IMPROVEMENT) * levels[-2] and peak > meta.final_threshold
    if go_on:
        # WSClean may list its channels only when it fits a spectrum.
        listed = [channel.frequency for channel in meta.channels]
        frequencies = listed if len(listed) == len(residual) else None
        result = muffin_task.deconvolve(
            residual[:, 0], psf, current_model=model[:, 0], frequencies=frequencies, **OPTIONS
        )
        residual[:, 0], model[:, 0] = np.nan_to_num(result.residual), result.model
        meta.iteration_number += len(result.history)
    return {"residual": residual, "model": model, "level": peak, "continue": go_on}
