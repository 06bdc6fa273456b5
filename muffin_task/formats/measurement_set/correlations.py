"""Stokes parameters from the correlations of linear or circular feeds, and back."""

from collections.abc import Sequence

import numpy as np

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
