"""Compact components, and how they are drawn on pixels.

An array measures only part of the frequencies that the pixels can hold. So a few pixels of both
signs can have the visibilities of a point between them, and any gridder can predict from them.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.operators.jit import kernel

WIDEST = 20  # pixels on a side; at 3 pixels a fringe, that draws a point to 1 part in 10⁵
FREQUENCIES = np.linspace(0, 0.5, 129)  # cycles a pixel
# The least weight of a frequency. Flagged baselines are predicted too, down to 3 pixels a fringe,
# and beyond that some weight keeps a kernel tame at the image's edge.
_PREDICTED, _UNMEASURED = 1e-2, 1e-9
_ORDERS = 12
_AS_GOOD = 1e-4  # a fit with a kernel that has this error converges to the true point's


@dataclass(frozen=True)
class Components:
    """Every rank has all of them, in all bands."""

    positions: np.ndarray  # (component, 2): y and x, in pixels
    fluxes: np.ndarray  # (band, component)

    @classmethod
    def none(cls, bands: int) -> "Components":
        return cls(np.empty((0, 2)), np.empty((bands, 0)))

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: np.ndarray) -> "Components":
        return Components(self.positions[chosen], self.fluxes[:, chosen])

    def __add__(self, other: "Components") -> "Components":
        positions = np.concatenate([self.positions, other.positions])
        return Components(positions, np.concatenate([self.fluxes, other.fluxes], axis=1))

    @property
    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """The nearest ones, as an index."""
        y, x = np.rint(self.positions).astype(int).T
        return y, x


@dataclass(frozen=True)
class Stamps:
    """For each component three small images: a point of unit flux, and its slopes in y and x."""

    origins: np.ndarray  # (component, axis)
    lengths: np.ndarray  # (component, axis)
    taps: np.ndarray  # (component, axis, value or derivative, WIDEST)

    def draw(self, image: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Add fluxes, or ``(component, 3)`` amounts of all three images."""
        if amounts.ndim == 1:
            amounts = amounts[:, None] * [1.0, 0.0, 0.0]
        _draw(image, self.origins, self.lengths, self.taps, np.ascontiguousarray(amounts))
        return image

    def read(self, image: np.ndarray) -> np.ndarray:
        """The adjoint of `draw`: the image's value and slopes at each component."""
        return _read(image, self.origins, self.lengths, self.taps)

    def footprint(self, shape: tuple[int, ...]) -> np.ndarray:
        """The pixels that any of the images can touch."""
        covered = np.zeros(shape, bool)
        for (y, x), (height, width) in zip(self.origins, self.lengths, strict=True):
            covered[y : y + height, x : x + width] = True
        return covered

    def overlaps(self, first: np.ndarray, second: np.ndarray, kernels: np.ndarray) -> np.ndarray:
        """``(kernel, pair, 3, 3)``: the first's images times the second's convolved ones.

        The kernels are centred, and zero beyond their edge.
        """
        first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)  # one signature
        return _overlaps(self.origins, self.lengths, self.taps, first, second, kernels)


class Drawing(NamedTuple):
    """How a model shows its components."""

    components: Components
    stamps: Stamps
    is_exact: np.ndarray  # whether each one's stamp is as good as the point itself


