"""The imaging weights of one pointing in one band."""

from functools import cached_property

import numpy as np

from muffin_task.options.imaging_kinds import Taper


class Weighting:
    """First `count` all samples; then `apply` gives their imaging weights."""

    def __init__(
        self,
        scheme: str,
        robust: float,
        shape: tuple[int, int],
        cell: float,
        taper: Taper | None = None,
        bandwidth: float = 0.0,
    ) -> None:
        """``bandwidth`` is that of the whole cube, as a part of its frequency."""
        self._scheme, self._robust, self._shape, self._cell = scheme, robust, shape, cell
        self._taper, self._bandwidth = taper, bandwidth
        self._density = np.zeros(0 if scheme == "natural" else shape[0] * (shape[1] // 2 + 1))
        self.natural_sum = 0.0

    def count(self, uvw: np.ndarray, weights: np.ndarray) -> None:
        self.natural_sum += float(weights.sum())
        if self._scheme != "natural":
            self._density += np.bincount(self._cells(uvw), weights, len(self._density))

    def apply(self, uvw: np.ndarray, weights: np.ndarray) -> np.ndarray:
        weights = weights / self._crowding(uvw)
        if taper := self._taper:
            along = (uvw[:, 1] + 1j * uvw[:, 0]) * np.exp(-1j * taper.angle)
            squares = (along.real * taper.major) ** 2 + (along.imag * taper.minor) ** 2
            weights *= np.exp(-(np.pi**2) / (4 * np.log(2)) * squares)
        return weights

    def _crowding(self, uvw: np.ndarray) -> np.ndarray | float:
        if self._scheme == "natural":
            return 1.0
        density = self._density[self._cells(uvw)]
        if self._scheme == "uniform":
            return density
        if self._scheme == "briggsbwtaper":
            # Over the whole band a sample would be spread along so many cells, as in continuum.
            cells = self._bandwidth * np.hypot(*(uvw[:, :2] * self._shape[::-1] * self._cell).T)
            short = np.minimum(cells, 1)
            density = density / np.where(cells < 1, (4 - short) / (4 - 2 * short), cells + 0.5)
        return 1 + density * (5 * 10.0**-self._robust) ** 2 / self._mean_density

    @cached_property
    def _mean_density(self) -> float:
        return float(np.sum(self._density**2) / self._density.sum())

    def _cells(self, uvw: np.ndarray) -> np.ndarray:
        """In the half plane with u ≥ 0, since a sample stands for its mirror image too."""
        height, width = self._shape
        u = np.rint(uvw[:, 0] * (self._cell * width)).astype(int)
        v = np.rint(uvw[:, 1] * (self._cell * height)).astype(int)
        v = np.where((u < 0) | ((u == 0) & (v < 0)), -v, v)
        return v % height * (width // 2 + 1) + np.minimum(np.abs(u), width // 2)
