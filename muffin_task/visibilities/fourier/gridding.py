"""ducc0's gridder, with the conventions of Measurement Sets and FITS images.

Its w-gridding costs at least seven flat griddings. So a small w term is expanded instead: with z
the depth of a pixel, from −1 to 1, exp(iaz) = Σ εₖ iᵏ Jₖ(a) Tₖ(z). Each term is one flat gridding,
and the higher ones only of the few samples whose a is large.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np
from scipy.constants import speed_of_light

ARCSEC = np.pi / 180 / 3600

_GRIDDER = ducc0.wgridder if hasattr(ducc0.wgridder, "vis2dirty") else ducc0.wgridder.experimental
_LEAST_SIDE = 32
_ACCURACY = {4: 1e-5, 8: 1e-8}  # by the bytes of a real number
_MOST_TERMS = 7
_BESSEL_TERMS = 5  # which give Jₖ to that accuracy wherever the expansion is used
_ROUGHEST = 1e-2  # kernel
_ALIASING = 10  # times the best accuracy; a rougher kernel lets sources beyond the image in


@dataclass(frozen=True)
class Gridder:
    """Baselines are ``(sample, 3)`` in wavelengths, and the phase centre is at pixel n // 2.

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

    def image(self, uvw: np.ndarray, values: np.ndarray, slack: float = 1) -> np.ndarray:
        """The sum of the values' fringes."""
        (height, width), inside = self._canvas()
        values, total = values.astype(self._complex, copy=False), None
        for chosen, factors, pattern, arguments in self._terms(uvw, slack):
            samples = values if factors is None else values[chosen] * factors.conj()
            arguments["epsilon"] = min(arguments["epsilon"], _ALIASING * self.accuracy)
            image = _GRIDDER.vis2dirty(
                vis=samples[:, None], npix_x=height, npix_y=width, **arguments
            )
            image = image[inside] if pattern is None else image[inside] * pattern
            total = image if total is None else np.add(total, image, out=total)
        assert total is not None
        return total

    def predict(self, uvw: np.ndarray, image: np.ndarray, slack: float = 1) -> np.ndarray:
        sides, inside = self._canvas()
        canvas, total = np.zeros(sides, self.dtype), np.zeros(len(uvw), self._complex)
        for chosen, factors, pattern, arguments in self._terms(uvw, slack):
            canvas[inside] = image if pattern is None else image * pattern
            values = _GRIDDER.dirty2vis(dirty=canvas, **arguments)[:, 0]
            total[chosen] += values if factors is None else values * factors
        return total

    @property
    def _complex(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)

    def _canvas(self) -> tuple[list[int], tuple[slice, ...]]:
        """The gridder takes only even sizes, and no small ones."""
        sides = [max(_LEAST_SIDE, n + n % 2) for n in self.shape]
        starts = [side // 2 - n // 2 for side, n in zip(sides, self.shape, strict=True)]
        return sides, tuple(slice(s, s + n) for s, n in zip(starts, self.shape, strict=True))

    def _terms(
        self, uvw: np.ndarray, slack: float
    ) -> Iterator[tuple[Any, Any, Any, dict[str, Any]]]:
        """For each call of the gridder: its samples, their factors, the pixels', its arguments."""
        error, every = slack * self.accuracy, slice(None)
        # The first axis of its images goes with its u. Its own flips differ between versions.
        turned = np.column_stack([-uvw[:, 1], uvw[:, 0], uvw[:, 2]])
        y, x = (np.arange(side.start, side.stop) for side in self.box)
        rows, columns = (
            np.abs(p - n // 2) for p, n in zip((y, x), self.whole or self.shape, strict=True)
        )
        high, low = (
            float(self.directions(y[end(rows)], x[end(columns)])[2])
            for end in (np.argmin, np.argmax)
        )
        largest = 2 * np.pi * float(np.abs(uvw[:, 2]).max())
        if largest * -low <= error:
            yield every, None, None, self._arguments(turned, error, False)
            return
        middle, half = (high + low) / 2, (high - low) / 2
        if largest * half > _reach(_MOST_TERMS, error):
            yield every, None, None, self._arguments(turned, error, True)
            return
        depth = ((self.directions(y[:, None], x)[2] - middle) / (half or 1)).astype(self.dtype)
        angles, phases = ((2 * np.pi * n * uvw[:, 2]) for n in (half, middle))
        phases = (phases - 2 * np.pi * np.rint(phases / (2 * np.pi))).astype(self.dtype)
        angles, shifts = angles.astype(self.dtype), np.cos(phases) + 1j * np.sin(phases)
        chosen: Any = every
        pattern, before = np.ones_like(depth), depth
        for order in range(_MOST_TERMS):
            if order:
                kept = np.flatnonzero(np.abs(angles) > _reach(order, error))
                if not len(kept):
                    return
                chosen = kept if order == 1 else chosen[kept]
                turned, angles, shifts = turned.take(kept, axis=0), angles[kept], shifts[kept]
            factors = shifts * _bessel(order, angles) * (1j**order * (2 if order else 1))
            arguments = self._arguments(turned, error, False)
            yield chosen, factors.astype(self._complex, copy=False), pattern, arguments
            pattern, before = 2 * depth * pattern - before, pattern

    def _arguments(self, uvw: np.ndarray, error: float, with_w: bool) -> dict[str, Any]:
        middle = np.add(self.origin, np.floor_divide(self.shape, 2))
        y, x = self.cell * (middle - np.floor_divide(self.whole or self.shape, 2))
        return {
            "uvw": uvw,
            "center_x": y,
            "center_y": x,
            "freq": np.array([speed_of_light]),
            "pixsize_x": self.cell,
            "pixsize_y": self.cell,
            "epsilon": min(error, _ROUGHEST),
            "do_wgridding": with_w,
            "divide_by_n": False,
            "nthreads": self.threads,
        }


def _reach(order: int, error: float) -> float:
    """Up to this angle, the term of that order is within the error."""
    return float(2 * (error * math.factorial(order) / 2) ** (1 / order))


def _bessel(order: int, angles: np.ndarray) -> np.ndarray:
    """By its power series, which is far faster than SciPy's general function."""
    half = angles / 2
    squares, total = half * half, np.ones_like(half)
    for n in range(_BESSEL_TERMS, 0, -1):
        total = 1 - total * squares * (1 / (n * (n + order)))
    for n in range(1, order + 1):
        total *= half * (1 / n)
    return total
