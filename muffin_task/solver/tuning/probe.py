"""The random probe of the risk estimate: made-up noise like that of the data.

An interferometer's noise has the covariance H only under natural weights. Briggs and uniform
weights leave more of it at the sparsely sampled frequencies, which are those that the priors act
on. So the probe is given the radial spectrum that the residual shows.
"""

import numpy as np
from scipy import fft, ndimage

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import overlap
from muffin_task.operators.fourier import FourierGrid, fast_length

_STREAM = 0x4D554646  # keeps the probe apart from a simulation's noise drawn with the same seed
_RINGS = 6
_LEAST_MODES = 60  # independent ones in a ring, for its power to be worth measuring
_LARGEST_CORRECTION = 2.0  # in amplitude, at one time


def draw_probe(observation: Observation, band: int, white: bool, seed: int) -> np.ndarray:
    """Noise of unit rms. It depends on the seed and the band, not on who draws it."""
    random = np.random.default_rng([seed, observation.share.own[band], _STREAM])
    shape = observation.shape
    if observation.probe is not None and not white:
        return observation.probe[band] / observation.probe[band].std(dtype=float)
    if white:
        return random.standard_normal(shape)
    psf, lags, tapers = observation.psf, [], []
    for axis, size in enumerate(shape):
        reach = min(size - 1, -psf.lags(axis).start, psf.lags(axis).stop - 1)
        lags.append(overlap(psf.lags(axis), -reach, reach + 1))
        tapers.append(_bohman(reach))
    # This taper has a non-negative spectrum with almost no tails, so the covariance is a true one
    # and has no power where the array measured nothing.
    covariance = psf.window(band, lags[0], lags[1], np.dtype(float)) * np.outer(*tapers)
    height, width = (fast_length(n + r.stop) for n, r in zip(shape, lags, strict=True))
    grid = FourierGrid((height, width), np.dtype(float))
    power = grid.response(covariance, (lags[0].start, lags[1].start)).real
    gain = np.sqrt(np.maximum(power, 0))
    return grid.filter(random.standard_normal(grid.shape), gain, np.empty(shape))


def _bohman(reach: int) -> np.ndarray:
    """SciPy has this window, in a module that takes half a second to import."""
    x = np.abs(np.arange(-reach, reach + 1)) / (reach + 1)
    return (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi


def match_probe(
    probe: np.ndarray, left: np.ndarray, residual: np.ndarray, quiet: np.ndarray
) -> np.ndarray:
    """Filter ``probe`` so that ``left``, what the fit leaves of it, has the residual's spectrum.

    Only the ``quiet`` pixels count. Comparing the two after the same fit
    allows for the noise that the model has absorbed.
    """
    # Soft edges keep strong frequencies from leaking into weak ones.
    window = np.maximum(2 * ndimage.gaussian_filter(1.0 * quiet, 2, mode="constant") - 1, 0) * quiet
    radius = np.hypot(fft.fftfreq(probe.shape[0])[:, None], fft.rfftfreq(probe.shape[1]))
    order = np.argsort(radius, axis=None)
    expected, found = (np.abs(fft.rfft2(a * window)).ravel()[order] ** 2 for a in (left, residual))
    # Rings of equal summed amplitude: neither the strong core nor the empty outskirts rule.
    share = np.cumsum(np.sqrt(expected))
    if not share[-1] > 0:
        return probe
    modes = share[-1] ** 2 / expected.sum() * np.mean(window**2)
    count = int(np.clip(modes / _LEAST_MODES, 1, _RINGS))
    ring = np.minimum(share * (count / share[-1]), count - 1).astype(int)
    power = np.bincount(ring, expected)
    filled = power > 0
    centres = np.bincount(ring, expected * radius.ravel()[order])[filled] / power[filled]
    gains = np.sqrt(np.bincount(ring, found)[filled] / power[filled])
    gains = np.clip(gains, 1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION)
    return filter_radially(probe, centres, gains)


def filter_radially(probe: np.ndarray, radii: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """``radii`` are in cycles per pixel."""
    # The cosine transform filters without wrapping one edge onto the other.
    rows, columns = (np.arange(n) / (2 * n) for n in probe.shape)
    gain = np.interp(np.hypot(rows[:, None], columns), radii, gains)
    return fft.idctn(fft.dctn(probe) * gain)
