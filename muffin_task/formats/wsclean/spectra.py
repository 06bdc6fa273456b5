"""Spectra as the ordinary polynomials of WSClean's source list, in ν / ν₀ − 1.

That form holds fluxes of either sign, and all programs read it alike. In the logarithmic one, DP3
and codex-africanus take different bases.
"""

from typing import NamedTuple

import numpy as np

_MOST_TERMS = 8  # which follow a power law over an octave to a part in a million
_TAME = 0.03  # of the reference frequency; that near to it, no term may exceed the brightest flux
_ENOUGH_BANDS = 5  # for a polynomial through their middles to reach their edges
_STEEPEST = 6.0  # index of a continuum


class Polynomials(NamedTuple):
    terms: np.ndarray  # (source, term), from the constant up
    misfits: np.ndarray  # rms over the bands, in units of the errors


def fit_polynomials(ratios: np.ndarray, fluxes: np.ndarray, errors: np.ndarray) -> Polynomials:
    """For each ``(source, band)`` the lowest within its errors, since higher ones swing.

    ``ratios`` are the bands' ν / ν₀. Bands whose error is not positive do not count.
    """
    order = np.argsort(ratios)
    is_known = errors[:, order] > 0
    terms = np.zeros((len(fluxes), _MOST_TERMS))
    terms[:, 0] = fluxes.mean(axis=1)
    misfits = np.zeros(len(fluxes))
    patterns, labels = np.unique(is_known, axis=0, return_inverse=True)
    for label, pattern in enumerate(patterns):
        alike, bands = np.flatnonzero(labels.ravel() == label), order[pattern]
        if len(bands):
            known = np.ix_(alike, bands)
            terms[alike], misfits[alike] = _fit(ratios[bands], fluxes[known], errors[known])
    used = np.flatnonzero(terms.any(axis=0)).max(initial=0) + 1
    # Readers want at least one term beyond the flux.
    return Polynomials(terms[:, : max(used, 2)], misfits)


def _fit(ratios: np.ndarray, fluxes: np.ndarray, errors: np.ndarray) -> Polynomials:
    best = Polynomials(np.zeros((len(fluxes), _MOST_TERMS)), np.full(len(fluxes), np.inf))
    peaks = np.abs(fluxes).max(axis=1, keepdims=True)
    places, values, spreads = _with_edges(ratios, fluxes, errors)
    scale = np.abs(places - 1).max() or 1
    weights = 1 / np.median(spreads / np.median(errors, axis=1, keepdims=True), axis=0)
    for count in range(1, min(len(np.unique(places)), _MOST_TERMS) + 1):
        powers = ((places[:, None] - 1) / scale) ** np.arange(count)
        terms = values @ (np.linalg.pinv(weights[:, None] * powers) * weights).T
        misses = (terms @ powers.T - values) / spreads
        misfits = np.sqrt(np.mean(misses**2, axis=1))
        terms /= scale ** np.arange(count)
        is_tame = np.all(np.abs(terms[:, 1:]) * _TAME ** np.arange(1, count) <= peaks, axis=1)
        is_taken = is_tame & (best.misfits > 1) & (misfits < best.misfits)
        best.terms[is_taken, :count] = terms[is_taken]
        best.misfits[is_taken] = misfits[is_taken]
    return best


def _with_edges(
    ratios: np.ndarray, fluxes: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the outer edges of a few bands, to which a power law leads as in a saved model."""
    if not 1 < len(np.unique(ratios)) < _ENOUGH_BANDS:
        return ratios, fluxes, errors
    outer, inner = [0, -1], [1, -2]
    edges = np.maximum(1.5 * ratios[outer] - 0.5 * ratios[inner], ratios[outer] / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        indices = np.log(fluxes[:, inner] / fluxes[:, outer]) / np.log(
            ratios[inner] / ratios[outer]
        )
    indices = np.where(np.abs(indices) <= _STEEPEST, indices, 0)
    beyond = fluxes[:, outer] * (1 + indices * np.log(edges / ratios[outer]))
    spreads = np.hstack([errors, 2 * errors[:, outer]])
    return np.append(ratios, edges), np.hstack([fluxes, beyond]), spreads
