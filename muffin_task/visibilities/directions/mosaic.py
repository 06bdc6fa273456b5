"""How pointings add up to one image with the same noise everywhere.

With A the beam of a pointing, W its weight and d its dirty image, the gain of the mosaic is
G = √(Σ W A² / W₀), where W₀ makes its peak 1. The image Σ W A d / (W₀ G) shows the sky times G,
and so does the model, of which a pointing sees A / G. A lone pointing has G = A.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from muffin_task.visibilities.directions.pointings import Pointings

_STEP = 1e-3  # in ln ν, for a derivative
_BLANK = 1e-3  # of the peak gain; beyond, no pointing sees enough to speak of an image


class View(NamedTuple):
    """A / G within a pointing's box, and its derivative by ln ν."""

    factor: np.ndarray
    slope: np.ndarray


class Mosaic:
    """Of this rank's bands."""

    def __init__(
        self, pointings: Pointings, frequencies: np.ndarray, weights: np.ndarray, dtype: np.dtype
    ) -> None:
        """``weights`` are ``(band, pointing)``."""
        self._pointings, self._frequencies = pointings, frequencies
        self._weights = np.where(weights.any(axis=1, keepdims=True), weights, 1.0)
        self.is_lone = len(pointings.all) == 1
        self.totals = weights.sum(axis=1)  # W₀
        self.gains: np.ndarray | None = None
        if not pointings.has_beams:
            return
        self.gains = np.empty((len(weights), *pointings.shape), dtype)
        self._gain_indices = np.zeros_like(self.gains[: 0 if self.is_lone else None])  # of ν
        for band, frequency in enumerate(frequencies):
            power = self._power(band, frequency)
            peak = self._weights[band, 0] if self.is_lone else power.max() or 1
            self.gains[band], self.totals[band] = np.sqrt(power / peak), peak * weights[band].any()
            if not self.is_lone:
                higher = self._power(band, frequency * (1 + _STEP))
                change = higher * peak / (higher.max() or 1) - power
                np.divide(change, 2 * _STEP * power, out=self._gain_indices[band], where=power > 0)

    def views(self, band: int, indices: Sequence[int]) -> Iterator[View | None]:
        """Of those pointings; None for a lone one, which sees the model as it is."""
        if self.is_lone:
            yield from [None] * len(indices)
            return
        assert self.gains is not None
        frequency = self._frequencies[band]
        for pointing in (self._pointings.all[index] for index in indices):
            gain = self.gains[band][pointing.box]
            inverse = np.divide(1, gain, out=np.zeros_like(gain), where=gain > _BLANK)
            now, then = (self._pointings.gain(pointing, frequency * n) for n in (1, 1 + _STEP))
            slope = (then - now) / _STEP - now * self._gain_indices[band][pointing.box]
            yield View((now * inverse).astype(gain.dtype), (slope * inverse).astype(gain.dtype))

    def blank(self, cube: np.ndarray) -> np.ndarray:
        """NaN where no pointing sees, and below the horizon."""
        if not self.is_lone and self.gains is not None:
            for plane, gain in zip(cube, self.gains, strict=True):
                plane[gain <= _BLANK] = np.nan
        shape, cell = self._pointings.shape, self._pointings.cell
        if np.hypot(*shape) * cell / 2 >= 1:
            north, west = ((np.arange(n) - n // 2) * cell for n in shape)
            cube[:, np.hypot(north[:, None], west) >= 1] = np.nan
        return cube

    def psf_envelope(self, band: int) -> np.ndarray:
        """Far sidelobes are weak, since few pointings see both the source and the place.

        This is the Gaussian, twice the image's size, that falls as they do on average. Any other
        shape could make the PSF indefinite.
        """
        assert self.gains is not None
        gains, frequency = self.gains[band].astype(float), self._frequencies[band]
        curvature = -_roughness(gains)
        for pointing, weight in zip(self._pointings.all, self._weights[band], strict=True):
            curvature += (
                weight / self.totals[band] * _roughness(self._pointings.gain(pointing, frequency))
            )
        values, vectors = np.linalg.eigh(curvature / np.sum(gains**2))
        y, x = np.ogrid[-gains.shape[0] : gains.shape[0], -gains.shape[1] : gains.shape[1]]
        squares = (
            max(value, 0) * (a * y + b * x) ** 2
            for value, (a, b) in zip(values, vectors.T, strict=True)
        )
        return np.exp(-0.5 * sum(squares))

    def _power(self, band: int, frequency: float) -> np.ndarray:
        power = np.zeros(self._pointings.shape)
        for pointing, weight in zip(self._pointings.all, self._weights[band], strict=True):
            power[pointing.box] += weight * self._pointings.gain(pointing, frequency) ** 2
        return power


def _roughness(image: np.ndarray) -> np.ndarray:
    """The curvature of its autocorrelation at no lag."""
    slopes = np.reshape(np.gradient(np.pad(image, 1, "edge")), (2, -1))
    return slopes @ slopes.T
