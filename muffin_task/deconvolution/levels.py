"""How high a residual is, and whether it is the one that a minor cycle predicted."""

from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.norms import energy
from muffin_task.deconvolution.rounded_means import rounded_sum
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import on_spare_threads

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

    def known(band: int) -> np.ndarray:
        plane = np.array(residual[band]) if less is None else residual[band] - less[band]
        plane[np.isnan(plane)] = 0
        return plane

    def measure(band: int) -> tuple[float, int]:
        if ignored[band]:
            return 0.0, 0
        plane = known(band)
        return np.einsum("yx,yx->", plane, plane, dtype=float), int(np.count_nonzero(plane != 0))

    squares, counts = share.gather(on_spare_threads(measure, range(len(residual)))).T
    if not squares.any():
        return Levels(0.0, squares, 0.0, 0.0)
    rms = float(np.sqrt(squares.sum() / counts.sum()))
    bands = np.count_nonzero(counts)
    planes = map(known, np.flatnonzero(~ignored).tolist())
    mean = rounded_sum(share, planes, residual.shape[1:], rms * bands**0.5) / bands
    mean_rms = float(np.sqrt(energy(mean) / counts.max()))
    band_rms = np.sqrt(squares / np.maximum(counts, 1))
    return Levels(rms, band_rms, mean_rms, float(np.abs(mean).max()))
