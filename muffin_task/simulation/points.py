"""Unresolved sources between the pixels, as every real sky has them."""

import numpy as np
from scipy import ndimage

from muffin_task.sky import Points

_STREAM = 0x504F494E  # leaves the seed's sky and noise as they are without points
_BRIGHTEST, _FAINTEST = 5.0, 0.25  # Jy; the skies peak at 1 Jy/pixel
_INDEX, _INDEX_SCATTER = -0.7, 0.35
# The kernel's half-width, and the window that keeps it within 0.3% of a shift up to 0.35 cycles
# a pixel.
_REACH, _KAISER = 6, 5.5


def scatter_points(
    count: int, sky: np.ndarray, frequencies: np.ndarray, seed: int
) -> tuple[Points, np.ndarray]:
    """And their indices. The brightest lies at the middle of the emission, as a core does."""
    random, last = np.random.default_rng([seed, _STREAM]), sky.shape[1] - 1 - _REACH
    places = random.uniform(_REACH, last, (count, 2))
    middle = np.clip(np.rint(ndimage.center_of_mass(sky[0])), _REACH + 1, last - 1)
    places[:1] = middle + random.choice([-1, 1], 2) * random.uniform(0.2, 0.5, 2)
    indices = random.normal(_INDEX, _INDEX_SCATTER, count)
    spectra = (frequencies / frequencies[0]) ** indices[:, None]
    fluxes = np.geomspace(_BRIGHTEST, _FAINTEST, count)[:, None] * spectra
    return Points(places[:, 1], places[:, 0], fluxes), indices


def point_visibilities(
    points: Points, band: int, uvw: np.ndarray, size: int, cell: float
) -> np.ndarray:
    """The direct Fourier sum, for ``uvw`` in wavelengths and ``cell`` in radians."""
    values = np.zeros(len(uvw), complex)
    for x, y, flux in zip(points.x, points.y, points.flux[:, band], strict=True):
        east, north = (size // 2 - x) * cell, (y - size // 2) * cell
        direction = np.array([east, north, np.sqrt(1 - east**2 - north**2) - 1])
        values += flux * np.exp(2j * np.pi * (uvw @ direction))
    return values


def with_points(sky: np.ndarray, points: Points) -> np.ndarray:
    """Each is drawn as a windowed sinc, which keeps its flux and, through a beam, its place."""
    cube = sky.copy() if len(points.x) else sky
    for x, y, flux in zip(*points, strict=True):
        (rows, along_y), (columns, along_x) = _kernel(y), _kernel(x)
        cube[:, rows, columns] += flux[:, None, None] * np.outer(along_y, along_x)
    return cube


def _kernel(centre: float) -> tuple[slice, np.ndarray]:
    pixels = slice(int(centre) + 1 - _REACH, int(centre) + 1 + _REACH)
    offsets = np.arange(pixels.start, pixels.stop) - centre
    values = np.sinc(offsets) * np.i0(_KAISER * np.sqrt(1 - (offsets / _REACH) ** 2))
    return pixels, values / values.sum()
