"""The error from a PSF that is smaller than twice the image.

A source has sidelobes beyond the PSF's edge, which stay in the residual. Their values are unknown,
but their strength follows from those just inside the edge.
"""

from dataclasses import dataclass

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import FourierGrid, Psf, fast_length, wrap

_ALIASED_EDGE = 0.03  # gridders corrupt the outermost pixels of a PSF


@dataclass(frozen=True)
class FarSidelobes:
    """The error at a pixel is about ``exposure`` there times the rms of ``sample``."""

    sample: np.ndarray  # (band, y, x): like the sidelobes of the whole model, far from it
    exposure: np.ndarray  # (y, x): the part of the model that the PSF does not reach from here
    rms: np.ndarray  # (y, x): the error in a typical band


def far_sidelobes(
    observation: Observation, model: np.ndarray, residual: np.ndarray
) -> FarSidelobes | None:
    psf, shape, share = observation.psf, observation.shape, observation.share
    if not observation.is_truncated():
        return None
    data = observation.data
    if observation.base is not None:
        # The host has taken out all sidelobes of the base.
        model, data = model - observation.base, observation.residual(observation.base)
    if not share.any(model):
        return None
    grid = FourierGrid((fast_length(shape[0]), fast_length(shape[1])), observation.dtype)
    sample = np.zeros_like(model)

    def simulate(band: int) -> None:
        rim = psf.window(band, psf.lags(0), psf.lags(1), observation.dtype)
        inside = rim[tuple(slice(n // 8 + 1, n - n // 8 - 1) for n in rim.shape)]
        inside[...] = 0
        # The rim's power, spread over the grid, with the FFTs' normalisation.
        gain = (grid.size * (rim.size - inside.size)) ** -0.5
        grid.filter(model[band], gain * grid.forward(wrap(rim, (0, 0), grid.shape)), sample[band])

    live = observation.live_bands
    observation.team.map(simulate, live)
    flux = share.add((np.abs(model[band]) for band in live), shape)
    energy = share.add((np.abs(model[b] * (data[b] - residual[b])) for b in live), shape)
    flux, energy = (total.astype(model.dtype).astype(float) for total in (flux, energy))
    # The sidelobes of nearby pixels add in amplitude, and those of distant ones in power.
    exposure = np.maximum(_unreached(psf, flux), _unreached(psf, energy) ** 0.5)
    exposure = exposure.astype(model.dtype)
    level = share.median([np.sqrt(np.mean(sample[band] ** 2)) for band in live])
    return FarSidelobes(sample, exposure, exposure * level)


def _unreached(psf: Psf, amounts: np.ndarray) -> np.ndarray:
    reached = amounts
    for axis, size in enumerate(amounts.shape):
        lags, pixels = psf.lags(axis), np.arange(size)
        edge = int(_ALIASED_EDGE * len(lags))
        lags = range(lags.start + edge, lags.stop - edge)
        sums = np.insert(np.cumsum(reached, axis), 0, 0, axis)
        first, stop = (np.clip(pixels - lag + 1, 0, size) for lag in (lags.stop, lags.start))
        reached = sums.take(stop, axis) - sums.take(first, axis)
    return np.maximum(1 - reached / max(amounts.sum(), 1e-300), 0)
