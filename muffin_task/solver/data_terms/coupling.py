"""How strongly islands of emission disturb each other through their sidelobes."""

import numpy as np

from muffin_task.deconvolution.norms import finite_part
from muffin_task.deconvolution.observation import Observation

_PAIRS = 20_000
_NEAR = 16  # pixels; islands that are closer share a box


def coupling(observation: Observation, covered: np.ndarray) -> float:
    """The norm of the sidelobes between the ``covered`` pixels, against the main lobe's 1.

    They are taken as a random matrix with a row for each beam, and their rms from the worst band.
    """
    pixels, psf = np.flatnonzero(covered), observation.psf
    if not len(pixels):
        return 0.0
    ends = np.random.default_rng(0).choice(pixels, (2, _PAIRS))
    lags = np.array([first - second for first, second in np.divmod(ends, covered.shape[1])])
    y, x = lags[:, np.abs(lags).max(axis=0) > _NEAR] + np.array(psf.centre)[:, None]
    is_known = (y >= 0) & (y < psf.planes.shape[1]) & (x >= 0) & (x < psf.planes.shape[2])
    powers = [
        np.sum(np.square(finite_part(psf.planes[band][y[is_known], x[is_known]] / psf.peaks[band])))
        for band in observation.sample(16)
    ]
    level = np.sqrt(observation.share.gather(powers).max() / _PAIRS)
    return float(2 * level * np.sqrt(len(pixels)) / max(observation.beam, 2))
