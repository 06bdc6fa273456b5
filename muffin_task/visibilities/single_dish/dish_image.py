"""From a dish's map to its dirty image on the cube's pixels.

With B the dish's beam, that is Bᵀd, and its PSF BᵀB. The cube shows only the sky within its edges,
and that times the primary beam. So the map is first made into what the dish would see of that.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.formats.regridding import pixels_in
from muffin_task.sky import convolve_with_beam
from muffin_task.sky.beam import FWHM_PER_SIGMA, area_of
from muffin_task.visibilities.single_dish.dish_file import DishFile

_STEPS_IN_BEAM = 6  # of the grid on which the map is handled
_MARGIN = 2.0  # beams around the image
_ITERATIONS = 60
_HIGH_PASS = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
_LEAST_NEGATIVE = 0.2  # of the map; less may all be one trough


class DishImage(NamedTuple):
    """Of one band, with a PSF that peaks at 1."""

    dirty: np.ndarray
    covariance: np.ndarray  # of the PSF, in x and y
    noise: float


class Regridder:
    def __init__(self, file: DishFile) -> None:
        self._file = file
        self._shape = file.like.shape[1:]
        covariance = file.covariance(int(file.is_covered.argmax()))
        minor, major = FWHM_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(covariance))
        self._step = max(int(minor / _STEPS_IN_BEAM), 1)
        self._rim = int(np.ceil(_MARGIN * major / self._step))
        self._counts = [-(-n // self._step) for n in self._shape]
        centres = (
            self._step * (np.arange(-self._rim, n + self._rim) + 0.5) - 0.5 for n in self._counts
        )
        self._places = pixels_in(file.cube, file.like, *np.meshgrid(*centres, indexing="ij"))
        matrices = file.cube.pixel_matrix, file.like.pixel_matrix
        theirs, ours = (abs(np.linalg.det(np.asarray(matrix))) for matrix in matrices)
        self._sample = max(theirs / ours, self._step**2)  # the area of one value of the map

    def image(self, stokes: str, band: int, gain: np.ndarray | None) -> DishImage | None:
        """None if the map has nothing for that band."""
        if not self._file.is_covered[band] or stokes not in self._file.cube.stokes:
            return None
        native = self._file.read(stokes, band)
        seen, is_known = self._resampled(native)
        if not is_known.any():
            return None
        covariance = self._file.covariance(band)
        beam = covariance / self._step**2
        area = area_of(beam)

        def smooth(image: np.ndarray) -> np.ndarray:
            return convolve_with_beam(image, beam) / area

        sky = np.zeros_like(seen)
        ahead = sky
        for number in range(_ITERATIONS):
            # Nesterov's steps towards a positive sky. What it leaves of the map is kept too.
            new = np.maximum(ahead + smooth((seen - smooth(ahead)) * is_known), 0)
            ahead = new + number / (number + 3) * (new - sky)
            sky = new
        window = self._binned(np.ones(self._shape) if gain is None else np.nan_to_num(gain))
        apparent = smooth(window * sky) + smooth(window) * (seen - smooth(sky)) * is_known
        white = _white_noise(native) * np.sqrt(2 * self._sample / (area * self._step**2))
        broad = 2 * smooth(seen)[is_known]
        is_negative = broad < 0
        measured = robust_rms(broad[is_negative]) if is_negative.mean() > _LEAST_NEGATIVE else 0.0
        return DishImage(self._enlarged(2 * smooth(apparent)), 2 * covariance, max(white, measured))

    def _resampled(self, native: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Zero where the map has nothing."""
        is_blank = ~np.isfinite(native)
        nearest = ndimage.distance_transform_edt(is_blank, None, False, True)
        places = np.nan_to_num(self._places, nan=-9)
        cover = ndimage.map_coordinates(1.0 * ~is_blank, places, order=1, mode="grid-constant")
        values = ndimage.map_coordinates(
            np.nan_to_num(native[tuple(nearest)]), places, mode="nearest"
        )
        return np.where(cover > 0.5, values, 0), cover > 0.5

    def _binned(self, image: np.ndarray) -> np.ndarray:
        step = self._step
        rows, columns = self._counts
        padded = np.zeros((rows * step, columns * step))
        padded[: image.shape[0], : image.shape[1]] = image
        return np.pad(padded.reshape(rows, step, columns, step).mean(axis=(1, 3)), self._rim)

    def _enlarged(self, image: np.ndarray) -> np.ndarray:
        from scipy.interpolate import RectBivariateSpline  # slow to import

        places = [(np.arange(n) + 0.5) / self._step - 0.5 + self._rim for n in self._shape]
        spline = RectBivariateSpline(*map(np.arange, image.shape), image)
        return spline(*places)


def _white_noise(native: np.ndarray) -> float:
    """From what is finer than the beam. The noise of a smoothed map has none of that."""
    for axis in (0, 1):
        native = ndimage.convolve1d(native, _HIGH_PASS, axis, mode="constant", cval=np.nan)
    known = native[np.isfinite(native)]
    return robust_rms(known) if known.size else 0.0
