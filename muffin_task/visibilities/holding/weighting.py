"""The imaging weights of one pointing in one band."""

from functools import cached_property

import numpy as np

from muffin_task.operators.jit import kernel
from muffin_task.options.imaging_kinds import Taper
from muffin_task.visibilities.fourier.gridding import ONE_CHANNEL


class Weighting:
    """First `count` all samples; then `apply` gives their imaging weights.

    Baselines and channels are given as to a `Gridder`.
    """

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
        self._size = 0 if scheme == "natural" else shape[0] * (shape[1] // 2 + 1)
        self._density = np.zeros(self._size)
        self.natural_sum = 0.0

    def count(
        self, uvw: np.ndarray, weights: np.ndarray, per_metre: np.ndarray = ONE_CHANNEL
    ) -> None:
        self.natural_sum += float(weights.sum(dtype=float))
        if self._size:
            cells = self._cells(uvw, per_metre)
            self._density += np.bincount(cells.ravel(), weights.ravel(), self._size)

    def apply(
        self, uvw: np.ndarray, weights: np.ndarray, per_metre: np.ndarray = ONE_CHANNEL
    ) -> np.ndarray:
        """As a new array."""
        imaging = weights.reshape(len(uvw), -1).copy()
        if self._size:
            imaging /= self._crowding(uvw, per_metre, weights.dtype)
        if taper := self._taper:
            along = (uvw[:, 1] + 1j * uvw[:, 0]) * np.exp(-1j * taper.angle)
            squares = (along.real * taper.major) ** 2 + (along.imag * taper.minor) ** 2
            imaging *= np.exp(np.outer(-(np.pi**2) / (4 * np.log(2)) * squares, per_metre**2))
        return imaging.reshape(weights.shape)

    def _crowding(self, uvw: np.ndarray, per_metre: np.ndarray, dtype: np.dtype) -> np.ndarray:
        occupied, densities, mean = self._occupied
        table = np.ones(self._size, dtype)  # where no sample has a weight, any number will do
        table[occupied] = densities if self._scheme == "uniform" else densities / mean
        density = table.take(self._cells(uvw, per_metre))
        if self._scheme == "uniform":
            return density
        if self._scheme == "briggsbwtaper":
            # Over the whole band a sample would be spread along so many cells, as in continuum.
            lengths = np.hypot(*(uvw[:, :2] * self._shape[::-1] * self._cell).T)
            cells = np.outer(self._bandwidth * lengths, per_metre)
            short = np.minimum(cells, 1)
            density /= np.where(cells < 1, (4 - short) / (4 - 2 * short), cells + 0.5)
        density *= (5 * 10.0**-self._robust) ** 2
        density += 1
        return density

    @cached_property
    def _occupied(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Those cells, their densities and the mean. A line cube's grids would be mostly empty."""
        occupied = np.flatnonzero(self._density).astype(np.int32)
        densities = self._density[occupied]
        del self._density
        return occupied, densities, float(np.sum(densities**2) / densities.sum())

    def _cells(self, uvw: np.ndarray, per_metre: np.ndarray) -> np.ndarray:
        cells = np.empty((len(uvw), len(per_metre)), np.intp)
        _find_cells(np.ascontiguousarray(uvw), per_metre * self._cell, *self._shape, cells)
        return cells


@kernel
def _find_cells(
    uvw: np.ndarray, turns: np.ndarray, height: int, width: int, cells: np.ndarray
) -> None:
    """In the half plane with u ≥ 0, since a sample stands for its mirror image too."""
    for row in range(len(uvw)):
        across = uvw[row, 0] * width
        along = uvw[row, 1] * height
        for channel in range(len(turns)):
            u = int(np.rint(across * turns[channel]))
            v = int(np.rint(along * turns[channel]))
            if u < 0 or (u == 0 and v < 0):
                v = -v
            if v < 0:
                v += height
            if not 0 <= v < height:
                v %= height
            cells[row, channel] = v * (width // 2 + 1) + min(abs(u), width // 2)
