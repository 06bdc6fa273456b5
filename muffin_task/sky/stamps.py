"""Components as small images."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from muffin_task.operators.jit import kernel

# The terms of a stamp: a component of unit flux, and its derivatives by its y, x, yy, xx and yx.
# Each is so many derivatives by y and by x, times a factor.
ORDERS = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [0, 2], [1, 1]])
FACTORS = np.array([1, 1, 1, 0.5, 0.5, 1])
TERMS = len(ORDERS)


@dataclass(frozen=True)
class Stamps:
    """For each component a box, and on it the first so many terms."""

    origins: np.ndarray  # (component, axis)
    lengths: np.ndarray  # (component, axis)
    values: np.ndarray  # (term, pixel), box after box

    @cached_property
    def starts(self) -> np.ndarray:
        """Of each box among the values."""
        areas = self.lengths.prod(axis=1)
        return np.cumsum(areas) - areas

    def moved(self, ways: np.ndarray) -> "Stamps":
        return replace(self, origins=self.origins + ways)

    def draw(self, image: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Add fluxes, or ``(component, term)`` amounts."""
        amounts = np.ascontiguousarray(amounts[:, None] if amounts.ndim == 1 else amounts, float)
        _draw(image, self.origins, self.lengths, self.starts, self.values, amounts)
        return image

    def read(self, image: np.ndarray) -> np.ndarray:
        """The adjoint of `draw`: ``(component, term)``."""
        return _read(image, self.origins, self.lengths, self.starts, self.values)

    def footprint(self, shape: tuple[int, ...]) -> np.ndarray:
        """The pixels that any of the terms can touch."""
        covered = np.zeros(shape, bool)
        for (y, x), (height, width) in zip(self.origins, self.lengths, strict=True):
            covered[y : y + height, x : x + width] = True
        return covered

    def matrix(self) -> sparse.csr_matrix:
        """A row for each term of each component, and a column for each pixel."""
        terms, pixels = self.values.shape
        owners = np.repeat(np.arange(len(self.origins)), self.lengths.prod(axis=1))
        offsets = np.divmod(np.arange(pixels) - self.starts[owners], self.lengths[owners, 1])
        y, x = self.origins[owners].T + offsets
        columns = np.unique(y * (x.max() + 1) + x, return_inverse=True)[1]
        rows = terms * owners + np.arange(terms)[:, None]
        return sparse.csr_matrix((self.values.ravel(), (rows.ravel(), np.tile(columns, terms))))


@kernel
def _draw(
    image: np.ndarray,
    origins: np.ndarray,
    lengths: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    amounts: np.ndarray,
) -> None:
    for k in range(len(origins)):
        width = lengths[k, 1]
        total = np.zeros(lengths[k, 0] * width)
        for term in range(amounts.shape[1]):
            if amounts[k, term]:
                for pixel in range(len(total)):
                    total[pixel] += amounts[k, term] * values[term, starts[k] + pixel]
        for y in range(lengths[k, 0]):
            for x in range(width):
                image[origins[k, 0] + y, origins[k, 1] + x] += total[y * width + x]


@kernel
def _read(
    image: np.ndarray,
    origins: np.ndarray,
    lengths: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    sums = np.zeros((len(origins), len(values)))
    for k in range(len(origins)):
        width = lengths[k, 1]
        box = np.empty(lengths[k, 0] * width)
        for y in range(lengths[k, 0]):
            for x in range(width):
                box[y * width + x] = image[origins[k, 0] + y, origins[k, 1] + x]
        for term in range(len(values)):
            own = values[term, starts[k] : starts[k] + len(box)]
            total = 0.0
            for pixel in range(len(box)):
                total += box[pixel] * own[pixel]
            sums[k, term] = total
    return sums
