"""Polynomials in log frequency, fitted so that lines do not pull them."""

import math

import numpy as np

from muffin_task.operators.smoothing import blur
from muffin_task.runtime.share import Share

_STEEPEST = 2.0  # spectral index, for which a degree is chosen
_MOST_DEGREE = 5
_BANDS_PER_TERM = 4
_REWEIGHTINGS = 6  # which bring a least-squares fit near to the median
_CLIPPING = 2.5  # σ
_SIGNIFICANT = 5.0  # σ
_RIDGE = 1e-9


class Basis:
    """Over all bands."""

    def __init__(self, frequencies: np.ndarray | None, live: np.ndarray) -> None:
        """Without frequencies the bands are taken to span an octave."""
        hertz = np.linspace(1, 2, len(live)) if frequencies is None else frequencies
        logs = np.log(hertz)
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

    def fitted(weights: np.ndarray) -> np.ndarray:
        roots = np.sqrt(weights) / errors
        return terms @ np.linalg.lstsq(terms * roots[:, None], fluxes * roots, rcond=None)[0]

    smooth = np.full_like(fluxes, np.median(fluxes[is_known]))
    for _ in range(4 * _REWEIGHTINGS):
        smooth = fitted(1 / np.maximum(np.abs(fluxes - smooth) / errors, 1))
    is_free = ~line_channels(fluxes - smooth, errors)
    if np.count_nonzero(is_free & is_known) > terms.shape[1]:
        smooth = fitted(1.0 * is_free)
    weights = is_free * errors**-2.0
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
    own = terms[share.slice].astype(cube.dtype)
    weights = np.empty(cube.shape, cube.dtype)
    weights[...] = (share.gather(noise).min() / noise[:, None, None]) ** 2
    plain = weights[:, :1, :1].copy()
    for _ in range(_REWEIGHTINGS):
        factors = _fit_pixels(cube, weights, own, share)
        for band, level in enumerate(noise.tolist()):
            heights = np.abs(cube[band] - np.tensordot(own[band], factors, 1)) / level
            weights[band] = plain[band] / np.maximum(heights, 1)
    is_free = np.empty(cube.shape, bool)
    for band, level in enumerate(noise.tolist()):
        # Smoothing by the beam lowers the noise by √2. A line's wings lie beside its peaks.
        excess = blur(cube[band] - np.tensordot(own[band], factors, 1), beam / 2.355)
        is_line = np.abs(excess) > _CLIPPING * level
        is_free[band] = blur(is_line.astype(np.float32), beam / 2) < 0.05
    return is_free, factors


def _fit_pixels(
    cube: np.ndarray, weights: np.ndarray, terms: np.ndarray, share: Share
) -> np.ndarray:
    count, shape = terms.shape[1], cube.shape[1:]
    rows, columns = np.triu_indices(count)
    products = terms[:, rows] * terms[:, columns]
    sums = np.concatenate(
        [np.tensordot(products, weights, (0, 0)), np.tensordot(terms, weights * cube, (0, 0))]
    )
    sums = np.moveaxis(share.add([sums], sums.shape), 0, -1)
    normal = np.empty((*shape, count, count))
    normal[..., rows, columns] = normal[..., columns, rows] = sums[..., : len(rows)]
    normal += _RIDGE * normal[..., :1, :1].max() * np.eye(count)
    factors = np.linalg.solve(normal, sums[..., len(rows) :, None])[..., 0]
    return np.moveaxis(factors, -1, 0).astype(cube.dtype)