class Pen:
    """Finds the least-squares kernel of each point, as small as its brightness allows."""

    def __init__(self, coverage: np.ndarray, allowed: np.ndarray) -> None:
        """``coverage`` is the data's weight at `FREQUENCIES` along y and along x. Kernels stay
        within the ``allowed`` pixels.
        """
        self.allowed = allowed
        weights = coverage / coverage.sum(axis=1, keepdims=True)
        weights += np.where(FREQUENCIES < 1 / 3, _PREDICTED, _UNMEASURED) / len(FREQUENCIES)
        self._amplitudes = np.tile(np.sqrt(weights), 2)
        self._amplitudes[:, 0] = 1e3  # the flux must be exact
        self._room = np.full(allowed.shape, WIDEST, np.int32)
        if not allowed.all():
            self._room = ndimage.distance_transform_cdt(allowed, "chessboard") - 1
        self._series = cache(self._make_series)
        reaches = range(1, WIDEST // 2 + 1)
        self._errors = np.array([max(self._error(a, n) for a in (0, 1)) for n in reaches])

    def shifted(self, positions: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """None leaves the allowed pixels."""
        moved = np.clip(positions + shifts, 0, np.subtract(self.allowed.shape, 1))
        stays = ~self.allowed[tuple(np.rint(moved).astype(int).T)]
        return np.where(stays[:, None], positions, moved)

    def stamps(self, positions: np.ndarray, precision: np.ndarray | float) -> Stamps:
        """``precision`` is the error allowed, as a part of each one's flux."""
        count, nearest = len(positions), np.rint(positions).astype(int)
        too_rough = self._errors[:-1] > np.broadcast_to(precision, count)[:, None]
        reach = np.minimum(np.maximum(1 + too_rough.sum(axis=1), 2), self._room[tuple(nearest.T)])
        below, reach = np.floor(positions).astype(int), reach[:, None]
        first = np.where(reach > 0, np.maximum(below - reach + 1, 0), nearest)
        stop = np.where(reach > 0, np.minimum(below + reach + 1, self.allowed.shape), nearest + 1)
        # At the image's edge, a kernel makes up on one side for what it lacks on the other.
        is_free = self._room[tuple(nearest.T)][:, None] >= WIDEST
        length = np.minimum(np.minimum(4 * reach, WIDEST), self.allowed.shape)
        stop = np.where(is_free & (first > below - reach + 1), length, stop)
        first = np.where(is_free & (stop < below + reach + 1), stop - length, first)
        taps = np.zeros((count, 2, 2, WIDEST))
        for axis in (0, 1):
            offsets, lengths = (positions - first)[:, axis], (stop - first)[:, axis]
            for length in np.unique(lengths).tolist():
                alike = lengths == length
                taps[alike, axis, :, :length] = self._taps(axis, length, offsets[alike])
        return Stamps(first, stop - first, taps)

    def drawing(self, components: Components, stamps: Stamps, precision: np.ndarray) -> Drawing:
        """Of stamps that were to have that precision."""
        room = np.minimum(
            components.positions - stamps.origins + 1,
            stamps.origins + stamps.lengths - components.positions,
        )
        reach = np.minimum(np.ceil(room).astype(int).min(axis=1), stamps.lengths.min(axis=1) // 2)
        errors = np.append(np.inf, self._errors)[np.maximum(reach, 0)]
        return Drawing(components, stamps, errors <= np.maximum(precision, _AS_GOOD))

    def _taps(self, axis: int, length: int, offsets: np.ndarray) -> np.ndarray:
        # They are smooth in the offset, so within a pixel a short Chebyshev series holds them.
        below = np.floor(offsets)
        angles = np.arccos(2 * (offsets - below) - 1)
        series = self._series(axis, length)[np.clip(below.astype(int) + 1, 0, length)]
        taps = np.einsum("ko,kodn->kdn", np.cos(angles[:, None] * np.arange(_ORDERS)), series)
        on_pixel = offsets == np.rint(offsets)
        taps[on_pixel, 0] = offsets[on_pixel, None] == np.arange(length)
        return taps

    def _make_series(self, axis: int, length: int) -> np.ndarray:
        """``(pixel from −1, order, value or derivative, tap)``"""
        amplitudes = self._amplitudes[axis]
        solver = np.linalg.pinv((_fringes(np.arange(length)) * amplitudes).T) * amplitudes
        return np.einsum("podf,nf->podn", _fringe_series()[: length + 1], solver)

    def _error(self, axis: int, reach: int) -> float:
        """The rms error in the visibilities of a point half way between two pixels."""
        middle = np.array([reach - 0.5])
        drawn = self._taps(axis, 2 * reach, middle)[0, 0] @ _fringes(np.arange(2 * reach))
        return float(np.linalg.norm((drawn - _fringes(middle)) * self._amplitudes[axis]))


@cache
def _fringe_series() -> np.ndarray:
    """``(pixel from −1, order, value or derivative, fringe)``: `_fringes` as Chebyshev series."""
    angles = np.pi * (np.arange(_ORDERS) + 0.5) / _ORDERS
    nodes = (np.arange(-1, WIDEST)[:, None] + (np.cos(angles) + 1) / 2).ravel()
    values = np.stack([_fringes(nodes), _fringes(nodes, derivative=True)], axis=1)
    weights = np.cos(np.outer(range(_ORDERS), angles)) * (2 / _ORDERS)
    weights[0] /= 2
    return np.einsum("oj,pjdf->podf", weights, values.reshape(WIDEST + 1, _ORDERS, 2, -1))


def _fringes(places: np.ndarray, derivative: bool = False) -> np.ndarray:
    """Real and imaginary parts of the visibilities of points."""
    turn = 2j * np.pi * FREQUENCIES
    values = np.exp(places[:, None] * turn) * (turn if derivative else 1)
    return np.concatenate([values.real, values.imag], axis=1)


@kernel
def _draw(
    image: np.ndarray,
    origins: np.ndarray,
    lengths: np.ndarray,
    taps: np.ndarray,
    amounts: np.ndarray,
) -> None:
    for k in range(len(origins)):
        for y in range(lengths[k, 0]):
            value = amounts[k, 0] * taps[k, 0, 0, y] + amounts[k, 1] * taps[k, 0, 1, y]
            slope = amounts[k, 2] * taps[k, 0, 0, y]
            for x in range(lengths[k, 1]):
                amount = value * taps[k, 1, 0, x] + slope * taps[k, 1, 1, x]
                image[origins[k, 0] + y, origins[k, 1] + x] += amount


@kernel
def _read(
    image: np.ndarray, origins: np.ndarray, lengths: np.ndarray, taps: np.ndarray
) -> np.ndarray:
    sums = np.zeros((len(origins), 3))
    for k in range(len(origins)):
        for y in range(lengths[k, 0]):
            value = slope = 0.0
            for x in range(lengths[k, 1]):
                pixel = image[origins[k, 0] + y, origins[k, 1] + x]
                value += pixel * taps[k, 1, 0, x]
                slope += pixel * taps[k, 1, 1, x]
            sums[k, 0] += value * taps[k, 0, 0, y]
            sums[k, 1] += value * taps[k, 0, 1, y]
            sums[k, 2] += slope * taps[k, 0, 0, y]
    return sums


@kernel
def _overlaps(
    origins: np.ndarray,
    lengths: np.ndarray,
    taps: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    kernels: np.ndarray,
) -> np.ndarray:
    sums, reach = np.zeros((len(kernels), len(first), 3, 3)), kernels.shape[1] // 2
    # Along each axis, the correlations of value and derivative with value and derivative.
    lagged, row = np.empty((2, 4, 2 * WIDEST)), np.empty(4)
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        lagged[:] = 0
        for axis in range(2):
            for m in range(lengths[i, axis]):
                for n in range(lengths[j, axis]):
                    for orders in range(4):
                        product = taps[i, axis, orders // 2, m] * taps[j, axis, orders % 2, n]
                        lagged[axis, orders, WIDEST + m - n] += product
        top = reach + origins[i, 0] - origins[j, 0] - WIDEST
        left = reach + origins[i, 1] - origins[j, 1] - WIDEST
        for band in range(len(kernels)):
            for y in range(
                max(WIDEST + 1 - lengths[j, 0], -top),
                min(WIDEST + lengths[i, 0], 2 * reach + 1 - top),
            ):
                row[:] = 0
                for x in range(
                    max(WIDEST + 1 - lengths[j, 1], -left),
                    min(WIDEST + lengths[i, 1], 2 * reach + 1 - left),
                ):
                    for orders in range(4):
                        row[orders] += kernels[band, top + y, left + x] * lagged[1, orders, x]
                for a in range(3):
                    for b in range(3):
                        along_y, along_x = 2 * (a == 1) + (b == 1), 2 * (a == 2) + (b == 2)
                        sums[band, pair, a, b] += lagged[0, along_y, y] * row[along_x]
    return sums
