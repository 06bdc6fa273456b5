"""The error from a PSF that is smaller than twice the image.

A source has sidelobes beyond the PSF's edge, which stay in the residual. Their values are unknown,
but their strength follows from those just inside the edge.
"""

from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.norms import band_mean
from muffin_task.deconvolution.observation import Observation

_ALIASED_EDGE = 0.03  # gridders corrupt the outermost pixels of a PSF


class FarSidelobes(NamedTuple):
    """Their rms at each pixel, from the emission that the PSF does not reach there."""

    sharp: np.ndarray  # at the scale of a beam, where the brightest peak decides
    broad: np.ndarray  # at any scale, where all emission adds in power

    def scaled(self, factor: float) -> "FarSidelobes":
        return FarSidelobes(factor * self.sharp, factor * self.broad) if self.broad.any() else self


def far_sidelobes(observation: Observation) -> FarSidelobes:
    """The data must still be the host's residual, which is free of its model's sidelobes."""
    if not observation.is_truncated():
        nothing = np.broadcast_to(np.float32(0), observation.shape)
        return FarSidelobes(nothing, nothing)
    psf, share = observation.psf, observation.share
    sources = np.abs(band_mean(share, observation.data))
    levels = []
    for band in observation.sample(8):
        plane = psf.window(band, psf.lags(0), psf.lags(1), observation.dtype)
        rim = np.ones(plane.shape, bool)
        rim[tuple(slice(n // 8 + 1, n - n // 8 - 1) for n in plane.shape)] = False
        levels.append(np.sqrt(np.mean(plane[rim] ** 2)))
    peaks, powers = [], []
    for axis, size in enumerate(observation.shape):
        lags = psf.lags(axis)
        edge, apart = int(_ALIASED_EDGE * len(lags)), np.subtract.outer(range(size), range(size))
        is_beyond = (apart < lags.start + edge) | (apart >= lags.stop - edge)
        peaks.append((sources.max(axis=1 - axis) * is_beyond).max(axis=1))
        powers.append((np.square(sources, dtype=float).sum(axis=1 - axis) * is_beyond).sum(axis=1))
    level, beam_power = share.median(levels), observation.beam**2 / 2
    broad = np.sqrt(np.maximum.outer(*powers) / beam_power)
    return FarSidelobes(level * np.maximum.outer(*peaks), level * broad)
