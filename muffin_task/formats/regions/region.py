"""A region in pixels, whatever format it came from."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS
from regions import PixCoord, PixelRegion

from muffin_task.errors import InputError
from muffin_task.formats.cube import Cube


@dataclass(frozen=True)
class Region:
    line: int
    windows: Sequence[tuple[tuple[slice, slice], np.ndarray]]  # where, and which pixels there
    bands: slice | np.ndarray
    adds: bool
    name: str = ""

    def draw(self, mask: np.ndarray) -> bool:
        """Whether it covers any voxel."""
        planes = np.arange(len(mask))[self.bands]
        for band in planes:
            self.draw_plane(mask[band])
        return len(planes) > 0 and any(inside.any() for _, inside in self.windows)

    def draw_plane(self, plane: np.ndarray) -> None:
        for window, inside in self.windows:
            plane[window][inside] = self.adds


def covered(
    shapes: Sequence[PixelRegion], cube: Cube
) -> list[tuple[tuple[slice, slice], np.ndarray]]:
    """The pixels whose centres lie in each shape. Only its part within the image is looked at."""
    windows = []
    for shape in shapes:
        window, _ = shape.bounding_box.get_overlap_slices(cube.shape[1:])
        if window is not None:
            y, x = np.mgrid[window]
            if x.size:
                windows.append((window, shape.contains(PixCoord(x, y))))
    return windows


def sky_of(cube: Cube) -> WCS:
    if cube.coordinates.sky is None:
        raise InputError("the image has no sky coordinates")
    return cube.coordinates.sky


@contextmanager
def blaming(number: int, line: str, source: str) -> Iterator[None]:
    """Whatever goes wrong within is put down to that line."""
    try:
        with np.errstate(over="raise"):
            yield
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        cause = error if isinstance(error, InputError) else f"{line[:200]!r} is not CRTF or DS9"
        raise InputError(f"cannot use the region in line {number} of {source}: {cause}") from error
