"""How well the data constrain the flux of the diffuse emission.

An array sees nothing broader than its shortest baseline's fringe. Flux can then be added where
there is emission already, in a pattern that hardly changes the residual.
"""

import numpy as np
from scipy import fft, ndimage

from muffin_task.deconvolution.norms import band_mean
from muffin_task.operators.convolution import shape_of
from muffin_task.operators.tiling import Tiled
from muffin_task.solver.components.matched_filter import MatchedFilter

_STEPS = 20  # of conjugate gradients


def flux_doubt(diffuse: Tiled, matched: MatchedFilter, noise: np.ndarray) -> float:
    """The flux, as a mean over the bands, that unmeasured scales can add for a rise of 1 in χ².

    ``noise`` is that of a point's flux in all bands. The pattern may not outshine the emission.
    """
    observation, share = matched.observation, matched.observation.share
    weights, mean = np.nan_to_num(noise**-2.0), np.abs(band_mean(share, diffuse.atlas))
    # The pattern is so smooth that a pixel for each beam holds it.
    step, variance = int(matched.beam), 0.0
    largest = np.max(list(map(shape_of, diffuse.tiling.boxes)), axis=0)
    height, width = (2 * step * -(-largest // step)).tolist()
    points = (
        weights[share.own[band]] * matched.point(band, (height, width))
        for band in observation.live_bands
    )
    point = share.add(points, (height, width))
    for place in diffuse.tiling.places:
        envelope = ndimage.gaussian_filter(mean[place].astype(float), matched.beam)[::step, ::step]
        response = _coarse_response(point, envelope.shape, step)
        variance += _variance(step**2 * envelope, response, matched.beam / step, weights.sum())
    return float(max(variance, 0) ** 0.5)


def _coarse_response(point: np.ndarray, shape: tuple[int, ...], step: int) -> np.ndarray:
    """Of the low frequencies, on a grid of twice that shape in pixels of ``step``."""
    (height, width), sides = shape, zip(point.shape, shape, strict=True)
    window = point[tuple(slice(n // 2 - step * m, n // 2 + step * m) for n, m in sides)]
    return fft.rfft2(fft.ifftshift(window)).real[np.r_[:height, -height:0], : width + 1] / step**2


def _variance(emission: np.ndarray, response: np.ndarray, beam: float, weight: float) -> float:
    """The pattern is the emission's envelope times a smooth field of unit variance."""
    sigma, (height, width) = 2 * beam, emission.shape
    envelope, grid = emission * 2 * np.sqrt(np.pi) * sigma, (2 * height, 2 * width)

    def blur(field: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(field, sigma, mode="constant")

    rest = blur(envelope)  # the flux that each of the field's white sources adds
    direction, energy, variance = rest.copy(), float(np.sum(rest**2)), 0.0
    for _ in range(_STEPS):
        seen = fft.irfft2(fft.rfft2(envelope * blur(direction), grid) * response, grid)
        bent = direction + blur(envelope * seen[:height, :width])
        if not (curvature := float(np.sum(direction * bent))) > 0:
            break
        variance += energy**2 / curvature
        rest = rest - energy / curvature * bent
        previous, energy = energy, float(np.sum(rest**2))
        direction = rest + energy / previous * direction
    # What noise alone would do, were every scale measured as the beam measures it.
    return variance - float(np.sum(envelope**2 / (1 + envelope**2 * beam**2 * weight)))
