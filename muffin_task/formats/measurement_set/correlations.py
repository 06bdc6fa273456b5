"""Stokes parameters from the correlations of linear or circular feeds, and back."""

from collections.abc import Sequence

import numpy as np

from muffin_task.operators.jit import kernel

# Each correlation, by casacore's number, in terms of I, Q, U and V.
_CORRELATIONS = {
    1: (1, 0, 0, 0),
    2: (0, 1, 0, 0),
    3: (0, 0, 1, 0),
    4: (0, 0, 0, 1),
    5: (1, 0, 0, 1),  # RR
    6: (0, 1, 1j, 0),  # RL
    7: (0, 1, -1j, 0),  # LR
    8: (1, 0, 0, -1),  # LL
    9: (1, 1, 0, 0),  # XX
    10: (0, 0, 1, 1j),  # XY
    11: (0, 0, 1, -1j),  # YX
    12: (1, -1, 0, 0),  # YY
}


def response(types: Sequence[int], stokes: str) -> np.ndarray:
    """What each correlation shows of a source with unit flux in that Stokes parameter."""
    return np.array(
        [_CORRELATIONS.get(kind, (0,) * 4)["IQUV".index(stokes)] for kind in types], np.complex64
    )


def recipe(types: Sequence[int], stokes: str) -> np.ndarray:
    """The sum of correlations that gives it; all zero if none does. A lone hand stands for I."""
    shown = response(types, stokes)
    factors = shown.conj() / max(np.count_nonzero(shown), 1)
    leaks = any(factors @ response(types, other) for other in "IQUV" if other != stokes)
    return factors * (stokes == "I" or not leaks)


def combine(
    factors: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    flags: np.ndarray,
    is_wanted: np.ndarray,
    is_filled: np.ndarray,
    telling: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums that a `recipe` makes of ``(row, channel, correlation)``, and their weights.

    The weights given may have one channel for all. Both results are 0 where a sample is not wanted,
    flagged, without a weight, without a value, or exactly zero in one of the ``telling``
    correlations. The third counts those left by the last four.
    """
    hands = np.flatnonzero(factors)
    sums = np.zeros(is_wanted.shape, np.complex64)
    combined = np.zeros(is_wanted.shape)
    survivors = np.zeros(4, int)
    cells = (
        np.ascontiguousarray(values, np.result_type(values, np.complex64)),
        np.ascontiguousarray(weights),
        np.ascontiguousarray(flags, bool),
    )
    powers = (np.abs(factors) ** 2).astype(float)
    is_wanted = np.ascontiguousarray(is_wanted)
    results = sums, combined, survivors
    _combine(hands, telling, factors, powers, *cells, is_wanted, is_filled, *results)
    return sums, combined, survivors


@kernel
def _combine(
    hands: np.ndarray,
    telling: np.ndarray,
    factors: np.ndarray,
    powers: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    flags: np.ndarray,
    is_wanted: np.ndarray,
    is_filled: np.ndarray,
    sums: np.ndarray,
    combined: np.ndarray,
    survivors: np.ndarray,
) -> None:
    unflagged = weighted = finite = measured = 0
    for row in range(sums.shape[0]):
        weight = 0.0  # the inverse variance of the sum
        for channel in range(sums.shape[1]):
            if channel < weights.shape[1]:
                variance = 0.0
                for hand in hands:
                    own = weights[row, channel, hand]
                    variance += powers[hand] / own if 0 < own < np.inf else np.inf
                weight = 1 / variance
            is_open = is_wanted[row, channel]
            total = np.complex64(0)
            for hand in hands:
                is_open &= not flags[row, channel, hand]
                total += values[row, channel, hand] * factors[hand]
            unflagged += is_open
            is_open &= weight > 0
            weighted += is_open
            if is_open and is_filled[row] and np.isfinite(total):
                finite += 1
                for hand in telling:
                    is_open &= values[row, channel, hand] != 0
                if is_open:
                    measured += 1
                    sums[row, channel] = total
                    combined[row, channel] = weight
    survivors[0], survivors[1], survivors[2], survivors[3] = unflagged, weighted, finite, measured
