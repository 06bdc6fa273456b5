"""Means over bands, of terms that are rounded to whole steps far below the noise.

Such sums are exact in any order, and so the same on any number of ranks. Where there is only noise
they are small whole numbers, which cross between ranks in twelve bits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from muffin_task.deconvolution.norms import finite_part
from muffin_task.operators.jit import kernel
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import by_rows

_STEPS = 256  # in the mean's noise. Rounding 1,000 terms then adds 0.1% to its variance.
_STRIP = 1 << 22  # voxels of a cold cube that are in memory at once
_NOTHING = np.empty((0, 0, 0), bool)


def rounded_sum(
    share: Share, terms: Iterable[np.ndarray], shape: Sequence[int], noise: float
) -> np.ndarray:
    """Of every rank's terms. ``noise`` is about that of the sum."""
    step = noise / _STEPS
    return step * share.add((np.rint(term / step) for term in terms), shape)


def rounded_mean(share: Share, cube: np.ndarray, weights: np.ndarray, noise: float) -> np.ndarray:
    """With this rank's ``weights``. What is not finite counts as zero."""
    terms = (float(weights[band]) * finite_part(cube[band]) for band in np.flatnonzero(weights))
    return rounded_sum(share, terms, cube.shape[1:], noise)


@dataclass(frozen=True)
class RoundedMean:
    """Like `rounded_sum`, but fast, for a cube of the solver's."""

    share: Share
    bands: np.ndarray  # among all, in ascending order
    weights: np.ndarray
    noise: float  # of the mean

    @property
    def owners(self) -> range:
        return range(self.share.owner(self.bands[0]), self.share.owner(self.bands[-1]) + 1)

    def alone(self, cube: np.ndarray, hidden: np.ndarray | None = None) -> np.ndarray:
        """On the rank that holds all the bands. ``hidden`` pixels count as zero."""
        return self._scaled(self._steps(cube, hidden, cube.dtype))

    def among(self, ranks: range, cube: np.ndarray, hidden: np.ndarray | None = None) -> np.ndarray:
        """On those ranks, which must include the `owners`. All ranks must call it."""
        if self.share.ranks.size == 1:
            return self.alone(cube, hidden)
        is_among = self.share.ranks.rank in ranks
        steps = self._steps(cube, hidden, np.dtype(float)) if is_among else np.empty(0)
        return self._scaled(self.share.total(steps, cube.dtype, ranks))

    def _scaled(self, steps: np.ndarray) -> np.ndarray:
        steps *= steps.dtype.type(self.noise / _STEPS)
        return steps

    def _steps(self, cube: np.ndarray, hidden: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
        own = self.share.own
        is_own = (self.bands >= own.start) & (self.bands < own.stop)
        bands = self.bands[is_own] - own.start
        factors = self.weights[is_own] * (_STEPS / self.noise)
        hidden = _NOTHING if hidden is None else hidden
        total = np.empty(cube.shape[1:], dtype)
        stride = -(-_STRIP // (max(len(bands), 1) * cube.shape[2]))

        def add(rows: slice) -> None:
            for top in range(rows.start, rows.stop, stride):
                bottom = min(top + stride, rows.stop)
                _add_steps(cube[...], hidden, bands, factors, top, bottom, total)

        by_rows(add, len(total), total.size)
        return total


@kernel
def _add_steps(
    cube: np.ndarray,
    hidden: np.ndarray,
    bands: np.ndarray,
    factors: np.ndarray,
    top: int,
    bottom: int,
    total: np.ndarray,
) -> None:
    sums = np.empty(cube.shape[2])
    for y in range(top, bottom):
        sums[:] = 0
        for term in range(len(bands)):
            row, factor = cube[bands[term], y], factors[term]
            if hidden.size:
                is_hidden = hidden[bands[term], y]
                for x in range(len(sums)):
                    sums[x] += 0 if is_hidden[x] else np.rint(factor * row[x])
            else:
                for x in range(len(sums)):
                    sums[x] += np.rint(factor * row[x])
        for x in range(len(sums)):
            total[y, x] = sums[x]
