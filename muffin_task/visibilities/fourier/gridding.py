"""ducc0's gridder, with the conventions of Measurement Sets and FITS images.

Its w-gridding costs at least seven flat griddings. So a small w term is expanded instead: with z
the depth of a pixel, from −1 to 1, exp(iaz) = Σ εₖ iᵏ Jₖ(a) Tₖ(z). Each term is one flat gridding,
and the higher ones only of the few rows whose a is large.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import ducc0
import numpy as np
from scipy.constants import speed_of_light

from muffin_task.operators.jit import kernel

ARCSEC = np.pi / 180 / 3600
ONE_CHANNEL = np.ones(1)  # for baselines that are in wavelengths already

_GRIDDER = ducc0.wgridder if hasattr(ducc0.wgridder, "vis2dirty") else ducc0.wgridder.experimental
_LEAST_SIDE = 32
_ACCURACY = {4: 1e-5, 8: 1e-8}  # by the bytes of a real number
_MOST_TERMS = 7
_BESSEL_TERMS = 5  # which give Jₖ to that accuracy wherever the expansion is used
_ROUGHEST = 1e-2  # kernel
_ALIASING = 10  # times the best accuracy; a rougher kernel lets sources beyond the image in


class _Term(NamedTuple):
    """One call of the gridder."""

    arguments: dict[str, Any]
    order: int = 0
    pattern: np.ndarray | None = None  # the pixels' factors, if the w term is expanded
    rows: np.ndarray | None = None  # those that need it
    angles: np.ndarray | None = None  # their a, for one wavelength in a metre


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
        (height, width), inside = self._canvas()
        values = values.astype(self._complex, copy=False).reshape(len(uvw), -1)
        total = np.zeros(self.shape, self.dtype)
        for term in self._terms(uvw, per_metre, slack):
            samples = values
            if term.rows is not None:
                if not term.order:
                    values = values * self._shifts(-uvw[:, 2], per_metre)
                samples = values.take(term.rows, axis=0)
                self._weigh(samples, term, per_metre, -1j)
            epsilon = min(term.arguments["epsilon"], _ALIASING * self.accuracy)
            arguments = term.arguments | {"epsilon": epsilon}
            image = _GRIDDER.vis2dirty(vis=samples, npix_x=height, npix_y=width, **arguments)
            total += image[inside] if term.pattern is None else image[inside] * term.pattern
        return total

    def predict(
        self,
        uvw: np.ndarray,
        image: np.ndarray,
        slack: float = 1,
        per_metre: np.ndarray = ONE_CHANNEL,
    ) -> np.ndarray:
        sides, inside = self._canvas()
        canvas = np.zeros(sides, self.dtype)
        total = np.empty(0)
        for term in self._terms(uvw, per_metre, slack):
            canvas[inside] = image if term.pattern is None else image * term.pattern
            values = _GRIDDER.dirty2vis(dirty=canvas, **term.arguments)
            if term.rows is not None:
                self._weigh(values, term, per_metre, 1j)
            if term.order:
                _add_rows(total, term.rows, values)
            else:
                total = values
        if term.rows is not None:
            total *= self._shifts(uvw[:, 2], per_metre)
        return total[:, 0] if per_metre is ONE_CHANNEL else total

    @property
    def _complex(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)

    def _canvas(self) -> tuple[list[int], tuple[slice, ...]]:
        """The gridder takes only even sizes, and no small ones."""
        sides = [max(_LEAST_SIDE, n + n % 2) for n in self.shape]
        starts = [side // 2 - n // 2 for side, n in zip(sides, self.shape, strict=True)]
        return sides, tuple(slice(s, s + n) for s, n in zip(starts, self.shape, strict=True))

    @property
    def _depths(self) -> tuple[float, float]:
        """The middle of the pixels' n − 1, and half of its range."""
        y, x = (np.arange(side.start, side.stop) for side in self.box)
        rows, columns = (
            np.abs(p - n // 2) for p, n in zip((y, x), self.whole or self.shape, strict=True)
        )
        high, low = (
            float(self.directions(y[end(rows)], x[end(columns)])[2])
            for end in (np.argmin, np.argmax)
        )
        return (high + low) / 2, (high - low) / 2

    def _shifts(self, w: np.ndarray, per_metre: np.ndarray) -> np.ndarray:
        """The w term at the middle depth, about which the rest is expanded."""
        turns = np.outer(self._depths[0] * w, per_metre)
        turns -= np.rint(turns)
        phases = turns.astype(self.dtype)
        phases *= 2 * np.pi
        shifts = np.empty(phases.shape, self._complex)
        shifts.real = np.cos(phases)
        shifts.imag = np.sin(phases)
        return shifts

    def _weigh(self, values: np.ndarray, term: _Term, per_metre: np.ndarray, i: complex) -> None:
        """By εₖ iᵏ Jₖ(a), in place."""
        assert term.angles is not None
        halves = np.multiply.outer(term.angles / 2, per_metre, dtype=self.dtype)
        order = term.order
        series = [
            (-1) ** n / (math.factorial(n) * math.factorial(n + order))
            for n in range(_BESSEL_TERMS + 1)
        ]
        factor = self._complex.type(i**order * (2 if order else 1))
        _times_series(values.ravel(), halves.ravel(), order, np.array(series, self.dtype), factor)

    def _terms(self, uvw: np.ndarray, per_metre: np.ndarray, slack: float) -> Iterator[_Term]:
        error = slack * self.accuracy
        # The first axis of its images goes with its u. Its own flips differ between versions.
        turned = np.column_stack([-uvw[:, 1], uvw[:, 0], uvw[:, 2]])
        middle, half = self._depths
        largest = 2 * np.pi * float(np.abs(uvw[:, 2]).max() * per_metre[-1])
        is_flat = largest * (half - middle) <= error
        if is_flat or largest * half > _reach(_MOST_TERMS, error):
            yield _Term(self._arguments(turned, per_metre, error, not is_flat))
            return
        y, x = (np.arange(side.start, side.stop) for side in self.box)
        depth = ((self.directions(y[:, None], x)[2] - middle) / (half or 1)).astype(self.dtype)
        angles = 2 * np.pi * half * uvw[:, 2]
        rows = np.arange(len(uvw))
        pattern, before = np.ones_like(depth), depth
        for order in range(_MOST_TERMS):
            if order:
                kept = np.flatnonzero(np.abs(angles) * per_metre[-1] > _reach(order, error))
                if not len(kept):
                    return
                rows = rows[kept]
                angles = angles[kept]
                turned = turned.take(kept, axis=0)
            arguments = self._arguments(turned, per_metre, error, False)
            yield _Term(arguments, order, pattern, rows, angles)
            pattern, before = 2 * depth * pattern - before, pattern

    def _arguments(
        self, uvw: np.ndarray, per_metre: np.ndarray, error: float, with_w: bool
    ) -> dict[str, Any]:
        middle = np.add(self.origin, np.floor_divide(self.shape, 2))
        y, x = self.cell * (middle - np.floor_divide(self.whole or self.shape, 2))
        return {
            "uvw": uvw,
            "center_x": y,
            "center_y": x,
            "freq": speed_of_light * per_metre,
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


@kernel
def _times_series(
    values: np.ndarray, halves: np.ndarray, order: int, series: np.ndarray, factor: complex
) -> None:
    """Jₖ by its power series in a / 2, which is far faster than SciPy's general function."""
    totals = np.empty_like(halves)
    for i in range(len(halves)):
        total = series[_BESSEL_TERMS]
        for n in range(_BESSEL_TERMS - 1, -1, -1):
            total = series[n] + total * halves[i] * halves[i]
        totals[i] = total
    for _ in range(order):
        for i in range(len(halves)):
            totals[i] *= halves[i]
    for i in range(len(halves)):
        values[i] *= factor * totals[i]


@kernel
def _add_rows(total: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(rows)):
        for channel in range(values.shape[1]):
            total[rows[index], channel] += values[index, channel]
