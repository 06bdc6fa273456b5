"""One set's gains, and their removal from its visibilities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Term(NamedTuple):
    """A factor of the gains that the data have called for."""

    kind: str  # "phase" or "amplitude"
    is_by_part: bool  # of the band
    seconds: float  # its interval
    rms: float  # in radians, or as a part of the amplitude


@dataclass(frozen=True)
class Gains:
    """A visibility is the sky's, times its first antenna's gain and the second's conjugate."""

    times: np.ndarray  # (interval, 2): the first and the last of its data
    frequencies: np.ndarray  # (part, 2): the lowest and the highest, as observed
    values: np.ndarray  # (part, interval, antenna), for every number of the set's
    is_solved: np.ndarray  # the same; the others have no data
    terms: tuple[Term, ...]

    def of(self, times: np.ndarray, pairs: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """``(row, channel)``, or one column for all. ``frequencies`` broadcast to that."""
        intervals = nearest(self.times, times)[:, None]
        parts = nearest(self.frequencies, frequencies)
        if parts.min() == parts.max():
            parts = parts.flat[0]
        first, second = (self.values[parts, intervals, ends[:, None]] for ends in pairs.T)
        return np.asarray(first * second.conj())


def nearest(spans: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of the span that holds each value, or is nearest to it."""
    return np.searchsorted((spans[:-1, 1] + spans[1:, 0]) / 2, values)
