"""Whether a minor cycle is needed at all, and the result if it is not."""

import numpy as np

from muffin_task.deconvolution.noise import band_levels, robust_rms
from muffin_task.deconvolution.norms import band_mean, finite_part
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import Result
from muffin_task.runtime.cold import cold_zeros


def is_below_threshold(task: Task, cycle: Cycle) -> bool:
    """CLEAN works on the band average. MUFFIN also models lines, so each band counts."""
    settings, share, residual = task.settings, task.share, cycle.residual
    if not (settings.threshold or settings.nsigma):
        return False
    masks = (
        settings.mask
        if isinstance(settings.mask, np.ndarray)
        else np.ones((len(residual), 1, 1), bool)
    )
    counted = _live_bands(cycle)
    if cycle.ruined is not None and settings.deconvolver != "muffin":
        counted &= ~cycle.ruined
    planes = finite_part(residual) * counted[:, None, None]
    if not (live := share.gather(planes.any(axis=(1, 2))).sum()):
        return False  # the deconvolver will say what is wrong
    if settings.deconvolver != "muffin":
        planes = band_mean(share, planes)[None] * (share.bands / live)
        masks = share.union(np.logical_or.reduce(masks))[None]
    above = [
        np.abs(plane).max(where=mask, initial=0)
        > max(settings.threshold, (settings.nsigma or 0) * robust_rms(plane[plane != 0]))
        for plane, mask in zip(planes, masks, strict=True)
        if plane.any()
    ]
    return not share.any(above)


def untouched(task: Task, cycle: Cycle) -> Result:
    """The result of a cycle that need not run."""
    dtype = np.dtype(task.settings.precision)
    residual, live = cold_zeros(cycle.residual.shape, dtype), _live_bands(cycle)
    for band, plane in enumerate(cycle.residual):
        residual[band] = np.where(live[band] & ~np.isinf(plane), plane, np.nan)
    return Result(
        model=np.zeros(residual.shape, dtype)
        if cycle.model is None
        else np.array(cycle.model, dtype),
        residual=residual,
        history=[],
        stop_reason="threshold",
        deconvolver=task.settings.deconvolver,
        noise=task.share.gather(band_levels(residual)),
        band_weights=task.share.gather(live.astype(float)),
        support=np.broadcast_to(False, residual.shape),
        timings={},
    )


def _live_bands(cycle: Cycle) -> np.ndarray:
    pairs = zip(cycle.residual, cycle.psf, strict=True)
    return np.array([np.isfinite(image).any() and _is_lit(psf) for image, psf in pairs])


def _is_lit(psf: np.ndarray) -> bool:
    return bool(finite_part(psf[len(psf) // 2]).any() or finite_part(psf).any())
