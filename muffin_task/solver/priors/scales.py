"""What follows from the noise: the weights of the bands, and the scale of the priors."""

from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.observation import Observation

_EQUAL_NOISE_SPREAD = 1.25


def band_weights(noise: np.ndarray, observation: Observation) -> np.ndarray:
    """Inverse variances with a median of 1, and 0 for flagged bands.

    Levels that differ by little count as equal: their scatter is mostly that of the estimates,
    and weighting for it would gain under 2% in noise.
    """
    live = observation.live
    weights, levels = live.astype(float), observation.share.gather(noise[live])
    if levels.max() > _EQUAL_NOISE_SPREAD * levels.min():
        weights[live] = (np.median(levels) / noise[live]) ** 2
    return weights


class NoiseScales(NamedTuple):
    gradient: float  # the rms that noise adds to the data term's gradient: the scale of μ and γ
    flux: float  # the uncertainty of a point source's flux in one band


def noise_scales(
    observation: Observation, white: bool, weights: np.ndarray, noise: np.ndarray
) -> NoiseScales:
    """Their medians over the bands."""
    live, gain = observation.live_bands, np.ones(1)
    if white:
        planes = (observation.psf.central(b, observation.shape, observation.dtype) for b in live)
        gain = np.sqrt([np.square(plane).sum(dtype=float) for plane in planes])
    gradient, flux = weights[live] * noise[live] * gain, noise[live] / gain
    return NoiseScales(observation.share.median(gradient), observation.share.median(flux))
