"""The one cube type behind which every file format hides."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from muffin_task.errors import InputError
from muffin_task.formats.coordinates import Coordinates

# fill(out, stokes_index, bands) copies those bands of one Stokes plane into `out`.
Filler = Callable[[np.ndarray, int, range], None]
_CHUNK_VOXELS = 1 << 22


@dataclass(frozen=True, eq=False)
class Cube:
    """An image cube whose pixels are read on demand. It keeps no file open.

    Attributes
    ----------
    name
        The path or pattern as the user gave it, for messages.
    paths
        The files or folders that hold it.
    shape
        ``(band, y, x)``, where x is the longitude axis.
    unit
        The brightness unit as the file spells it; blank when it names none.
    """

    name: str
    paths: tuple[Path, ...]
    shape: tuple[int, int, int]
    unit: str
    coordinates: Coordinates = field(repr=False)
    fill: Filler = field(repr=False)

    @property
    def stokes(self) -> tuple[str, ...]:
        """The names of the polarisation planes, such as ``("I",)`` or ``("XX", "YY")``."""
        return self.coordinates.stokes

    @property
    def frequencies(self) -> np.ndarray | None:
        """Hz per band, in the file's order; None when the file does not tell."""
        return self.coordinates.spectral.frequencies

    @property
    def rest_frequency(self) -> float | None:
        """In Hz, if the file states one."""
        return self.coordinates.spectral.stated_rest_frequency

    @property
    def pixel_matrix(self) -> np.ndarray | None:
        """The 2×2 matrix from (x, y) pixel steps to (east, north) arcsec; None without a WCS."""
        sky = self.coordinates.sky
        return None if sky is None else sky.pixel_scale_matrix * 3600

    def planes(self) -> Iterator[np.ndarray]:
        """Each band's image in the first polarisation, read a few at a time."""
        step = max(1, _CHUNK_VOXELS // (self.shape[1] * self.shape[2]))
        for first in range(0, self.shape[0], step):
            yield from self.read(0, np.float32, slice(first, first + step))

    def check_pixels(self, pixels: Iterable[tuple[int, int]]) -> None:
        _, height, width = self.shape
        for x, y in pixels:
            if not (0 <= x < width and 0 <= y < height):
                raise InputError(f"pixel {x},{y} lies outside the {width}×{height} of {self.name}")

    def read(
        self, stokes_index: int = 0, dtype: DTypeLike = np.float32, bands: slice = slice(None)
    ) -> np.ndarray:
        """Return a new C-contiguous ``(band, y, x)`` array, with NaN at masked pixels."""
        if not 0 <= stokes_index < len(self.stokes):
            raise InputError(
                f"{self.name} has no Stokes plane {stokes_index}: it holds {', '.join(self.stokes)}"
            )
        if np.dtype(dtype).kind != "f":
            raise InputError(f"{self.name} can be read as floats only, not as {np.dtype(dtype)}")
        chosen = range(self.shape[0])[bands]
        shape = (len(chosen), *self.shape[1:])
        try:
            out = np.empty(shape, np.dtype(dtype).newbyteorder("="))
        except MemoryError:
            raise InputError(f"{self.name} does not fit in memory: its shape is {shape}") from None
        if chosen:
            self.fill(out, stokes_index, chosen)
        return out
