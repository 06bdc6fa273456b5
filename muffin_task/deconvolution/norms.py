"""Norms of cubes whose bands are shared among ranks, taken with no temporary cube."""

import numpy as np

from muffin_task.runtime.share import Share

_STRIP = 1 << 16  # pixels, whose squares stay in the cache


def finite_part(values: np.ndarray) -> np.ndarray:
    """A copy with zeros for NaN and infinity."""
    return np.where(np.isfinite(values), values, 0)


def ratio_or_zero(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


def energy(image: np.ndarray) -> float:
    """The sum of squares."""
    rows = np.reshape(image, (-1, np.shape(image)[-1] or 1))
    step = -(-_STRIP // rows.shape[1])
    strips = (rows[top : top + step] for top in range(0, len(rows), step))
    return float(sum(np.square(strip).sum(dtype=float) for strip in strips))


def norm(share: Share, cube: np.ndarray, other: np.ndarray | None = None) -> float:
    """‖cube − other‖ over all bands."""
    planes = cube if other is None else map(np.subtract, cube, other)
    return float(np.sqrt(share.gather([energy(plane) for plane in planes]).sum()))


def mean_flux(share: Share, model: np.ndarray) -> float:
    return float(share.gather([plane.sum(dtype=float) for plane in model]).mean())


def spectrum_norms(share: Share, cube: np.ndarray) -> np.ndarray:
    return np.sqrt(share.add(map(np.square, cube), cube.shape[1:], cube.dtype))


def band_mean(share: Share, cube: np.ndarray, bands: range | None = None) -> np.ndarray:
    """The mean image of all bands, or of those."""
    bands = range(share.bands) if bands is None else bands
    planes = (plane for band, plane in zip(share.own, cube, strict=True) if band in bands)
    return share.add(planes, cube.shape[1:], cube.dtype) / cube.dtype.type(len(bands))


def weighted_sum(share: Share, cube: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over all bands, with this rank's ``weights``. What is not finite counts as zero."""
    planes = (weights[band] * finite_part(cube[band]) for band in np.flatnonzero(weights))
    return share.add(planes, cube.shape[1:])
