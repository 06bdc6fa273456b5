"""Norms of cubes, taken with no temporary cube."""

import numpy as np
from numpy.typing import ArrayLike


def norm(cube: np.ndarray, other: np.ndarray | None = None, skip: ArrayLike = ()) -> float:
    """‖cube − other‖, without the pixels at the flat indices ``skip``."""
    total = 0.0
    for band in cube if other is None else map(np.subtract, cube, other):
        squares = np.square(band)
        squares.put(skip, 0)
        total += squares.sum(dtype=float)
    return float(np.sqrt(total))


def spectrum_norms(cube: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("lyx,lyx->yx", cube, cube))
