"""How well the data constrain the flux of the diffuse emission.

An array sees nothing broader than its shortest baseline's fringe. Flux can then be added where
there is emission already, in a pattern that hardly changes the residual.
"""

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.norms import band_mean
from muffin_task.operators.convolution import Convolution, Psf, whole
from muffin_task.solver.components.matched_filter import MatchedFilter

_STEPS = 20  # of conjugate gradients


def flux_doubt(diffuse: np.ndarray, matched: MatchedFilter, noise: np.ndarray) -> float:
    """The flux, as a mean over the bands, that unmeasured scales can add for a rise of 1 in χ².

    ``noise`` is that of a point's flux in all bands. The pattern may not outshine the emission.
    """
    observation, share = matched.observation, matched.observation.share
    (height, width), weights = observation.shape, np.nan_to_num(noise**-2.0)
    points = (
        weights[share.own[band]] * matched.point(band, (2 * height - 1, 2 * width - 1))
        for band in observation.live_bands
    )
    point = share.add(points, (2 * height - 1, 2 * width - 1))
    psf, image = Psf(point[None], (height - 1, width - 1), np.ones(1)), whole(observation.shape)
    convolution = Convolution(psf, image, image, False, np.dtype(float))
    response = convolution.response(0).real
    # The pattern is the emission's envelope times a smooth field of unit variance.
    sigma, mean = 2 * matched.beam, np.abs(band_mean(share, diffuse)).astype(float)
    envelope = ndimage.gaussian_filter(mean, sigma / 2) * 2 * np.sqrt(np.pi) * sigma

    def blur(field: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(field, sigma, mode="constant")

    rest = blur(envelope)  # the flux that each of the field's white sources adds
    direction, energy, variance = rest.copy(), float(np.sum(rest**2)), 0.0
    for _ in range(_STEPS):
        pattern = envelope * blur(direction)
        bent = direction + blur(envelope * convolution.forward(pattern, response))
        if not (curvature := float(np.sum(direction * bent))) > 0:
            break
        variance += energy**2 / curvature
        rest = rest - energy / curvature * bent
        previous, energy = energy, float(np.sum(rest**2))
        direction = rest + energy / previous * direction
    # What noise alone would do, were every scale measured as the beam measures it.
    filled = np.sum(envelope**2 / (1 + envelope**2 * matched.beam**2 * weights.sum()))
    return float(max(variance - filled, 0) ** 0.5)
