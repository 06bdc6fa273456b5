"""Where the sky lies, which gains and a model would otherwise trade for many cycles.

A shift of the sky turns each baseline's phase much as gains do. Two things tell them apart: the
gains have no gradient across the array but by chance, and a shift's phase grows with frequency.
Each gives a shift, and the scatter among the antennas says how far to trust it.
"""

from collections.abc import Sequence

import numpy as np

from muffin_task.visibilities.selfcal.terms import Cells

_LEAST_ANTENNAS = 4  # for a scatter about two unknowns
_SIGNIFICANT = 3.0  # σ; following chance would only keep the model on the move


def find_shift(cells: Sequence[Cells], waves: Sequence[np.ndarray]) -> np.ndarray:
    """Of the data from the model, in radians along u and v. Each set has an item in both.

    ``waves`` are ``(2, part, slot, baseline)``: the phase of a cell for a shift of one radian.
    """
    estimates = []
    for own, own_waves in zip(cells, waves, strict=True):
        whole = Cells(*(array.sum(axis=0, keepdims=True) for array in own))
        means = np.sum(own_waves * own.powers, axis=1, keepdims=True)
        means /= np.where(whole.powers, whole.powers, 1)
        estimates.append(_estimate(whole, means))
        aligned = own.products * np.exp(-1j * np.angle(whole.products))
        if len(aligned) > 1:
            estimates.append(_estimate(Cells(aligned, own.powers), own_waves - means))
    shifts, precisions = zip(*estimates, strict=True)
    weighted = sum(precision @ shift for shift, precision in zip(shifts, precisions, strict=True))
    shift = np.linalg.pinv(sum(precisions)) @ weighted
    return np.asarray(shift * (shift @ weighted > _SIGNIFICANT**2))


def shifted(cells: Cells, waves: np.ndarray, shift: np.ndarray) -> Cells:
    """As if the model had moved by that much."""
    return Cells(cells.products * np.exp(-1j * np.tensordot(shift, waves, 1)), cells.powers)


def _pulls(cells: Cells, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each antenna's part in the normal equations: ``(antenna, 2)`` and ``(antenna, 2, 2)``."""
    pulls = np.einsum("kpsb,psb->kb", waves, cells.products.imag)
    normals = np.einsum("kpsb,lpsb->klb", waves * np.abs(cells.products), waves).reshape(4, -1)
    return cells.by_antenna(pulls).T, cells.by_antenna(normals).T.reshape(-1, 2, 2)


def _estimate(cells: Cells, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shift, and the inverse of its covariance over leaving out each antenna in turn."""
    pulls, normals = _pulls(cells, waves)
    is_used = normals.any(axis=(1, 2))
    if is_used.sum() < _LEAST_ANTENNAS:
        return np.zeros(2), np.zeros((2, 2))
    # Every baseline has counted at both its ends.
    pull, normal = pulls.sum(axis=0) / 2, normals.sum(axis=0) / 2
    shift = np.linalg.pinv(normal) @ pull
    others = np.linalg.pinv(normal - normals[is_used]) @ (pull - pulls[is_used])[..., None]
    scatter = others[..., 0] - shift
    return shift, np.linalg.pinv(scatter.T @ scatter)
