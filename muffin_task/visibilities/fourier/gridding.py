"""Gridding, with the conventions of Measurement Sets and FITS images.

`UvGrid` does it in single precision. ducc0 serves for double precision, and for a w term that is
too large to expand.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import ducc0
import numpy as np
from scipy.constants import speed_of_light

from muffin_task.visibilities.fourier.uv_grid import Depths, UvGrid
from muffin_task.visibilities.fourier.w_terms import LARGEST_ANGLE, Term, terms_for
from muffin_task.visibilities.fourier.window import window_for

ARCSEC = np.pi / 180 / 3600
ONE_CHANNEL = np.ones(1)  # for baselines that are in wavelengths already

_DUCC = ducc0.wgridder if hasattr(ducc0.wgridder, "vis2dirty") else ducc0.wgridder.experimental
_LEAST_SIDE = 32
_ACCURACY = {4: 1e-5, 8: 1e-8}  # by the bytes of a real number
_ROUGHEST = 1e-2  # of ducc0's kernels
_ALIASING = 10  # times the best accuracy; a rougher kernel lets sources beyond the image in


class _Expansion(NamedTuple):
    grid: UvGrid
    terms: list[Term]
    depths: Depths


@dataclass(frozen=True)
class Gridder:
    """Between an image, whose phase centre is at pixel n // 2, and values ``(row, channel)``.

    Baselines are ``(row, 3)``, and ``per_metre`` turns them into wavelengths for each channel, in
    ascending order. Without it, values have no axis of channels.

    With an ``origin``, it works on that part of a larger image, of the shape ``whole``. A
    ``slack`` allows that many times the error of `accuracy`.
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

    @property
    def accuracy(self) -> float:
        return _ACCURACY[self.dtype.itemsize]

    def directions(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """l, m and n − 1 of places in the whole image."""
        height, width = self.whole or self.shape
        east, north = self.cell * (width // 2 - x), self.cell * (y - height // 2)
        squares = np.minimum(east**2 + north**2, 1)
        return east, north, -squares / (1 + np.sqrt(1 - squares))

    def image(
        self,
        uvw: np.ndarray,
        values: np.ndarray,
        slack: float = 1,
        per_metre: np.ndarray = ONE_CHANNEL,
    ) -> np.ndarray:
        """The sum of the values' fringes."""
        values = np.ascontiguousarray(values, self._complex).reshape(len(uvw), len(per_metre))
        error = slack * self.accuracy
        if expansion := self._expansion(uvw, per_metre, error):
            grid, terms, depths = expansion
            shifts = self._shifts(-uvw, per_metre, depths.middle)
            return grid.image(values if shifts is None else values * shifts, terms, depths)
        (height, width), inside = self._canvas()
        arguments = self._arguments(uvw, per_metre, error)
        arguments["epsilon"] = min(error, _ALIASING * self.accuracy)
        return _DUCC.vis2dirty(vis=values, npix_x=height, npix_y=width, **arguments)[inside]

    def predict(
        self,
        uvw: np.ndarray,
        image: np.ndarray,
        slack: float = 1,
        per_metre: np.ndarray = ONE_CHANNEL,
    ) -> np.ndarray:
        error = slack * self.accuracy
        if expansion := self._expansion(uvw, per_metre, error):
            grid, terms, depths = expansion
            pixels = np.ascontiguousarray(image, self.dtype).reshape(self.shape)
            values = grid.predict(pixels, terms, depths)
            if (shifts := self._shifts(uvw, per_metre, depths.middle)) is not None:
                values *= shifts
        else:
            sides, inside = self._canvas()
            canvas = np.zeros(sides, self.dtype)
            canvas[inside] = image
            values = _DUCC.dirty2vis(dirty=canvas, **self._arguments(uvw, per_metre, error))
        return values[:, 0] if per_metre is ONE_CHANNEL else values

    @property
    def _complex(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)

    def _canvas(self) -> tuple[list[int], tuple[slice, ...]]:
        """ducc0 takes only even sizes, and no small ones."""
        sides = [max(_LEAST_SIDE, n + n % 2) for n in self.shape]
        starts = [side // 2 - n // 2 for side, n in zip(sides, self.shape, strict=True)]
        return sides, tuple(slice(s, s + n) for s, n in zip(starts, self.shape, strict=True))

    @property
    def _centre(self) -> np.ndarray:
        """y and x of its own middle pixel from the phase centre, in radians."""
        middle = np.add(self.origin, np.floor_divide(self.shape, 2))
        return self.cell * (middle - np.floor_divide(self.whole or self.shape, 2))

    def _depths(self, uvw: np.ndarray, per_metre: np.ndarray, error: float) -> Depths:
        """With no depth at all if the w term is within the error."""
        east, _, _ = self.directions(np.zeros(1), np.arange(self.box[1].start, self.box[1].stop))
        _, north, _ = self.directions(np.arange(self.box[0].start, self.box[0].stop), np.zeros(1))
        along_y, along_x = north**2, east**2
        high, low = (
            float(np.sqrt(1 - min(end(along_y) + end(along_x), 1))) - 1 for end in (np.min, np.max)
        )
        if -low * _widest_angle(uvw[:, 2], per_metre) <= error:
            high = low = 0.0
        return Depths(along_y, along_x, (high + low) / 2, (high - low) / 2)

    def _expansion(self, uvw: np.ndarray, per_metre: np.ndarray, error: float) -> _Expansion | None:
        """None where ducc0 serves. The kernels check no bounds, so their input is checked here."""
        if not np.isfinite(uvw).all():
            raise ValueError("a baseline to be gridded is not finite")
        if not np.all(np.diff(per_metre, prepend=0) >= 0):
            raise ValueError("the channels to be gridded must have ascending frequencies")
        if self.dtype != np.float32:
            return None
        depths = self._depths(uvw, per_metre, error)
        largest = depths.half * _widest_angle(uvw[:, 2], per_metre)
        if largest > LARGEST_ANGLE:
            return None
        rows = np.empty((len(uvw), 3))
        rows[:, 0] = self.cell * uvw[:, 1]
        rows[:, 1] = -self.cell * uvw[:, 0]
        rows[:, 2] = 2 * np.pi * depths.half * uvw[:, 2]
        grid = UvGrid(self.shape, window_for(error), rows, np.array(per_metre, float))
        return _Expansion(grid, terms_for(largest, error), depths)

    def _shifts(self, uvw: np.ndarray, per_metre: np.ndarray, depth: float) -> np.ndarray | None:
        """The fringe of its middle pixel at that depth; None if that is the phase centre."""
        north, west = self._centre
        if not (north or west or depth):
            return None
        turns = np.outer(north * uvw[:, 1] - west * uvw[:, 0] + depth * uvw[:, 2], per_metre)
        turns -= np.rint(turns)
        phases = turns.astype(self.dtype)
        phases *= 2 * np.pi
        shifts = np.empty(phases.shape, self._complex)
        shifts.real = np.cos(phases)
        shifts.imag = np.sin(phases)
        return shifts

    def _arguments(self, uvw: np.ndarray, per_metre: np.ndarray, error: float) -> dict[str, Any]:
        """For ducc0. The first axis of its images goes with its u; its flips differ by version."""
        y, x = self._centre
        return {
            "uvw": np.column_stack([-uvw[:, 1], uvw[:, 0], uvw[:, 2]]),
            "center_x": y,
            "center_y": x,
            "freq": speed_of_light * per_metre,
            "pixsize_x": self.cell,
            "pixsize_y": self.cell,
            "epsilon": min(error, _ROUGHEST),
            "do_wgridding": self._depths(uvw, per_metre, error).middle != 0,
            "divide_by_n": False,
            "nthreads": self.threads,
        }


def _widest_angle(w: np.ndarray, per_metre: np.ndarray) -> float:
    """By which the w term turns a sample over a depth of 1."""
    return 2 * np.pi * float(np.abs(w).max() * per_metre[-1])
