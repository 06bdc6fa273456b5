"""Arrays on their way to another rank, in as few bytes as lose nothing."""

from typing import NamedTuple

import numpy as np

from muffin_task.operators.jit import kernel

_SAMPLING = 61  # the form is chosen on every so many values
_TWELVE_BITS = 1 << 11  # they hold the whole numbers of a smaller size


class Packed(NamedTuple):
    """All values in a short type, or none if they are mostly zero, and those that it gets wrong."""

    bulk: np.ndarray  # as bytes, three of them hold two values
    places: np.ndarray
    exceptions: np.ndarray

    def add_to(self, total: np.ndarray) -> None:
        flat = total.reshape(-1)
        if self.bulk.dtype == np.uint8:
            _add_pairs(self.bulk, flat)
        elif len(self.bulk):
            flat += self.bulk
        flat[self.places] += self.exceptions


def pack(array: np.ndarray) -> Packed:
    """Sparse images and whole numbers are short."""
    values = array.reshape(-1)
    sample = values[::_SAMPLING]
    forms = _as_sparse, _as_twelve_bits, _as_sixteen_bits, _as_given
    form = min(forms, key=lambda f: _size(f(sample)))
    return form(values)


def _size(packed: Packed) -> int:
    return sum(part.nbytes for part in packed)


def _as_given(values: np.ndarray) -> Packed:
    return Packed(values, np.empty(0, np.intp), values[:0])


def _as_sparse(values: np.ndarray) -> Packed:
    places = np.flatnonzero(values != 0)
    return Packed(values[:0], places, values[places])


def _as_sixteen_bits(values: np.ndarray, limit: int = (1 << 15) - 1) -> Packed:
    with np.errstate(invalid="ignore"):
        bulk = values.astype(np.int16)
    places = np.flatnonzero((bulk != values) | (bulk >= limit) | (bulk < -limit))
    bulk[places] = 0
    return Packed(bulk, places, values[places])


def _as_twelve_bits(values: np.ndarray) -> Packed:
    packed = _as_sixteen_bits(values, _TWELVE_BITS)
    return packed._replace(bulk=_in_pairs(packed.bulk))


@kernel
def _in_pairs(numbers: np.ndarray) -> np.ndarray:
    pairs = np.empty(3 * ((len(numbers) + 1) // 2), np.uint8)
    for pair in range(len(pairs) // 3):
        first = numbers[2 * pair] + _TWELVE_BITS
        second = numbers[min(2 * pair + 1, len(numbers) - 1)] + _TWELVE_BITS
        for byte in range(3):
            pairs[3 * pair + byte] = (first | second << 12) >> 8 * byte & 255
    return pairs


@kernel
def _add_pairs(pairs: np.ndarray, total: np.ndarray) -> None:
    for index in range(len(total)):
        at = index + index // 2
        bits = np.intp(pairs[at]) | np.intp(pairs[at + 1]) << 8
        total[index] += (bits >> 4 * (index % 2) & 4095) - _TWELVE_BITS
