"""PSFs as other imagers write them: one for all channels, or not peaking at 1."""

import logging
from dataclasses import replace

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.cube import Cube

logger = logging.getLogger(__name__)

# As parts of the frequency, and so of the PSF's width.
_HARMLESS, _FARTHEST = 0.005, 0.025
_UNIT_PEAK = 0.01  # tclean's mosaics miss 1 by about that


def for_all_bands(psf: Cube, dirty: Cube) -> Cube:
    """A lone plane serves a narrow cube, as GILDAS writes it."""
    if psf.shape[0] > 1 or dirty.shape[0] == 1 or dirty.frequencies is None:
        return psf
    own = dirty.frequencies.mean() if psf.frequencies is None else psf.frequencies[0]
    if (apart := np.abs(dirty.frequencies / own - 1).max()) > _FARTHEST:
        raise InputError(
            f"the numbers of bands differ: {dirty.shape[0]} in {dirty.name} and 1 in {psf.name}. "
            f"One PSF serves only within {_FARTHEST:.1%} of its frequency"
        )
    if apart > _HARMLESS:
        logger.warning("one PSF serves all bands, so its width is off by up to %.1f%%", 100 * apart)

    def fill(out: np.ndarray, stokes_index: int, _: range) -> None:
        psf.fill(out[:1], stokes_index, range(1))
        out[1:] = out[0]

    coordinates = replace(psf.coordinates, spectral=dirty.coordinates.spectral)
    return replace(psf, shape=(dirty.shape[0], *psf.shape[1:]), coordinates=coordinates, fill=fill)


def normalise(planes: np.ndarray, psf: Cube, dirty: Cube) -> None:
    """A dirty cube that names a unit which the PSF lacks is normalised already. So is then this.

    Otherwise both are taken to be sums over the same weights, and to share their scale.
    """
    peaks = np.array([np.fmax.reduce(plane, None, initial=0) for plane in planes])
    is_off = np.isfinite(peaks) & (peaks > 0) & (np.abs(peaks - 1) > _UNIT_PEAK)
    if not is_off.any():
        return
    start = f"the PSF {psf.name} peaks at {peaks[is_off][0]:.4g}, not at 1"
    if not dirty.unit or dirty.unit == psf.unit:
        logger.warning(
            "%s. The dirty cube is taken to have that scale too, and divided by it", start
        )
        return
    logger.warning("%s. It is normalised, since the dirty cube is in %s", start, dirty.unit)
    for band in np.flatnonzero(is_off):
        planes[band] /= peaks[band]
