"""How much the images of two components overlap, from the middle of the PSF alone.

In the Fourier plane a component is a Gaussian times a fringe, and each of its derivatives one more
power of the frequency. So all the overlaps of a pair are moments of one product.
"""

import numpy as np
from scipy import fft

from muffin_task.operators.jit import kernel
from muffin_task.sky.components import Components
from muffin_task.sky.stamps import FACTORS, ORDERS

_FLAT = 0.7  # of a kernel's reach; beyond, it is tapered
_NEGLECTED = 1e-3  # of the weight; an overlap sets only the length of a step, not where steps end
_AT_ONCE = 1 << 19  # pixels of small images
_POWERS = np.array([(total - x, x) for total in range(5) for x in range(total + 1)])
_SUMS = ORDERS[:, None] + ORDERS
_MOMENT = _SUMS.sum(axis=2) * (_SUMS.sum(axis=2) + 1) // 2 + _SUMS[..., 1]  # by pair of terms
_SIGNS = np.outer(FACTORS, FACTORS * (-1.0) ** ORDERS.sum(axis=1))


def spectra_of(kernels: np.ndarray) -> np.ndarray:
    """Of the symmetric part of centred, square kernels."""
    side = kernels.shape[-1]
    radii = np.abs(np.arange(side) - side // 2) / (side // 2 + 1)
    taper = np.sin(np.pi / 2 * np.minimum((1 - radii) / (1 - _FLAT), 1)) ** 2
    return fft.rfft2(fft.ifftshift(kernels * np.outer(taper, taper), axes=(-2, -1))).real


def measured(spectra: np.ndarray) -> np.ndarray:
    """The frequencies that matter to any band's overlaps."""
    side = spectra.shape[1]
    squares = fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2
    strongest = np.abs(spectra).max(axis=0)
    weights = strongest * (squares + np.average(squares, weights=strongest))
    ordered = np.sort(weights, axis=None)
    return weights >= ordered[np.searchsorted(np.cumsum(ordered), _NEGLECTED * ordered.sum())]


class Overlaps:
    """Through kernels with those ``spectra``, of which only the ``used`` frequencies count."""

    def __init__(self, spectra: np.ndarray, used: np.ndarray) -> None:
        self.spectra = spectra
        self.used = used
        self.side = side = spectra.shape[1]
        self._rows, self._columns = (np.ascontiguousarray(index) for index in np.nonzero(used))
        self._turns = 2 * np.pi * fft.fftfreq(side)
        halves = np.where(self._columns > 0, 2, 1)  # for the other half of the plane
        self._weights = np.ascontiguousarray(spectra[:, used] * halves / side**2)

    def between(
        self, first: Components, second: Components, terms: tuple[int, int], bands: slice
    ) -> np.ndarray:
        """``(band, pair, term, term)``: the first's images times the second's convolved ones."""
        index = _MOMENT[: terms[0], : terms[1]]
        lags = first.positions - second.positions
        near = np.abs(lags).max(axis=1) < self.side / 2
        weights = self._weights[bands]
        moments = np.zeros((len(weights), len(lags), index.max() + 1))
        shapes = (first.shapes + second.shapes)[near]
        moments[:, near] = _moments(
            weights, self._rows, self._columns, self._turns, lags[near], shapes, moments.shape[2]
        )
        return moments[..., index] * _SIGNS[: terms[0], : terms[1]]

    def seen(
        self, components: Components, weights: np.ndarray, centres: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        """``(component, place)``: each one's image, summed under ``(band, component)`` weights.

        The places are ``(component, axis, place)`` whole pixels from its centre.
        """
        y, x = self._turns[self._rows], self._turns[self._columns]
        spectra = self.spectra[:, self.used]
        down, across = lags.clip(-(self.side // 2), self.side // 2).swapaxes(0, 1)
        values = np.empty(down.shape)
        step = max(_AT_ONCE // self.side**2, 1)
        for first in range(0, len(components), step):
            some = np.arange(first, min(first + step, len(components)))
            part = components[some]
            exponents = -0.5 * part.shapes @ np.array([y * y, x * x, 2 * y * x])
            fringes = np.exp(exponents - 1j * (part.positions - centres[some]) @ np.array([y, x]))
            planes = np.zeros((len(some), *self.used.shape), complex)
            planes[:, self.used] = (weights[:, some] * part.fluxes).T @ spectra * fringes
            images = fft.irfft2(planes, (self.side, self.side))
            values[some] = images[some[:, None] - first, down[some], across[some]]
        return values


@kernel
def _moments(
    weights: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    turns: np.ndarray,
    lags: np.ndarray,
    shapes: np.ndarray,
    count: int,
) -> np.ndarray:
    size = len(rows)
    y, x = turns[rows], turns[columns]
    powers = np.empty((count, size))
    for moment in range(count):
        order = _POWERS[moment].sum()
        sign = -1.0 if order in (1, 2) else 1.0  # of the part of i to that power times the fringe
        powers[moment] = sign * y ** _POWERS[moment, 0] * x ** _POWERS[moment, 1]
    sums = np.zeros((len(weights), len(lags), count))
    parts, product = np.empty((2, size)), np.empty(size)
    for pair in range(len(lags)):
        is_apart = lags[pair].any()
        parts[0] = 1
        if is_apart:
            down, across = np.exp(1j * lags[pair, 0] * turns), np.exp(1j * lags[pair, 1] * turns)
            for n in range(size):
                fringe = down[rows[n]] * across[columns[n]]
                parts[0, n], parts[1, n] = fringe.real, fringe.imag
        if shapes[pair].any():
            yy, xx, yx = shapes[pair]
            for n in range(size):
                fading = np.exp(-0.5 * (yy * y[n] * y[n] + xx * x[n] * x[n]) - yx * y[n] * x[n])
                parts[0, n] *= fading
                parts[1, n] *= fading
        for moment in range(count):
            parity = (_POWERS[moment, 0] + _POWERS[moment, 1]) % 2
            if parity and not is_apart:
                continue
            for n in range(size):
                product[n] = powers[moment, n] * parts[parity, n]
            for band in range(len(weights)):
                total = 0.0
                for n in range(size):
                    total += weights[band, n] * product[n]
                sums[band, pair, moment] = total
    return sums
