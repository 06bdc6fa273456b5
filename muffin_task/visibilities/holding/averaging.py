"""Averages over times and channels, as long as each baseline allows for the image's size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from muffin_task.operators.jit import kernel
from muffin_task.visibilities.holding.blocks import Block, in_batches, taken
from muffin_task.visibilities.holding.spool import Kept, Spool

LOSS = 0.01  # the most that a source in the image's corner loses; it falls as the distance squared
# Over phases that span s turns a fringe loses (πs)² / 6. Times and channels may each cost half.
_SPAN = float(np.sqrt(3 * LOSS) / np.pi)


class _Groups(NamedTuple):
    """Runs of a baseline's rows, in the order of how many channels they average."""

    of_rows: np.ndarray
    first_rows: np.ndarray
    halvings: np.ndarray  # of the number of channels
    widths: np.ndarray  # the channels that are left


def reduction(block: Block, corner: np.ndarray) -> float:
    """How many times fewer samples `averaged` gives."""
    return float(block.values.size / _groups(block, corner).widths.sum())


def averaged(block: Block, corner: np.ndarray) -> Iterator[Block]:
    """``corner`` is the image's largest |l|, |m| and |n − 1|.

    The imaging weights add up, and the own ones are those of each average's noise.
    """
    groups = _groups(block, corner)
    starts = np.append(0, np.cumsum(groups.widths))
    values = np.zeros(starts[-1], np.complex64)
    imaging, squares = np.zeros((2, starts[-1]), np.float32)
    row_weights = np.empty(len(block.rows))
    given = block.values, block.weights, block.imaging
    _add_up(groups.of_rows, starts, groups.halvings, *given, values, imaging, squares, row_weights)
    has_weight = squares > 0
    values *= np.divide(1, imaging, out=np.zeros_like(imaging), where=has_weight)
    weights = np.divide(imaging, squares, out=np.zeros_like(imaging), where=has_weight) * imaging
    rows = _mean_rows(block.rows, groups, row_weights)
    channels = np.arange(len(block.frequencies))
    for halvings in np.unique(groups.halvings):
        first, stop = np.searchsorted(groups.halvings, [halvings, halvings + 1])
        part = slice(starts[first], starts[stop])
        merged = channels >> halvings
        frequencies = np.bincount(merged, block.frequencies) / np.bincount(merged)
        arrays = (array[part].reshape(stop - first, -1) for array in (values, weights, imaging))
        yield Block(rows[first:stop], frequencies, *arrays)


class Averages:
    """Those of each band and pointing. Threads may work on different bands at once."""

    def __init__(self, spool: Spool, corner: np.ndarray) -> None:
        self._spool = spool
        self._corner = corner
        self._stored: dict[tuple[int, int], dict[bytes, list[list[Kept]]]] = {}

    def add(self, band: int, pointing: int, block: Block) -> None:
        kinds = self._stored.setdefault((band, pointing), {})
        for mean in averaged(block, self._corner):
            arrays = mean.rows, mean.values, mean.weights, mean.imaging
            kept = [self._spool.keep(array) for array in arrays]
            kinds.setdefault(mean.frequencies.tobytes(), []).append(kept)

    def batches(self, band: int, pointing: int, pixels: int) -> Iterator[Block]:
        def blocks(frequencies: bytes, stored: list[list[Kept]]) -> Iterator[Block]:
            for kept in stored:
                rows, *arrays = map(self._spool.fetch, kept)
                yield Block(rows, np.frombuffer(frequencies).copy(), *arrays)

        kinds = (
            (sum(kept[1].shape[0] * kept[1].shape[1] for kept in stored), blocks(key, stored))
            for key, stored in self._stored[band, pointing].items()
        )
        return in_batches(kinds, pixels)


def _groups(block: Block, corner: np.ndarray) -> _Groups:
    first, second = block.rows["antennas"].T
    count = int(max(first.max(), second.max())) + 1
    # NumPy sorts the smallest types by counting.
    baselines = (first.astype(int) * count + second).astype(np.min_scalar_type(count**2))
    order = np.argsort(baselines, kind="stable")
    delays = block.uvw * corner  # their sum, with the worst signs, is the corner's in metres
    of_rows = np.empty(len(order), np.intp)
    is_first = np.zeros(len(order), bool)
    _split(order, delays, _SPAN / block.per_metre[-1], of_rows, is_first)
    first_rows = order[is_first]
    channels = len(block.frequencies)
    turns = np.abs(delays[first_rows]).sum(axis=1) * np.diff(block.per_metre).max(initial=0)
    fitting = np.clip(_SPAN / np.maximum(turns, 1e-30), 1, 2 * channels - 1)
    halvings = np.log2(fitting).astype(np.uint8)
    ranking = np.argsort(halvings, kind="stable")
    places = np.empty_like(ranking)
    places[ranking] = np.arange(len(ranking))
    halvings = halvings[ranking].astype(int)
    return _Groups(places[of_rows], first_rows[ranking], halvings, 1 + (channels - 1 >> halvings))


def _mean_rows(rows: np.ndarray, groups: _Groups, row_weights: np.ndarray) -> np.ndarray:
    """Each has the time and the antennas of its first."""
    means = taken(rows, groups.first_rows)
    totals = np.bincount(groups.of_rows, row_weights)
    for mean, each in (
        *zip(means["uvw"].T, rows["uvw"].T, strict=True),
        *((means[name], rows[name]) for name in ("doppler", "stretch")),
    ):
        sums = np.bincount(groups.of_rows, row_weights * each)
        mean[totals > 0] = sums[totals > 0] / totals[totals > 0]
    return means


@kernel
def _split(
    order: np.ndarray, delays: np.ndarray, most: float, groups: np.ndarray, is_first: np.ndarray
) -> None:
    """A group ends where a row has drifted too far from its first, as another baseline has."""
    group = -1
    first = order[0]
    for place in range(len(order)):
        row = order[place]
        drift = 0.0
        for axis in range(3):
            drift += abs(delays[row, axis] - delays[first, axis])
        if place == 0 or drift > most:
            group += 1
            first = row
            is_first[place] = True
        groups[row] = group


@kernel
def _add_up(
    groups: np.ndarray,
    starts: np.ndarray,
    halvings: np.ndarray,
    values: np.ndarray,
    own: np.ndarray,
    imaging: np.ndarray,
    value_sums: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
    row_weights: np.ndarray,
) -> None:
    for row in range(len(groups)):
        group = groups[row]
        total = 0.0
        for channel in range(values.shape[1]):
            weight = imaging[row, channel]
            if weight > 0:
                place = starts[group] + (channel >> halvings[group])
                value_sums[place] += weight * values[row, channel]
                sums[place] += weight
                squares[place] += weight * (weight / own[row, channel])
                total += weight
        row_weights[row] = total
