"""One set's gains, and their removal from its visibilities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Term(NamedTuple):
    """A factor of the gains that the data have called for."""

    kind: str  # "phase" or "amplitude"
    by_part: bool  # of the band
    seconds: float | None  # from one interval to the next, if there are several
    rms: float  # in degrees, or as a part of the amplitude


@dataclass(frozen=True)
class Gains:
    """A visibility is the sky's, times its first antenna's gain and the second's conjugate."""

    times: np.ndarray  # (interval, 2): the first and the last of its data
    frequencies: np.ndarray  # (part, 2): the lowest and the highest, as observed
    values: np.ndarray  # (part, interval, antenna), for every number of the set's
    is_solved: np.ndarray  # the same; the others have no data
    terms: tuple[Term, ...]

    def of(self, times: np.ndarray, pairs: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """``(row, channel)``, or one column for all; 1 where an antenna is not of this set."""
        intervals = nearest(self.times, times)[:, None]
        parts = nearest(self.frequencies, frequencies)
        if parts.min() == parts.max():
            parts = parts.flat[0]
        is_known = (pairs >= 0) & (pairs < self.values.shape[2])
        pairs = pairs * is_known
        first, second = (self.values[parts, intervals, ends[:, None]] for ends in pairs.T)
        factors = first * second.conj()
        factors[~(is_known[:, 0] & is_known[:, 1])] = 1
        return np.asarray(factors)


def nearest(spans: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of the span that holds each value, or is nearest to it."""
    return np.searchsorted((spans[:-1, 1] + spans[1:, 0]) / 2, values)
