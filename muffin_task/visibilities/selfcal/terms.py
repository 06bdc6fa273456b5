"""Phases or amplitudes for given intervals, and how well they predict what they were not fitted to.

With d the data, m the model and w the weight, a baseline's Σ w d m* is about its gain times its
Σ w |m|². Each antenna's gain is fitted in turn, with the others held (Salvini and Wijnholds 2014,
A&A 571, A97), under a prior about 1 whose width is that of the gains themselves.
"""

from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.norms import ratio_or_zero
from muffin_task.operators.jit import kernel

_SWEEPS = 60
_SETTLED = 1e-6  # change of a gain in one sweep
_FREE = 1e-9  # of the mean baseline's weight: a prior that only holds a gain without data
_REWEIGHTINGS = 3  # of the gains' variance


class Cells(NamedTuple):
    """``(solution, baseline)``, for the antennas of `np.triu_indices`."""

    products: np.ndarray  # Σ w d m*
    powers: np.ndarray  # Σ w |m|²

    @property
    def antennas(self) -> int:
        return int(np.sqrt(2 * self.powers.shape[-1])) + 1

    def corrected(self, gains: np.ndarray) -> "Cells":
        """With those gains as part of the model."""
        factors = of_baselines(gains)
        return Cells(self.products * factors.conj(), self.powers * np.abs(factors) ** 2)

    def by_antenna(self, values: np.ndarray, second_sign: int = 1) -> np.ndarray:
        """The sums of real ``values`` over each one's baselines."""
        first, second = np.triu_indices(self.antennas, 1)
        sums = np.zeros((len(values), self.antennas))
        _add_ends(np.ascontiguousarray(values), first, second, second_sign, sums)
        return sums

    def explained(self) -> float:
        """The part of Σ w |d|² that the model takes away, at its best scale."""
        return float(max(self.products.real.sum(), 0) ** 2 / (self.powers.sum() or 1))


class Fit(NamedTuple):
    gains: np.ndarray  # (solution, antenna)
    explained: float  # as `Cells.explained`, with each baseline's gains from the others alone
    variance: float  # of a real part of unit weight, with whatever the model lacks


