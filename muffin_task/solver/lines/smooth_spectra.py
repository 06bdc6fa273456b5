"""Polynomials in log frequency, fitted so that lines do not pull them."""

import math

import numpy as np

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.operators.smoothing import blur
from muffin_task.runtime.share import Share
from muffin_task.sky.beam import FWHM_PER_SIGMA

_STEEPEST = 2.0  # spectral index, for which a degree is chosen
_MOST_DEGREE = 5
_BANDS_PER_TERM = 4
_LEAST_REWEIGHTINGS = 6
_MASKED = 1e-3  # of its weight, that a line keeps for a spectrum with too few other channels
_CLIPPING = 3.5  # σ
_WINGS = 0.05  # of a blurred mask, which then reaches about a beam farther
_SIGNIFICANT = 5.0  # σ
_RIDGE = 1e-9


class Basis:
    """Over all bands."""

    def __init__(self, frequencies: np.ndarray, live: np.ndarray) -> None:
        logs = np.log(frequencies)
        self.live = live
        self._span = float(np.ptp(logs[live]))
        self.places = 2 * (logs - logs[live].min()) / (self._span or 1) - 1

    def degree(self, tolerance: float) -> int:
        """The least that follows a steep power law to that part of its flux."""
        most = min(_MOST_DEGREE, max(int(self.live.sum()) // _BANDS_PER_TERM - 1, 0))
        reach = _STEEPEST * self._span / 2
        errors = [reach ** (n + 1) / math.factorial(n + 1) / 2**n for n in range(most)]
        return sum(error > tolerance for error in errors)

    def terms(self, degree: int) -> np.ndarray:
        """``(band, term)``"""
        return np.polynomial.legendre.legvander(self.places, degree)


def smooth_part(basis: Basis, fluxes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Of one spectrum; zero unless it stands out from the noise."""
    is_known = basis.live & (errors > 0)
    if not is_known.any():
        return np.zeros_like(fluxes)
    errors = np.where(is_known, errors, np.inf)
    height = abs(np.median(fluxes[is_known])) / np.median(errors[is_known])
    terms = basis.terms(basis.degree(0.5 / max(height, 1)))

    fit = _Fit(np.nan_to_num(fluxes)[:, None, None], errors, terms, Share(len(fluxes)))
    for _ in range(2):
        fit.leave_out(line_channels(fluxes - fit.spectrum(), errors)[:, None, None])
    smooth, weights = fit.spectrum(), errors**-2.0
    return smooth * (abs(weights @ smooth) > _SIGNIFICANT * np.sqrt(weights.sum()))


def line_channels(excess: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Runs of one sign that stand out as a whole, each with a channel more on either side."""
    heights = np.nan_to_num(excess / errors)
    found = np.zeros(len(heights) + 2, bool)
    sides = np.sign(heights) * (np.abs(heights) > 1)
    for run in np.split(np.arange(len(heights)), np.flatnonzero(np.diff(sides)) + 1):
        sums = np.cumsum(np.sort(np.abs(heights[run]))[::-1])
        if sides[run[0]] and np.max(sums / np.sqrt(1 + np.arange(len(run)))) > _SIGNIFICANT:
            found[run[0] : run[-1] + 3] = True
    return found[1:-1]


def line_free(
    cube: np.ndarray, noise: np.ndarray, terms: np.ndarray, beam: float, share: Share
) -> tuple[np.ndarray, np.ndarray]:
    """Which voxels keep to their pixel's polynomial, and that polynomial's ``(term, y, x)``.

    ``noise`` is of this rank's bands, and infinite in a flagged one. ``beam`` is in pixels.
    """
    fit = _Fit(cube, noise, terms, share)
    is_line = np.empty(cube.shape, bool)
    for band in range(len(cube)):
        excess = blur(fit.excess(band), beam / FWHM_PER_SIGMA)
        peaks = np.abs(excess) > _CLIPPING * robust_rms(excess)
        # A line's wings lie beside its peaks.
        is_line[band] = blur(peaks.astype(np.float32), beam / 2) > _WINGS
    fit.leave_out(is_line)
    return ~is_line, fit.factors


class _Fit:
    """A polynomial in each pixel, under weights that fall with the distance from it.

    It gains one term after another. With all at once it would bend into a bright line and stay.
    """

    def __init__(
        self, cube: np.ndarray, noise: np.ndarray, terms: np.ndarray, share: Share
    ) -> None:
        self._cube, self._noise, self._share = cube, noise.tolist(), share
        self._terms = terms[share.slice].astype(cube.dtype)
        self._plain = (share.gather(noise).min() / noise[:, None, None]).astype(cube.dtype) ** 2
        self._weights = np.array(np.broadcast_to(self._plain, cube.shape))
        count = terms.shape[1]
        for number in range(max(2 * count + 2, _LEAST_REWEIGHTINGS)):
            self._solve(self._weights, min(number // 2 + 1, count))
            self._reweight()

    def excess(self, band: int) -> np.ndarray:
        terms = self._terms[band, : len(self.factors)]
        return self._cube[band] - np.tensordot(terms, self.factors, 1)

    def spectrum(self) -> np.ndarray:
        """Of the first pixel."""
        return self._terms @ self.factors[:, 0, 0]

    def leave_out(self, is_line: np.ndarray) -> None:
        self._solve(np.where(is_line, _MASKED * self._weights, self._plain), len(self.factors))

    def _reweight(self) -> None:
        bands, shape = range(len(self._cube)), self._cube.shape[1:]
        sums = self._share.add((self._weights[n] * np.abs(self.excess(n)) for n in bands), shape)
        scatter = sums / self._share.add(self._weights, shape)
        for band in bands:
            heights = self.excess(band) / (2 * np.maximum(scatter, self._noise[band]))
            self._weights[band] = self._plain[band] / (1 + heights**2) ** 2

    def _solve(self, weights: np.ndarray, count: int) -> None:
        # In double precision, so that the sums do not depend on how the bands are shared.
        terms = self._terms[:, :count].astype(float)
        shape = self._cube.shape[1:]
        rows, columns = np.triu_indices(count)
        sums = np.concatenate(
            [
                np.tensordot(terms[:, rows] * terms[:, columns], weights, (0, 0)),
                np.tensordot(terms, weights * self._cube, (0, 0)),
            ]
        )
        sums = np.moveaxis(self._share.add([sums], sums.shape), 0, -1)
        normal = np.empty((*shape, count, count))
        normal[..., rows, columns] = normal[..., columns, rows] = sums[..., : len(rows)]
        normal += _RIDGE * normal[..., :1, :1] * np.eye(count)
        factors = np.linalg.solve(normal, sums[..., len(rows) :, None])[..., 0]
        self.factors = np.moveaxis(factors, -1, 0).astype(self._cube.dtype)
