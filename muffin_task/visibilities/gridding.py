"""ducc0's w-gridder, with the conventions of Measurement Sets and FITS images."""

from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np
from scipy.constants import speed_of_light

ARCSEC = np.pi / 180 / 3600

_GRIDDER = ducc0.wgridder if hasattr(ducc0.wgridder, "vis2dirty") else ducc0.wgridder.experimental
_LEAST_SIDE = 32
_ACCURACY = {4: 1e-5, 8: 1e-8}  # by the bytes of a real number


@dataclass(frozen=True)
class Gridder:
    """Baselines are ``(sample, 3)`` in wavelengths, and the phase centre is at pixel n // 2.

    With an ``origin``, it works on that part of a larger image, of the shape ``whole``.
    """

    shape: tuple[int, int]
    cell: float  # radians
    dtype: np.dtype
    threads: int = 1
    origin: tuple[int, int] = (0, 0)
    whole: tuple[int, int] | None = None

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(slice(at, at + n) for at, n in zip(self.origin, self.shape, strict=True))

    def image(self, uvw: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum of the values' fringes."""
        (height, width), inside = self._canvas()
        samples = values.astype(np.result_type(self.dtype, np.complex64))[:, None]
        image = _GRIDDER.vis2dirty(vis=samples, npix_x=width, npix_y=height, **self._arguments(uvw))
        return image.T[inside]

    def predict(self, uvw: np.ndarray, image: np.ndarray) -> np.ndarray:
        (height, width), inside = self._canvas()
        canvas = np.zeros((width, height), self.dtype)
        canvas.T[inside] = image
        return _GRIDDER.dirty2vis(dirty=canvas, **self._arguments(uvw))[:, 0]

    def _canvas(self) -> tuple[list[int], tuple[slice, ...]]:
        """The gridder takes only even sizes, and no small ones."""
        sides = [max(_LEAST_SIDE, n + n % 2) for n in self.shape]
        starts = [side // 2 - n // 2 for side, n in zip(sides, self.shape, strict=True)]
        return sides, tuple(slice(s, s + n) for s, n in zip(starts, self.shape, strict=True))

    def _arguments(self, uvw: np.ndarray) -> dict[str, Any]:
        accuracy = _ACCURACY[self.dtype.itemsize]
        middle = np.add(self.origin, np.floor_divide(self.shape, 2))
        y, x = self.cell * (middle - np.floor_divide(self.whole or self.shape, 2))
        # The largest phase that the w term reaches decides whether it matters.
        radius = np.hypot(*self.shape) / 2 * self.cell + np.hypot(y, x)
        phase = np.pi * np.abs(uvw[:, 2]).max() * radius**2
        return {
            # Versions of ducc0 differ in what their own flip of v does to the centre.
            "uvw": uvw * [1.0, -1.0, 1.0],
            "center_x": x,
            "center_y": y,
            "freq": np.array([speed_of_light]),
            "pixsize_x": self.cell,
            "pixsize_y": self.cell,
            "epsilon": accuracy,
            "do_wgridding": bool(phase > accuracy),
            "divide_by_n": False,
            "nthreads": self.threads,
        }
