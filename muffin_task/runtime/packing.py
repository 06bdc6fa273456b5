"""Arrays on their way to another rank, in as few bytes as lose nothing."""

from typing import NamedTuple

import numpy as np

_SAMPLING = 61  # the form is chosen on every so many values


class Packed(NamedTuple):
    """All values in a short type, or none if they are mostly zero, and those that it gets wrong."""

    bulk: np.ndarray
    places: np.ndarray
    exceptions: np.ndarray

    def add_to(self, total: np.ndarray) -> None:
        flat = total.reshape(-1)
        if len(self.bulk):
            flat += self.bulk
        flat[self.places] += self.exceptions


def pack(array: np.ndarray) -> Packed:
    """Sparse images and whole numbers are short."""
    values = array.reshape(-1)
    sample = values[::_SAMPLING]
    form = min((_as_sparse, _as_whole_numbers, _as_given), key=lambda f: _size(f(sample)))
    return form(values)


def _size(packed: Packed) -> int:
    return sum(part.nbytes for part in packed)


def _as_given(values: np.ndarray) -> Packed:
    return Packed(values, np.empty(0, np.intp), values[:0])


def _as_sparse(values: np.ndarray) -> Packed:
    places = np.flatnonzero(values != 0)
    return Packed(values[:0], places, values[places])


def _as_whole_numbers(values: np.ndarray) -> Packed:
    with np.errstate(invalid="ignore"):
        bulk = values.astype(np.int16)
    places = np.flatnonzero(bulk != values)
    bulk[places] = 0
    return Packed(bulk, places, values[places])
