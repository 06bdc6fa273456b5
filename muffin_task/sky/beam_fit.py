"""The Gaussian that fits the main lobe of a PSF."""

import numpy as np
from scipy import ndimage, optimize

from muffin_task.errors import InputError
from muffin_task.sky.beam import FWHM_PER_SIGMA, Beam

# Below half power, the shoulders of a naturally weighted PSF would widen the fit.
_LOBE_LEVEL = 0.5
_NARROWEST_FWHM_PIXELS = 0.5
_FIRST_WINDOW_RADIUS = 16
_WITH_DIAGONALS = np.ones((3, 3), bool)


def fit_beams(psf: np.ndarray, pixel_matrix: np.ndarray | None = None) -> list[Beam | None]:
    """Fit each band of a ``(band, y, x)`` PSF; a flagged band (zero or NaN) gives None."""
    if np.ndim(psf) != 3:
        raise InputError(f"the PSF must have the axes (band, y, x), not the shape {np.shape(psf)}")
    return [_fit_band(plane, pixel_matrix) for plane in psf]


def find_peak(plane: np.ndarray) -> tuple[float, int, int]:
    """The largest finite value, and its row and column."""
    finite = (
        plane
        if np.isfinite([plane.min(), plane.max()]).all()
        else np.where(np.isfinite(plane), plane, 0)
    )
    row, column = np.unravel_index(np.argmax(finite), finite.shape)
    return float(finite[row, column]), int(row), int(column)


def _fit_band(plane: np.ndarray, pixel_matrix: np.ndarray | None) -> Beam | None:
    peak, row, column = find_peak(plane)
    if peak <= 0:
        return None
    offsets, values = _main_lobe(plane, peak, row, column)
    precisions, axes = np.linalg.eigh(_fit_precision(offsets, values))
    # A PSF of one pixel has no lower limit to its width, and a fringe no upper one.
    widths = np.array([max(plane.shape), _NARROWEST_FWHM_PIXELS])
    precisions = np.clip(precisions, *(FWHM_PER_SIGMA / widths) ** 2)
    return Beam.from_covariance(axes / precisions @ axes.T, pixel_matrix)


def _main_lobe(
    plane: np.ndarray, peak: float, row: int, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (x, y) offsets from the peak, and relative values, of the pixels of the main lobe."""
    radius = _FIRST_WINDOW_RADIUS
    while True:
        top, left = max(row - radius, 0), max(column - radius, 0)
        window = plane[top : row + radius + 1, left : column + radius + 1].astype(float) / peak
        known = np.isfinite(window)
        centre = row - top, column - left
        labels, _ = ndimage.label(known & (window >= _LOBE_LEVEL), _WITH_DIAGONALS)
        lobe = labels == labels[centre]
        if np.abs(np.argwhere(lobe) - centre).max() < radius:
            break
        radius *= 4
    # The pixels around the lobe pin down a beam that is only a pixel or two wide.
    chosen = ndimage.binary_dilation(lobe, _WITH_DIAGONALS) & known
    offsets = (np.argwhere(chosen) - centre)[:, ::-1]
    return offsets.astype(float), window[chosen]


def _fit_precision(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrix P for which exp(−rᵀPr/2) fits the values best."""

    def triangle(parameters: np.ndarray) -> np.ndarray:
        return np.array([[parameters[0], 0], [parameters[1], parameters[2]]])

    def misfit(parameters: np.ndarray) -> np.ndarray:
        whitened = offsets @ triangle(parameters)
        return np.exp(-0.5 * (whitened**2).sum(axis=1)) - values

    # A uniform ellipse out to half power has ln(2)/2 of the Gaussian's covariance.
    inside = offsets[values >= _LOBE_LEVEL]
    moments = inside.T @ inside / len(inside) + np.eye(2) / 12
    start = np.linalg.cholesky(np.linalg.inv(moments) * np.log(2) / 2)
    factor = triangle(optimize.least_squares(misfit, start[np.tril_indices(2)], gtol=1e-14).x)
    return factor @ factor.T
