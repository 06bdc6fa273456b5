"""The restored image: the model seen through a Gaussian beam, plus the residual."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy import fft

from muffin_task.errors import InputError
from muffin_task.operators.jit import kernel
from muffin_task.runtime.team import on_spare_threads
from muffin_task.sky.beam import Beam
from muffin_task.sky.beam_fit import find_peak
from muffin_task.sky.components import Components, as_matrices

logger = logging.getLogger(__name__)

# A Gaussian is below 1e-14 of its peak from here on.
_REACH_IN_SIGMAS = 8


def restore(
    model: np.ndarray,
    residual: np.ndarray,
    psf: np.ndarray,
    *,
    fitted: Sequence[Beam | None],
    beams: Sequence[Beam | None],
    pixel_matrix: np.ndarray | None = None,
    components: Components | None = None,
) -> np.ndarray:
    """Return the restored ``(band, y, x)`` cube in Jy/beam, NaN wherever the residual is.

    Parameters
    ----------
    model
        In Jy/pixel.
    residual
        The dirty cube less the model convolved with `psf`.
    psf
        Each band's residual is divided by the peak of its PSF.
    fitted, beams
        Each band's own beam and its restoring beam. A band without them comes out as NaN.
    components
        Those that ``model`` leaves out, in the same bands. They are restored exactly.

    Notes
    -----
    Where the restoring beam is not the band's own, the residual is smoothed by the Gaussian that
    makes up the difference and multiplied by the ratio of the beam areas. It cannot be sharpened:
    along an axis on which the restoring beam is narrower it keeps its resolution, and the same
    ratio keeps its integrated flux right.
    """
    counts = {len(model), len(psf), len(fitted), len(beams)}
    if model.ndim != 3 or model.shape != residual.shape or len(counts) > 1:
        raise InputError(
            f"cannot restore a model of shape {model.shape} with a residual of shape "
            f"{residual.shape}, {len(psf)} PSFs, {len(fitted)} fitted and {len(beams)} chosen beams"
        )
    image = np.full(model.shape, np.nan, np.result_type(model.dtype, residual.dtype, np.float32))

    def restore_band(band: int) -> None:
        own, target, peak = fitted[band], beams[band], find_peak(psf[band])[0]
        if own is None or target is None or peak <= 0:
            return
        scaled = residual[band].astype(image.dtype) / peak
        np.add(*restored_parts(model[band], scaled, own, target, pixel_matrix), out=image[band])
        if components is not None and len(components):
            add_components(image[band], components, band, target.covariance(pixel_matrix))

    on_spare_threads(restore_band, range(len(image)))
    return image


def add_components(plane: np.ndarray, components: Components, band: int, beam: np.ndarray) -> None:
    """Through a beam with that covariance in (x, y)."""
    covariances = beam + as_matrices(components.shapes)[:, ::-1, ::-1]
    peaks = components.fluxes[band] * np.sqrt(np.linalg.det(beam) / np.linalg.det(covariances))
    reaches = _REACH_IN_SIGMAS * np.sqrt(np.einsum("kii->ki", covariances))[:, ::-1]
    _add_gaussians(plane, components.positions, reaches, np.linalg.inv(covariances), peaks)


@kernel
def _add_gaussians(
    plane: np.ndarray,
    centres: np.ndarray,
    reaches: np.ndarray,
    forms: np.ndarray,
    peaks: np.ndarray,
) -> None:
    for k in np.flatnonzero(peaks):
        first, stop = np.ceil(centres[k] - reaches[k]), np.ceil(centres[k] + reaches[k])
        for row in range(max(int(first[0]), 0), min(int(stop[0]), plane.shape[0])):
            y = row - centres[k, 0]
            for column in range(max(int(first[1]), 0), min(int(stop[1]), plane.shape[1])):
                x = column - centres[k, 1]
                square = (
                    forms[k, 0, 0] * x * x + 2 * forms[k, 0, 1] * x * y + forms[k, 1, 1] * y * y
                )
                plane[row, column] += peaks[k] * np.exp(-0.5 * square)


def restored_parts(
    model: np.ndarray,
    residual: np.ndarray,
    own: Beam,
    target: Beam,
    pixel_matrix: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """One band's model and residual as the ``target`` beam sees them."""
    covariance = target.covariance(pixel_matrix)
    known = np.isfinite(residual)
    remainder = np.where(known, residual, 0)
    if target != own:
        variances, axes = np.linalg.eigh(covariance - own.covariance(pixel_matrix))
        remainder = _smooth(remainder, axes * np.maximum(variances, 0) @ axes.T)
        remainder *= target.major * target.minor / (own.major * own.minor)
    remainder[~known] = np.nan
    sky = np.where(np.isfinite(model), model, 0).astype(residual.dtype)
    return convolve_with_beam(sky, covariance), remainder


def warn_of_narrow_beams(
    fitted: Sequence[Beam | None], beams: Sequence[Beam | None], pixel_matrix: np.ndarray | None
) -> None:
    too_narrow = 0
    for own, target in zip(fitted, beams, strict=True):
        if own is not None and target is not None:
            covariance = target.covariance(pixel_matrix)
            least = np.linalg.eigvalsh(covariance - own.covariance(pixel_matrix))[0]
            too_narrow += least < -1e-4 * np.trace(covariance)
    if too_narrow:
        logger.warning(
            "the restoring beam is narrower than the PSF in %d of %d bands; their residual is "
            "scaled to the new beam area, but keeps the resolution of the PSF",
            too_narrow,
            len(beams),
        )


def convolve_with_beam(plane: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Convolve with the sampled Gaussian, so that a point keeps its peak under any beam."""
    shape = _padded_shape(plane.shape, covariance, limit=max(plane.shape))
    y, x = (fft.fftfreq(length, 1 / length) for length in shape)
    beam = gaussian(np.linalg.inv(covariance), x, y).astype(plane.dtype)
    return _filter(plane, fft.rfft2(beam), shape)


def _smooth(plane: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Convolve with a Gaussian of unit sum, which may be far too thin to sample on pixels."""
    shape = _padded_shape(plane.shape, covariance, limit=3 * max(plane.shape))
    u, v = 2 * np.pi * fft.rfftfreq(shape[1]), 2 * np.pi * fft.fftfreq(shape[0])
    return _filter(plane, gaussian(covariance, u, v), shape)


def gaussian(form: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    y = y[..., None]
    return np.exp(-0.5 * (form[0, 0] * x**2 + 2 * form[0, 1] * x * y + form[1, 1] * y**2))


def _padded_shape(shape: Sequence[int], covariance: np.ndarray, limit: int) -> list[int]:
    """A size at which nothing wraps round the edges."""
    reach = np.minimum(_REACH_IN_SIGMAS * np.sqrt(np.diag(covariance)[::-1]) + 1, limit)
    return [fft.next_fast_len(n + int(r), real=True) for n, r in zip(shape, reach, strict=True)]


def _filter(plane: np.ndarray, transfer: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    spectrum = fft.rfft2(plane, shape)
    spectrum *= transfer
    return fft.irfft2(spectrum, shape)[: plane.shape[0], : plane.shape[1]]
