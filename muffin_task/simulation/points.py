"""Unresolved sources between the pixels, as every real sky has them."""

import numpy as np
from scipy import ndimage

from muffin_task.sky.components import Components
from muffin_task.sky.pen import FREQUENCIES, Pen

_STREAM = 0x504F494E  # leaves the seed's sky and noise as they are without points
_BRIGHTEST, _FAINTEST = 5.0, 0.25  # Jy; the skies peak at 1 Jy/pixel
_INDEX, _INDEX_SCATTER = -0.7, 0.35
_MARGIN = 6  # pixels
# The kernels' rms error in the visibilities, up to so many cycles a pixel.
_PRECISION, _FINEST = 1e-3, 0.35


def scatter_points(
    count: int, sky: np.ndarray, frequencies: np.ndarray, seed: int
) -> tuple[Components, np.ndarray]:
    """And their indices. The brightest lies at the middle of the emission, as a core does."""
    random, last = np.random.default_rng([seed, _STREAM]), sky.shape[1] - 1 - _MARGIN
    places = random.uniform(_MARGIN, last, (count, 2))
    middle = np.clip(np.rint(ndimage.center_of_mass(sky[0])), _MARGIN + 1, last - 1)
    places[:1] = middle + random.choice([-1, 1], 2) * random.uniform(0.2, 0.5, 2)
    indices = random.normal(_INDEX, _INDEX_SCATTER, count)
    spectra = (frequencies / frequencies[0]) ** indices[:, None]
    fluxes = np.geomspace(_BRIGHTEST, _FAINTEST, count)[:, None] * spectra
    return Components.at(places, fluxes.T, precision=_PRECISION), indices


def point_visibilities(
    points: Components, band: int, uvw: np.ndarray, size: int, cell: float
) -> np.ndarray:
    """The direct Fourier sum, for ``uvw`` in wavelengths and ``cell`` in radians."""
    values = np.zeros(len(uvw), complex)
    for (y, x), flux in zip(points.positions, points.fluxes[band], strict=True):
        east, north = (size // 2 - x) * cell, (y - size // 2) * cell
        direction = np.array([east, north, np.sqrt(1 - east**2 - north**2) - 1])
        values += flux * np.exp(2j * np.pi * (uvw @ direction))
    return values


def with_points(sky: np.ndarray, points: Components) -> np.ndarray:
    """Each is drawn with a signed kernel, which keeps its flux and, through a beam, its place."""
    if not len(points):
        return sky
    pen = Pen(np.tile(FREQUENCIES < _FINEST, (2, 1)), np.ones(sky.shape[1:], bool))
    stamps = pen.stamps(points)
    cube = sky.copy()
    for plane, fluxes in zip(cube, points.fluxes, strict=True):
        stamps.draw(plane, fluxes)
    return cube
