"""The blocks of one band and pointing, packed into about 8 bytes a sample."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from muffin_task.operators.jit import kernel
from muffin_task.visibilities.holding.blocks import Block, in_batches
from muffin_task.visibilities.holding.spool import Kept, Spool


class Packed(NamedTuple):
    """A block without its rows. In `values`, NaN stands for a sample that has no weight."""

    row_weights: np.ndarray  # the largest in each row; rows that have none are in no other array
    values: np.ndarray
    weights: np.ndarray | None  # unless all in a row are the same

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self if array is not None)


class _Stored(NamedTuple):
    rows: Kept  # which the blocks of other bands share
    row_weights: Kept
    values: Kept
    weights: Kept | None


def pack(values: np.ndarray, weights: np.ndarray) -> Packed:
    """Both are in single precision, and ``values`` is overwritten."""
    row_weights = np.zeros(len(values), np.float32)
    is_even = _mark(values, weights, row_weights)
    if not row_weights.all():
        values = values[row_weights > 0]
        weights = weights[row_weights > 0]
    return Packed(row_weights, values, None if is_even else weights)


class Shelf:
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._stored: dict[bytes, list[_Stored]] = {}  # by the frequencies of their channels

    def add(self, rows: Kept, frequencies: np.ndarray, packed: Packed) -> None:
        keep = self._spool.keep
        weights = None if packed.weights is None else keep(packed.weights)
        stored = _Stored(rows, keep(packed.row_weights), keep(packed.values), weights)
        self._stored.setdefault(frequencies.tobytes(), []).append(stored)

    def batches(self, pixels: int) -> Iterator[Block]:
        """With natural weighting, and the same each time."""
        kinds = (
            (sum(one.values.shape[0] * one.values.shape[1] for one in stored), self._blocks(key))
            for key, stored in self._stored.items()
        )
        return in_batches(kinds, pixels)

    def blocks(self) -> Iterator[Block]:
        """As they were added."""
        for key in self._stored:
            yield from self._blocks(key)

    def _blocks(self, key: bytes) -> Iterator[Block]:
        fetch = self._spool.fetch
        frequencies = np.frombuffer(key).copy()
        for stored in self._stored[key]:
            rows = fetch(stored.rows)
            row_weights = fetch(stored.row_weights)
            values = fetch(stored.values).copy()
            if len(values) < len(rows):
                rows = rows.take(np.flatnonzero(row_weights))
                row_weights = row_weights[row_weights > 0]
            if stored.weights is None:
                weights = np.repeat(row_weights, len(frequencies)).reshape(values.shape)
            else:
                weights = fetch(stored.weights).copy()
            if (is_blank := np.isnan(values.real)).any():
                values[is_blank] = 0
                weights[is_blank] = 0
            yield Block(rows, frequencies, values, weights, weights)


@kernel
def _mark(values: np.ndarray, weights: np.ndarray, row_weights: np.ndarray) -> bool:
    is_even = True
    for row in range(values.shape[0]):
        largest = np.float32(0)
        for channel in range(values.shape[1]):
            weight = weights[row, channel]
            if weight == 0:
                values[row, channel] = np.nan
            elif weight != largest:
                is_even &= largest == 0
                largest = max(largest, weight)
        row_weights[row] = largest
    return is_even
