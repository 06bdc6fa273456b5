"""How well the data constrain the flux of the diffuse emission.

An array sees nothing broader than its shortest baseline's fringe. Flux can then be added in and
around the emission, in a pattern that hardly changes the residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from muffin_task.deconvolution.norms import band_mean, weighted_sum
from muffin_task.operators.convolution import shape_of
from muffin_task.operators.tiling import Tiled
from muffin_task.solver.components.matched_filter import MatchedFilter

_STEPS = 20  # of conjugate gradients


class _Freedom(NamedTuple):
    """Of the flux that such patterns can add."""

    variance: float  # beyond what it would be if every scale were measured
    wanted: float  # by the residual, and held back by the priors


def flux_doubt(
    diffuse: Tiled, residual: np.ndarray, matched: MatchedFilter, noise: np.ndarray
) -> float:
    """About 1σ of the flux, as a mean over the bands, from scales that are hardly measured.

    It joins what they can add for a rise of 1 in χ² with what the residual asks them to add.
    ``noise`` is that of a point's flux in all bands. The pattern may not outshine the emission.
    """
    observation, share = matched.observation, matched.observation.share
    weights, mean = np.nan_to_num(noise**-2.0), np.abs(band_mean(share, diffuse.atlas))
    # The pattern is so smooth that a pixel for each beam holds it.
    step = int(matched.beam)
    largest = np.max(list(map(shape_of, diffuse.tiling.boxes)), axis=0)
    height, width = (2 * step * -(-largest // step)).tolist()
    points = (
        weights[share.own[band]] * matched.point(band, (height, width))
        for band in observation.live_bands
    )
    point = share.add(points, (height, width))
    pull = weighted_sum(share, diffuse.tiling.gather(matched.apply(residual)), weights[share.slice])
    freedoms = []
    for place in diffuse.tiling.places:
        envelope = ndimage.gaussian_filter(mean[place].astype(float), matched.beam)[::step, ::step]
        response = _coarse_response(point, envelope.shape, step)
        gradient = ndimage.gaussian_filter(pull[place], step / 2)[::step, ::step]
        beam = matched.beam / step
        freedoms.append(_freedom(step**2 * envelope, response, gradient, beam, weights.sum()))
    variance, wanted = np.sum(freedoms, axis=0)
    return float(np.sqrt(max(variance, 0) + max(wanted, 0) ** 2))


def _coarse_response(point: np.ndarray, shape: tuple[int, ...], step: int) -> np.ndarray:
    """Of the low frequencies, on a grid of twice that shape in pixels of ``step``."""
    (height, width), sides = shape, zip(point.shape, shape, strict=True)
    window = point[tuple(slice(n // 2 - step * m, n // 2 + step * m) for n, m in sides)]
    return fft.rfft2(fft.ifftshift(window)).real[np.r_[:height, -height:0], : width + 1] / step**2


def _size(emission: np.ndarray) -> float:
    """The σ of a Gaussian that covers as much, and at least half a pixel."""
    area = emission.sum() ** 2 / (np.sum(emission**2) or 1)
    return max(float(np.sqrt(area / (4 * np.pi))), 0.5)


def _blurring(shape: tuple[int, ...], sigma: float) -> Callable[[np.ndarray], np.ndarray]:
    """By matrices, whose cost does not grow with σ. Beyond the edges all is zero."""
    offsets = (np.subtract.outer(np.arange(n), np.arange(n)) for n in shape)
    rows, columns = (np.exp(-0.5 * (offset / sigma) ** 2) for offset in offsets)
    return lambda image: rows @ image @ columns / (2 * np.pi * sigma**2)


def _freedom(
    emission: np.ndarray, response: np.ndarray, gradient: np.ndarray, beam: float, weight: float
) -> _Freedom:
    """The pattern is the emission's envelope times a smooth field of unit variance.

    Both reach as far as the emission is wide, since the priors shrink what few baselines see.
    """
    height, width = emission.shape
    grid = 2 * height, 2 * width
    size = _size(emission)
    sigma = max(2 * beam, size)
    blur = _blurring(emission.shape, sigma)
    envelope = _blurring(emission.shape, size)(emission) * 2 * np.sqrt(np.pi) * sigma
    rest = blur(envelope)  # the flux that each of the field's white sources adds
    direction, energy, variance = rest.copy(), float(np.sum(rest**2)), 0.0
    pull = blur(envelope * gradient)
    wanted = 0.0
    for _ in range(_STEPS):
        seen = fft.irfft2(fft.rfft2(envelope * blur(direction), grid) * response, grid)
        bent = direction + blur(envelope * seen[:height, :width])
        if not (curvature := float(np.sum(direction * bent))) > 0:
            break
        variance += energy**2 / curvature
        wanted += energy / curvature * float(np.sum(direction * pull))
        rest = rest - energy / curvature * bent
        previous, energy = energy, float(np.sum(rest**2))
        direction = rest + energy / previous * direction
    # What noise alone would do, were every scale measured as the beam measures it.
    plain = float(np.sum(envelope**2 / (1 + envelope**2 * beam**2 * weight)))
    return _Freedom(variance - plain, wanted)
