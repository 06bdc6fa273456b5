"""Source separation: each pixel's spectrum as a non-negative sum of given ones."""

from collections.abc import Iterable

import numpy as np
from scipy import optimize

from muffin_task.errors import InputError

_WORST_CONDITION = 1e6


def unmixing_memory(components: int, pixels: int) -> int:
    """The most bytes held: four copies of the abundances in double precision, and a few planes."""
    return 8 * pixels * (4 * components + 2)


def unmix(planes: Iterable[np.ndarray], spectra: np.ndarray) -> np.ndarray:
    """Abundances ``(component, y, x)`` of ``(component, band)`` spectra; NaN where a band is."""
    lengths = np.linalg.norm(spectra, axis=1)
    if (
        len(spectra) > spectra.shape[1]
        or not lengths.all()
        or np.linalg.cond(spectra.T / lengths) > _WORST_CONDITION
    ):
        raise InputError(
            "the endmembers cannot be told apart: one is zero or a mixture of the others, or they "
            "outnumber the bands"
        )
    # With A = QR, the least squares of all bands are those of a small triangular system.
    basis, triangle = np.linalg.qr(spectra.T / lengths)
    projected = np.zeros(())
    for row, plane in zip(basis, planes, strict=True):
        projected = projected + row[:, None, None] * plane
    targets = projected.reshape(len(spectra), -1)
    known = np.isfinite(targets).all(axis=0)
    abundances = np.linalg.solve(triangle, np.where(known, targets, 0))
    for pixel in np.flatnonzero((abundances < 0).any(axis=0)):
        scale = np.abs(targets[:, pixel]).max()
        abundances[:, pixel] = scale * optimize.nnls(triangle, targets[:, pixel] / scale)[0]
    abundances[:, ~known] = np.nan
    return (abundances / lengths[:, None]).reshape(projected.shape)
