"""How high a residual is, and whether it is the one that a minor cycle predicted."""

from functools import partial
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.norms import energy
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import by_rows

IMPROVEMENT = 0.01  # of the rms; a cycle that gains less is not worth its time
# A surprise of this part of the rms could not gain as much, even if all of it were sky.
_SLIGHT = (2 * IMPROVEMENT) ** 0.5


class Levels(NamedTuple):
    rms: float
    band_rms: np.ndarray
    mean_rms: float  # of the mean over the bands
    peak: float  # of that mean


def is_slight(surprise: Levels, residual: Levels) -> bool:
    """In every band and in their mean. The rms of a large image would hide a single source."""
    return bool(
        np.all(surprise.band_rms <= _SLIGHT * residual.band_rms)
        and surprise.mean_rms <= _SLIGHT * residual.mean_rms
        and surprise.peak <= residual.mean_rms
    )


def levels_of(
    share: Share, ignored: np.ndarray, residual: np.ndarray, less: np.ndarray | None = None
) -> Levels:
    """Of the bands that are not ``ignored``. Pixels that are NaN or zero do not count."""
    total = np.zeros(residual.shape[1:])
    sums = np.zeros((len(residual), 2, len(total)))

    def add(band: int, plane: np.ndarray, other: np.ndarray | None, rows: slice) -> None:
        known = (plane[rows] if other is None else plane[rows] - other[rows]).astype(float)
        known[np.isnan(known)] = 0
        total[rows] += known
        sums[band, :, rows] = np.einsum("yx,yx->y", known, known), np.count_nonzero(known, axis=1)

    for band in np.flatnonzero(~ignored).tolist():
        other = None if less is None else less[band]
        by_rows(partial(add, band, residual[band], other), len(total), total.size)
    squares, counts = share.gather(sums.sum(axis=2)).T
    if not counts.any():
        return Levels(0.0, squares, 0.0, 0.0)
    mean = share.add([total], total.shape, residual.dtype) / np.count_nonzero(counts)
    rms, mean_rms = np.sqrt([squares.sum() / counts.sum(), energy(mean) / counts.max()]).tolist()
    band_rms = np.sqrt(squares / np.maximum(counts, 1))
    return Levels(rms, band_rms, mean_rms, float(np.abs(mean).max()))
