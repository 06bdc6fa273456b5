"""Bands that interference has ruined: far noisier than their neighbours, but not from the sky."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from muffin_task.deconvolution.noise import band_levels, robust_rms
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import on_spare_threads

# Flagging and a receiver's edges change the noise by 2 or 3 from one band to the next.
_JUMP = 5.0
_CLIMB = 30.0  # times the typical band's noise; beyond it even a gradual rise is not ordinary
# Noise and stripes reach about as far below zero as above, and no further than 6σ. A spectral
# line is one-sided, and stands far above its own sidelobes.
_LOPSIDED, _CREST = 2.0, 10.0
_FAINTEST = 1e-5  # of the cube's peak; less may be the error of gridding a bright line
_SAMPLE = 2048  # pixels, which give a band's level to 3%


def excess_noise(share: Share, images: np.ndarray, psf: np.ndarray, apart: int = 1) -> np.ndarray:
    """For all bands: a ruined one's noise over that of the nearest ordinary one, and otherwise 1.

    ``images`` are this rank's bands of a dirty cube or a residual. Bands that are fewer than
    ``apart`` from each other share their noise.
    """
    excess, size = np.ones(share.bands), images[0].size
    peaks = on_spare_threads(lambda band: _highest(psf[band]) or np.nan, range(len(psf)))
    chosen = np.random.default_rng(0).choice(size, min(size, _SAMPLE), replace=False)
    pairs = zip(images, peaks, strict=True)
    samples = share.gather([_known(image.flat[chosen], peak) for image, peak in pairs])
    live = np.flatnonzero(np.isfinite(samples).any(axis=1))
    if len(live) < 2:
        return excess
    samples = samples[live]
    floor = _FAINTEST * np.nanmax(np.abs(samples))

    def image_of(band: int) -> np.ndarray:
        own = [band - share.own.start] if band in share.own else []
        return share.add((_known(images[n], peaks[n]) for n in own), images.shape[1:])

    # The sidelobes of a bright sky can hide it, but they cancel between neighbours.
    for measured in (np.array(band_levels(samples)), _levels_of_differences(samples, apart)):
        levels = np.fmax(measured, floor)
        ordinary = np.flatnonzero(_are_ordinary(levels))
        for suspect in np.setdiff1d(range(len(live)), ordinary):
            nearest = ordinary[np.abs(ordinary - suspect).argmin()]
            band, other = live[[suspect, nearest]].tolist()
            if _is_like_noise(image_of(band) - image_of(other)):
                excess[band] = max(excess[band], levels[suspect] / levels[nearest])
    return excess


def discount_ruined(task: Task, cycle: Cycle) -> Cycle:
    """Weight ruined bands by their noise, as MUFFIN does by itself and CLEAN does not."""
    share = task.share
    excess = excess_noise(share, cycle.residual, cycle.psf, task.bands_per_channel)
    if not (excess > 1).any():
        return cycle
    own = excess[share.slice]
    weights = np.ones(len(own)) if cycle.weights is None else cycle.weights
    fair = share.median(np.where(weights > 0, weights, np.nan)) / own**2
    return replace(
        cycle, weights=np.where(own > 1, np.minimum(weights, fair), weights), ruined=own > 1
    )


def _highest(plane: np.ndarray) -> float:
    highest = float(plane.max(initial=0))
    return (
        highest if np.isfinite(highest) else float(plane.max(where=np.isfinite(plane), initial=0))
    )


def _known(values: np.ndarray, peak: float) -> np.ndarray:
    """Under a PSF that peaks at 1, with NaN where data are missing."""
    return np.where(np.isfinite(values) & (values != 0), values, np.nan).astype(float) / peak


def _levels_of_differences(samples: np.ndarray, apart: int) -> np.ndarray:
    """Each band's noise, from the likest of the two bands on either side."""
    levels = np.full(len(samples), np.nan)
    for step in (apart, 2 * apart):
        between = np.array(band_levels(samples[step:] - samples[:-step])) / np.sqrt(2)
        for side in (levels[step:], levels[:-step]):
            np.fmin(side, between, out=side)
    return levels


def _are_ordinary(levels: np.ndarray) -> np.ndarray:
    """Those near the typical level, and those that it rises to without a jump."""
    typical = np.quantile(levels, 0.5, method="lower")
    ordinary = levels <= _JUMP * typical
    for order in (range(len(levels)), range(len(levels))[::-1]):
        for before, band in pairwise(order):
            reach = min(_JUMP * levels[before], _CLIMB * typical)
            ordinary[band] |= ordinary[before] and levels[band] <= reach
    return ordinary


def _is_like_noise(image: np.ndarray) -> bool:
    if not (values := image[np.isfinite(image)]).size:
        return False
    values -= np.median(values)
    lesser, greater = sorted([-values.min(), values.max()])
    return bool(greater < min(_LOPSIDED * lesser, _CREST * robust_rms(values)))
