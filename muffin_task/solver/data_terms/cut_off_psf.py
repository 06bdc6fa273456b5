"""A semidefinite stand-in for a PSF that is too small for the support.

A true PSF has a spectrum that is nowhere negative, so ½ xᵀHx is convex. Cut off at the image's
size it is not, and the iteration can run away. Continuing it beyond its edge restores convexity.
The continuation does not predict the true sidelobes; it is only no farther from them than zero.
"""

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import Psf, overlap
from muffin_task.operators.fourier import FourierGrid, fast_length

_PROJECTIONS = 40
_ROUNDING = 1e-5  # of the spectrum's peak


def complete(observation: Observation) -> Psf:
    """With every lag of the image.

    It alternates between a non-negative spectrum and the known values, with momentum.
    """
    psf, shape, dtype = observation.psf, observation.shape, observation.dtype
    reach = [min(n - 1, -psf.lags(a).start, psf.lags(a).stop - 1) for a, n in enumerate(shape)]
    lags = [overlap(psf.lags(axis), -r, r + 1) for axis, r in enumerate(reach)]
    height, width = (fast_length(max(2 * n, 3 * r)) for n, r in zip(shape, reach, strict=True))
    grid = FourierGrid((height, width), dtype)
    known, every = np.ix_(*lags), np.ix_(*(range(1 - n, n) for n in shape))
    planes = np.zeros((observation.bands, 2 * shape[0] - 1, 2 * shape[1] - 1), dtype)

    def complete_band(band: int) -> None:
        given = psf.window(band, lags[0], lags[1], dtype)
        given = (given + given[::-1, ::-1]) / 2
        previous = ahead = np.zeros(grid.shape, dtype)
        ahead[known] = given
        for count in range(_PROJECTIONS):
            spectrum = grid.forward(ahead)
            clipped = np.maximum(spectrum.real, 0)
            settled = spectrum.real.min() > -_ROUNDING * clipped.max()
            np.multiply(clipped, 1 / grid.size, out=spectrum)
            kernel = grid.inverse(spectrum, np.empty_like(ahead))
            if settled:
                break
            ahead = kernel + count / (count + 3) * (kernel - previous)
            ahead[known], previous = given, kernel
        planes[band] = kernel[every]

    observation.team.map(complete_band, observation.live_bands)
    return Psf(planes, (shape[0] - 1, shape[1] - 1), observation.live.astype(float))
