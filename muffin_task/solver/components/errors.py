"""The errors of the components: what the residual's noise does to their fit."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from muffin_task.deconvolution.noise import robust_rms, rounding_noise
from muffin_task.operators.fourier import fast_length
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.sky.components import Components, principal_axes, variance_along
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.components.groups import Covariance, Groups, freedom, neighbours
from muffin_task.solver.components.overlaps import Overlaps, spectra_of

_LARGEST_SIDE = 384  # of the part of the image that gives the noise's spectrum
_MOST_PIXELS = 50_000  # that give its level
_REAL = 0.5  # of a size too small to be significant; the noise has made the rest
_OUTLYING = 4.0  # σ; what is higher is no noise


class Errors(NamedTuple):
    positions: np.ndarray  # (component, 2)
    lone_positions: np.ndarray  # the same, if its neighbours stay as they are
    shapes: np.ndarray  # (component, 3, 3): their covariance
    hinted: np.ndarray  # (component, 3): the shape that a point would get if it were free
    fluxes: np.ndarray  # (band, component); NaN where there are no data


def noise_overlaps(fit: ComponentFit, cube: np.ndarray, quiet: np.ndarray) -> Overlaps:
    """From the autocorrelation of a matched residual. Under Briggs weights it is not the PSF."""
    observation = fit.matched.observation
    psf = fit.matched.overlaps()
    quiet = quiet & fit.pen.allowed
    pixels = np.flatnonzero(quiet if quiet.any() else fit.pen.allowed)
    pixels = pixels[:: 1 + len(pixels) // _MOST_PIXELS]
    middle = np.unravel_index(pixels[len(pixels) // 2], quiet.shape)[0], quiet.shape[1] // 2
    part = tuple(slice(max(n - _LARGEST_SIDE // 2, 0), n + _LARGEST_SIDE // 2) for n in middle)
    grid = [fast_length(max(n + psf.side // 2, psf.side)) for n in quiet[part].shape]
    lags = np.ix_(*[np.arange(psf.side) - psf.side // 2] * 2)
    least = rounding_noise(observation.data, observation.share)

    def measure(band: int) -> np.ndarray:
        level = max(robust_rms(cube[band].take(pixels)), least[band])
        image = np.clip(cube[band][part] / level, -_OUTLYING, _OUTLYING)
        lagged = fft.irfft2(np.abs(fft.rfft2(image, grid)) ** 2, grid)[lags].astype(float)
        if not lagged.max() > 0:
            return level**2 * psf.spectra[observation.share.own[band]]
        return level**2 * spectra_of(lagged / lagged.max()).clip(0)

    spectra = observation.team.map(measure, range(observation.bands))
    return Overlaps(observation.share.gather(spectra), psf.used)


def errors_of(
    fit: ComponentFit,
    components: Components,
    cube: np.ndarray,
    noise: np.ndarray,
    scatter: Overlaps,
) -> Errors:
    """``cube`` is what they leave. Errors grow as far as neighbours are blended."""
    groups = fit.groups(cube, noise)
    labels = neighbours(components, fit.matched.beam)
    each = np.arange(len(components))
    fitted = groups.covariance(components, fit.freedom(components), labels, scatter)
    everything = freedom(each >= 0, each >= 0)
    alone = groups.covariance(components, everything, each, scatter)
    is_gaussian = components.is_gaussian[:, None, None]
    shapes = np.where(is_gaussian, fitted.geometry, alone.geometry)[:, 2:, 2:]
    # Where it does not live, a point would have been seen to within the noise.
    fluxes = np.where(components.lives, np.sqrt(fitted.fluxes.clip(0)), noise[:, None])
    hinted = np.zeros_like(components.shapes)
    is_point = ~components.is_gaussian
    points = Groups(components, components, everything, each).part(is_point)
    hinted[is_point] = groups.solve(points).components.shapes
    return Errors(
        positions=_of_positions(fitted),
        lone_positions=_of_positions(alone),
        shapes=shapes,
        hinted=hinted,
        fluxes=np.where(groups.has_data(components), fluxes, np.nan),
    )


def _of_positions(covariance: Covariance) -> np.ndarray:
    return np.sqrt(np.einsum("kii->ki", covariance.geometry)[:, :2].clip(0))


def shape_errors(shapes: np.ndarray, errors: Errors) -> dict[str, np.ndarray]:
    """Of the full widths and the angle in degrees. That of a width of 0 is its upper limit."""
    directions = principal_axes(shapes + errors.hinted)[1]
    variances = principal_axes(shapes)[0].clip(0)
    minor, major = directions[..., 0], directions[..., 1]

    def spread(factors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("ka,kac,kc->k", factors, errors.shapes, factors).clip(0))

    def of_width(variance: np.ndarray, direction: np.ndarray) -> np.ndarray:
        along = variance_along(direction)
        error = np.hypot(spread(along), _REAL * np.sum(along * errors.hinted, axis=1))
        above = np.sqrt(variance + error) - np.sqrt(variance)
        below = np.sqrt(variance) - np.sqrt(np.maximum(variance - error, 0))
        return FWHM_PER_SIGMA * np.maximum(above, (above + below) / 2)

    shear = spread((variance_along(major + minor) - variance_along(major - minor)) / 4)
    return {
        "major": of_width(variances[:, 1], major),
        "minor": of_width(variances[:, 0], minor),
        "angle": np.degrees(np.arctan2(shear, variances[:, 1] - variances[:, 0])),
    }
