"""Arrays on their way to another rank, in as few bytes as lose nothing."""

from typing import NamedTuple

import numpy as np

_SAMPLING = 61  # the form is chosen on every so many values
_TWELVE_BITS = 1 << 11  # they hold the whole numbers of a smaller size


class Packed(NamedTuple):
    """All values in a short type, or none if they are mostly zero, and those that it gets wrong."""

    bulk: np.ndarray  # if bytes, the values' low ones, and then their high halves in pairs
    places: np.ndarray
    exceptions: np.ndarray

    def add_to(self, total: np.ndarray) -> None:
        flat = total.reshape(-1)
        if self.bulk.dtype == np.uint8:
            flat += _from_twelve_bits(self.bulk, len(flat))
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
    unsigned = packed.bulk + np.int16(_TWELVE_BITS)
    first, second = np.array_split((unsigned >> 8).astype(np.uint8), 2)
    first[: len(second)] |= second << 4
    return packed._replace(bulk=np.concatenate([unsigned.astype(np.uint8), first]))


def _from_twelve_bits(bulk: np.ndarray, count: int) -> np.ndarray:
    low, pairs = bulk[:count], bulk[count:]
    numbers = np.concatenate([pairs & 15, pairs >> 4], dtype=np.int16)[:count]
    numbers <<= 8
    numbers |= low
    numbers -= _TWELVE_BITS
    return numbers
