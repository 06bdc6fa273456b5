"""What the gains of a set depend on: two sums for each baseline, time and part of the band."""

import threading

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.operators.jit import kernel
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.selfcal.gains import nearest
from muffin_task.visibilities.selfcal.intervals import (
    doubling,
    integrations,
    merged,
    parts_of_band,
    starts_of,
)
from muffin_task.visibilities.selfcal.terms import Cells

_MOST_CELLS = 1 << 22  # beyond it the shortest interval spans several integrations
_PER_CELL = 200  # bytes, with the copies that solving makes


def memory_needed(ms: MeasurementSet) -> int:
    cells = sum(ms.count(w) * len(parts_of_band([w.frequencies])) for w in ms.windows.values())
    return _PER_CELL * min(cells, _MOST_CELLS)


class Sums:
    """Threads may add to it at once."""

    def __init__(
        self, ms: MeasurementSet, numbers: range, times: np.ndarray, seconds: float | None
    ) -> None:
        """``numbers`` are its antennas' in a block. ``seconds`` is the interval, if it is given."""
        self.numbers = numbers
        used = {max(number, 0) for part in ms.parts.values() for number in part.antennas}
        self.antennas = np.array(sorted(used))
        self.frequencies = parts_of_band(window.frequencies for window in ms.windows.values())
        first, second = np.triu_indices(len(used), 1)
        self._baselines = np.zeros((len(numbers), len(numbers)), int)
        ends = self.antennas[first], self.antennas[second]
        self._baselines[ends] = self._baselines[ends[::-1]] = np.arange(len(first))
        spans = integrations(times)
        for length in doubling(spans[:, 0]) if seconds is None else [seconds]:
            starts = starts_of(spans[:, 0], length)
            if len(self.frequencies) * len(starts) * len(first) <= _MOST_CELLS:
                break
        self.times = merged(spans, starts)
        shape = len(self.frequencies), len(starts), len(first)
        self.cells = Cells(np.zeros(shape, complex), np.zeros(shape))
        self._metres = np.zeros((2, *shape[1:]))  # u and v, times the powers
        self._lock = threading.Lock()

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that `add` adds to, as real numbers."""
        return [self.cells.products.view(float), self.cells.powers, self._metres]

    def waves(self) -> np.ndarray:
        """2π times u and v in wavelengths, as ``(2, part, slot, baseline)``."""
        powers = self.cells.powers.sum(axis=0)
        metres = self._metres / np.where(powers, powers, 1)
        per_metre = 2 * np.pi * self.frequencies.mean(axis=1) / speed_of_light
        return np.asarray(metres[:, None] * per_metre[:, None, None], np.float32)

    def add(self, block: Block, products: np.ndarray, powers: np.ndarray) -> None:
        """Of the set's own rows. The arrays are ``(row, channel)``, and summed here."""
        pairs = block.rows["antennas"] - self.numbers.start
        own = np.flatnonzero((pairs[:, 0] >= 0) & (pairs[:, 0] < len(self.numbers)))
        first, second = pairs[own].T
        slots = nearest(self.times, block.rows["time"][own])
        places = np.column_stack([slots, self._baselines[first, second]])
        # In a block that was flattened, the stretch tells a row's channel.
        channels = nearest(self.frequencies, block.frequencies)
        starts = np.flatnonzero(np.diff(channels, prepend=-1))
        parts = nearest(self.frequencies, np.outer(block.stretches[own], block.frequencies[starts]))
        products, powers = (np.add.reduceat(a, starts, axis=1)[own] for a in (products, powers))
        signs = np.sign(second - first)[:, None]
        products.imag *= signs
        metres = block.uvw[own, :2] * (signs / block.stretches[own, None])
        with self._lock:
            _add(places, parts, products, powers, metres, *self.cells, self._metres)


@kernel
def _add(
    places: np.ndarray,
    parts: np.ndarray,
    products: np.ndarray,
    powers: np.ndarray,
    metres: np.ndarray,
    all_products: np.ndarray,
    all_powers: np.ndarray,
    all_metres: np.ndarray,
) -> None:
    for row in range(len(places)):
        slot, baseline = places[row]
        for run in range(parts.shape[1]):
            all_products[parts[row, run], slot, baseline] += products[row, run]
            all_powers[parts[row, run], slot, baseline] += powers[row, run]
            for axis in range(2):
                all_metres[axis, slot, baseline] += powers[row, run] * metres[row, axis]
