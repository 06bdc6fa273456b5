"""The array's cubes with the dish's added, each by its inverse variance: their joint likelihood."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from muffin_task.deconvolution.norms import finite_part
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import Result
from muffin_task.runtime.cold import cold_zeros
from muffin_task.sky import convolve_with_beam
from muffin_task.sky.beam_fit import find_peak
from muffin_task.sky.restoring import gaussian
from muffin_task.visibilities.single_dish.dish_file import DishFile
from muffin_task.visibilities.single_dish.dish_image import DishImage, Regridder

logger = logging.getLogger(__name__)

# Of the dish's PSF beside the array's. With more the pedestal would widen the restoring beam.
_MOST_WEIGHT = 0.02
_COMPARED = 8  # bands, the brightest
_LOOSE = 0.2  # a ratio with a larger error says nothing
_MISMATCH = 0.1  # the usual error of a flux scale


class Joint:
    """Of one polarisation, in this rank's bands. All ranks must call its methods together."""

    def __init__(
        self,
        file: DishFile,
        stokes: str,
        task: Task,
        psf: np.ndarray,
        noise: np.ndarray,
        factor: float,
    ) -> None:
        """``noise`` is that of the array's cube, whose PSF is given."""
        self._share = share = task.share
        self._name = file.cube.name
        self._peaks = [find_peak(plane) for plane in psf]
        regridder = Regridder(file)
        self._images: dict[int, DishImage] = {}
        for index, band in enumerate(share.own):
            gain = None if task.gains is None else task.gains[index]
            image = regridder.image(stokes, band, gain)
            if image is not None and self._peaks[index][0] > 0 and noise[index] > 0:
                self._images[index] = image._replace(dirty=image.dirty.astype(psf.dtype))
        levels = share.gather([image.noise for image in self._images.values()])
        # One map has few beams, so the bands pool their estimates.
        self._dish_noise = float(np.median(levels)) if len(levels) else np.nan
        self._noise = noise / [peak or 1 for peak, *_ in self._peaks]
        with np.errstate(divide="ignore"):
            natural = np.minimum((self._noise / self._dish_noise) ** 2, _MOST_WEIGHT)
        # Two digits keep the cubes the same where the noise is estimated anew.
        self._weights = {n: float(f"{factor * natural[n]:.2g}") for n in self._images}

    def cycle(self, cycle: Cycle) -> Cycle:
        """A probe of gridded noise would lack the dish's."""
        residual = self.residual(cycle.residual, cycle.model)
        return replace(cycle, residual=residual, psf=self.psf(cycle.psf), probe=None)

    def residual(self, left: np.ndarray, model: np.ndarray | None) -> np.ndarray:
        """``left`` is what the model leaves of the array's data."""
        joint = cold_zeros(left.shape, left.dtype)
        for band, plane in enumerate(left):
            joint[band] = plane
            if weight := self._weights.get(band):
                extra = weight * self._peaks[band][0] * self._dish_residual(band, model)
                joint[band] = (plane + extra * (plane != 0)) / (1 + weight)
        return joint

    def psf(self, psf: np.ndarray) -> np.ndarray:
        joint = cold_zeros(psf.shape, psf.dtype)
        for band, plane in enumerate(psf):
            joint[band] = plane
            if weight := self._weights.get(band):
                extra = weight * self._peaks[band][0] * self._dish_psf(band, plane.shape)
                joint[band] = (plane + extra) / (1 + weight)
        return joint

    def with_report(self, result: Result, psf: np.ndarray) -> Result:
        """``psf`` is the joint one."""
        weights = self._share.gather(list(self._weights.values()))
        if not len(weights):
            logger.warning("%s has no data for this polarisation and these bands", self._name)
            return result
        ratio, error = self._flux_ratio(result, psf)
        report: dict[str, Any] = {
            "file": self._name,
            "noise": self._dish_noise,
            "weight": float(np.median(weights)),
            "flux_ratio": ratio if error < _LOOSE else None,
            "flux_ratio_error": error if error < _LOOSE else None,
        }
        result = replace(result, single_dish=report)
        if not error < _LOOSE:
            logger.info("the dish and the array overlap too little to compare their flux scales")
            return result
        message = (
            f"the single dish has {ratio:.2f} ± {error:.2f} of the array's flux where both see"
        )
        if abs(ratio - 1) < max(_MISMATCH, 3 * error):
            logger.info("%s", message)
            return result
        message += ". Check the unit and the beam of its map, and both calibrations"
        logger.warning("%s", message)
        return replace(result, warnings=[*result.warnings, message])

    def _dish_residual(self, band: int, model: np.ndarray | None) -> np.ndarray:
        image = self._images[band]
        if model is None or not model[band].any():
            return image.dirty
        return image.dirty - convolve_with_beam(finite_part(model[band]), image.covariance)

    def _dish_psf(self, band: int, shape: Sequence[int]) -> np.ndarray:
        _, row, column = self._peaks[band]
        form = np.linalg.inv(self._images[band].covariance)
        return gaussian(form, np.arange(shape[1]) - column, np.arange(shape[0]) - row)

    def _flux_ratio(self, result: Result, psf: np.ndarray) -> tuple[float, float]:
        """Each side's data through the other's PSF show the same sky, at the scales both see."""
        share = self._share
        fluxes = [np.abs(plane).sum() * (n in self._images) for n, plane in enumerate(result.model)]
        brightest = np.argsort(-share.gather(fluxes), kind="stable")[:_COMPARED]
        bands = [band for band in self._images if share.own[band] in brightest]
        sums = [self._overlap(band, result, psf[band]) for band in bands]
        model, array, dish, variance = share.gather(np.reshape(sums, (-1, 4))).sum(axis=0)
        if not model + array > 0:
            return np.nan, np.inf
        return float((model + dish) / (model + array)), float(abs(variance) ** 0.5 / model)

    def _overlap(self, band: int, result: Result, psf: np.ndarray) -> list[float]:
        """The model's power in the overlap, its products with each residual, and a variance."""
        weight = self._weights[band]
        peak, row, column = self._peaks[band]
        of_dish = self._dish_residual(band, result.model)
        of_array = finite_part((1 + weight) * result.residual[band] / peak - weight * of_dish)
        own = (1 + weight) * finite_part(psf) / peak - weight * self._dish_psf(band, psf.shape)
        height, width = of_dish.shape
        grid = [
            fft.next_fast_len(n + m, True) for n, m in zip(of_dish.shape, psf.shape, strict=True)
        ]
        response = fft.rfft2(own, grid)

        def by_array(image: np.ndarray) -> np.ndarray:
            seen = fft.irfft2(fft.rfft2(image, grid) * response, grid)
            return seen[row : row + height, column : column + width]

        def by_dish(image: np.ndarray) -> np.ndarray:
            return convolve_with_beam(image, self._images[band].covariance)

        both = by_dish(by_array(finite_part(result.model[band]).astype(float)))
        for_array, for_dish = by_dish(both), by_array(both)
        variance = self._noise[band] ** 2 * np.sum(for_array * by_array(for_array))
        variance += self._dish_noise**2 * np.sum(for_dish * by_dish(for_dish))
        return [np.sum(both**2), np.sum(for_array * of_array), np.sum(for_dish * of_dish), variance]