def of_baselines(gains: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(gains.shape[-1], 1)
    return np.asarray(gains[..., first] * gains[..., second].conj())


def fit_freely(cells: Cells, is_phase: bool) -> np.ndarray:
    start = np.ones((len(cells.powers), cells.antennas), complex)
    return _swept(cells, is_phase, _FREE * cells.powers.mean(), start)


def fit(cells: Cells, is_phase: bool) -> Fit | None:
    """None if the gains vary no more than their errors, or there are too few baselines to tell."""
    free = fit_freely(cells, is_phase)
    weights = cells.by_antenna(cells.powers)
    freedom = np.count_nonzero(cells.powers) - np.count_nonzero(weights)
    freedom += is_phase * np.count_nonzero(weights.any(axis=1))
    if freedom <= 0:
        return None
    left = cells.corrected(free)
    variance = float(ratio_or_zero(_misses(left, is_phase) ** 2, left.powers).sum() / freedom)
    # Data that have no noise still have their rounding.
    variance = max(variance, _SETTLED**2 * cells.powers.mean())
    pulls = cells.by_antenna(_misses(cells, is_phase), -1 if is_phase else 1)
    spread = _spread(pulls[weights > 0] / weights[weights > 0], variance / weights[weights > 0])
    if not spread > 0:
        return None
    prior = variance / spread
    gains = _swept(cells, is_phase, prior, free)
    return Fit(gains, _explained_unseen(cells, is_phase, prior, gains), variance)


def _misses(cells: Cells, is_phase: bool) -> np.ndarray:
    return cells.products.imag if is_phase else cells.products.real - cells.powers


def _spread(offsets: np.ndarray, variances: np.ndarray) -> float:
    """The variance of measured values, beyond that of their errors."""
    spread = 0.0
    for _ in range(_REWEIGHTINGS):
        weights = (variances + spread) ** -2.0
        spread = max(float(np.average(offsets**2 - variances, weights=weights)), 0.0)
    return spread


def _swept(cells: Cells, is_phase: bool, prior: float, start: np.ndarray) -> np.ndarray:
    gains = start.copy()
    _sweep(*map(np.ascontiguousarray, cells), is_phase, prior, gains)
    return gains


def _explained_unseen(cells: Cells, is_phase: bool, prior: float, gains: np.ndarray) -> float:
    first, second = np.triu_indices(cells.antennas, 1)
    product, power = _leave_out(
        *map(np.ascontiguousarray, cells), first, second, is_phase, prior, gains
    )
    return float(max(product, 0) ** 2 / (power or 1))


@kernel
def _add_ends(
    values: np.ndarray, first: np.ndarray, second: np.ndarray, sign: int, sums: np.ndarray
) -> None:
    for solution in range(len(values)):
        for baseline in range(len(first)):
            sums[solution, first[baseline]] += values[solution, baseline]
            sums[solution, second[baseline]] += sign * values[solution, baseline]


@kernel
def _best(pull: complex, weight: float, is_phase: bool) -> complex:
    """The gain of one antenna, from the sums over its baselines and the prior."""
    if is_phase:
        return pull / abs(pull) if pull != 0 else 1 + 0j
    return complex(max(pull.real, 0.0) / weight)


@kernel
def _sums(
    products: np.ndarray, powers: np.ndarray, gains: np.ndarray, antenna: int
) -> tuple[complex, float]:
    """Over its baselines, with the other antennas' gains."""
    count = len(gains)
    pull = 0j
    weight = 0.0
    baseline = antenna - 1
    for other in range(antenna):
        gain = gains[other]
        pull += products[baseline].conjugate() * gain
        weight += powers[baseline] * (gain.real**2 + gain.imag**2)
        baseline += count - other - 2
    for other in range(antenna + 1, count):
        baseline += 1
        gain = gains[other]
        pull += products[baseline] * gain
        weight += powers[baseline] * (gain.real**2 + gain.imag**2)
    return pull, weight


@kernel
def _sweep(
    products: np.ndarray, powers: np.ndarray, is_phase: bool, prior: float, all_gains: np.ndarray
) -> None:
    for solution in range(len(all_gains)):
        gains = all_gains[solution]
        for _ in range(_SWEEPS):
            before = gains.copy()
            total = 0j
            for antenna in range(len(gains)):
                pull, weight = _sums(products[solution], powers[solution], gains, antenna)
                gains[antenna] = _best(pull + prior, weight + prior, is_phase)
                total += gains[antenna] * (weight > 0)
            # The data leave a common phase open, and the prior would settle it only slowly.
            turn = _best(total, 1.0, True).conjugate()
            change = 0.0
            for antenna in range(len(gains)):
                gains[antenna] *= turn
                change = max(change, abs(gains[antenna] - before[antenna]))
            if change < _SETTLED:
                break


@kernel
def _leave_out(
    products: np.ndarray,
    powers: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    is_phase: bool,
    prior: float,
    all_gains: np.ndarray,
) -> tuple[float, float]:
    """The sums of the corrected cells, each with the gains that a step without it gives.

    That is exact for phases. For amplitudes the misfit is 15% too low with six antennas, yet gains
    that are fitted to noise still raise it.
    """
    pulls = np.empty(all_gains.shape[1], np.complex128)
    weights = np.empty(all_gains.shape[1])
    all_products = all_powers = 0.0
    for solution in range(len(all_gains)):
        gains = all_gains[solution]
        for antenna in range(len(gains)):
            pull, weight = _sums(products[solution], powers[solution], gains, antenna)
            pulls[antenna] = pull + prior
            weights[antenna] = weight + prior
        for baseline in range(len(first)):
            p, q = first[baseline], second[baseline]
            product, power = products[solution, baseline], powers[solution, baseline]
            one = _best(
                pulls[p] - product * gains[q], weights[p] - power * gains[q].real ** 2, is_phase
            )
            other = _best(
                pulls[q] - product.conjugate() * gains[p],
                weights[q] - power * gains[p].real ** 2,
                is_phase,
            )
            gain = one * other.conjugate()
            all_products += (product * gain.conjugate()).real
            all_powers += power * (gain.real**2 + gain.imag**2)
    return all_products, all_powers
