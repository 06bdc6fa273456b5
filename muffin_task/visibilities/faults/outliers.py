"""Which samples a model misses by far more than it misses their neighbours.

Neighbours are the samples of about the same length and direction of baseline. So emission that the
model lacks raises the level where it is seen, and is no outlier. A line or a flare is seen only in
some channels or times, which are then each other's only neighbours.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.visibilities.fourier.gridding import Gridder
from muffin_task.visibilities.holding.blocks import Block, by_antenna

_RARITY = 5.0  # noise alone makes an outlier in one batch of e to this power
_MODEL_ERROR = 0.01  # of its amplitude, by which any model may miss data that have no noise
_INNERMOST = 8  # rows in the ring of the shortest baselines; each further ring has twice as many
_SECTORS = 6
_LEAST_ROWS = 5  # for a sector's median; with fewer the ring's counts
_MEDIAN_OF = 1 << 12  # samples, which give it to 2%
_CROWDED = 3.0  # times the typical share of outliers in a channel or a time
_LEAST_BASELINES = 10  # on which a line or a flare must show, unless that is over half of them
_MOST_IMAGED = 32  # runs of channels or times in a batch; the rest pass for sky
_COHERENT = 1.5  # times the peak that is left when each baseline is given a random phase
_ROUGH = 1e3  # the gridder's slack, since only a peak is wanted
_DEAD = 0.25  # of the typical antenna's response to the model
_SIGNIFICANT = 5.0  # σ


class Faulty(NamedTuple):
    """``(row, channel)``, true for those that are to lose their weight."""

    silent: np.ndarray  # the samples of dead antennas
    wild: np.ndarray


def find_faulty(data: Block, predicted: np.ndarray, gridder: Gridder) -> Faulty:
    is_lost = np.zeros(data.values.shape, bool)
    residual = replace(data, values=data.values - predicted)
    powers = _squared(residual.values)
    powers *= residual.weights
    level = _level(powers, residual.weights > 0)
    is_dead = _of_dead_antennas(residual, predicted, level)
    if is_dead.any():
        is_lost[is_dead] = data.weights[is_dead] > 0
        residual = residual.without(is_lost)
        powers[is_dead] = 0
    return Faulty(is_lost, _find_outliers(residual, powers, predicted, gridder))


def _find_outliers(
    residual: Block, powers: np.ndarray, predicted: np.ndarray, gridder: Gridder
) -> np.ndarray:
    counted = residual.weights > 0
    limit = np.log(powers.size) + _RARITY
    level = _level(powers, counted)
    is_wild = powers > limit * level
    if is_wild.any():
        places = np.nonzero(is_wild)
        allowed = residual.weights[places] * _squared(_MODEL_ERROR * predicted[places])
        is_wild[places] = powers[places] > limit * allowed
        is_wild &= _is_beyond_neighbours(residual.uvw, powers, counted, is_wild, limit)
        _spare_the_sky(residual, powers, is_wild, limit, gridder)
    return is_wild


def _squared(values: np.ndarray) -> np.ndarray:
    return np.square(values.real) + np.square(values.imag)


def _level(powers: np.ndarray, counted: np.ndarray) -> float:
    """The mean that noise with their median would have; NaN if none is counted."""
    if powers.size > _MEDIAN_OF:
        some = np.random.default_rng(0).integers(powers.size, size=_MEDIAN_OF)
        if (is_counted := counted.take(some)).sum() > _MEDIAN_OF // 4:
            return float(np.median(powers.take(some[is_counted])) / np.log(2))
    return float(np.median(powers[counted]) / np.log(2)) if counted.any() else np.nan


def _is_beyond_neighbours(
    uvw: np.ndarray, powers: np.ndarray, counted: np.ndarray, is_suspect: np.ndarray, limit: float
) -> np.ndarray:
    """Only the rows with suspects are judged."""
    rows = np.flatnonzero(counted.any(axis=1))
    rows = rows[np.argsort(np.hypot(uvw[rows, 0], uvw[rows, 1]))]
    sectors = np.floor(np.arctan2(uvw[:, 1], uvw[:, 0]) * (_SECTORS / np.pi)) % _SECTORS
    edges = _INNERMOST * (2 ** np.arange(1, np.log2(1 + len(rows) / _INNERMOST) - 0.5) - 1)
    rings = np.split(rows, edges.astype(int))
    has_suspect = np.logical_or.reduce(is_suspect, axis=1)
    levels = np.zeros(len(uvw), powers.dtype)

    def level_in(ring: np.ndarray, sector: float) -> float:
        cell = ring[sectors[ring] == sector]
        cell = cell if len(cell) >= _LEAST_ROWS else ring
        cell = cell[:: 1 + len(cell) * powers.shape[1] // _MEDIAN_OF]
        return _level(powers[cell], counted[cell])

    for number, ring in enumerate(rings):
        suspects = ring[has_suspect[ring]]
        for sector in np.unique(sectors[suspects]):
            # Emission that fades within a ring is brightest at its inner edge.
            nearest = rings[max(number - 1, 0) : number + 1]
            level = max(level_in(one, sector) for one in nearest)
            levels[suspects[sectors[suspects] == sector]] = level
    return powers > limit * levels[:, None]


def _spare_the_sky(
    residual: Block, powers: np.ndarray, is_wild: np.ndarray, limit: float, gridder: Gridder
) -> None:
    """Judge anew, in ``is_wild``, the channels and times whose outliers could be a source."""
    counted = residual.weights > 0
    baselines = residual.baselines
    uvw = residual.uvw
    for number, (rows, channels) in enumerate(_crowded_runs(residual, is_wild, baselines)):
        run = np.ix_(rows, channels)
        suspects = np.zeros((len(rows), is_wild.shape[1]), bool)
        suspects[:, channels] = is_wild[run]
        if not suspects.any():
            continue
        if number >= _MOST_IMAGED or _could_be_sky(residual.of_rows(rows), suspects, gridder):
            own = powers[run]
            is_wild[run] &= own > limit * _level(own, counted[run])
            is_wild[run] &= _is_beyond_neighbours(uvw[rows], own, counted[run], is_wild[run], limit)


def _crowded_runs(
    residual: Block, is_wild: np.ndarray, baselines: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows and channels of each run of channels, and then of times, with many outliers."""
    least = min(_LEAST_BASELINES, (baselines.max() + 2) // 2)
    if np.count_nonzero(is_wild) < least:
        return
    counted = residual.weights > 0
    all_rows, all_channels = (np.arange(n) for n in is_wild.shape)

    def runs(labels: np.ndarray, axis: int) -> np.ndarray:
        """The number of the run for each label, or 0."""
        places = np.nonzero(is_wild)
        totals = np.bincount(labels, np.count_nonzero(counted, axis=1 - axis))
        wild_labels = labels[places[axis]]
        shares = np.bincount(wild_labels, minlength=len(totals)) / np.maximum(totals, 1)
        pairs = np.unique(baselines[places[0]] * len(totals) + wild_labels)
        is_crowded = shares > _CROWDED * np.quantile(shares[totals > 0], 0.5, method="lower")
        is_wide = np.bincount(pairs % len(totals), minlength=len(totals)) >= least
        return np.asarray(ndimage.label(is_crowded & is_wide)[0][labels])

    numbers = runs(all_channels, 1)
    for number in range(1, numbers.max() + 1):
        yield all_rows, np.flatnonzero(numbers == number)
    # In a block that was flattened, the stretch tells a row's channel.
    for name in ("stretch", "time"):
        numbers = runs(np.unique(residual.rows[name], return_inverse=True)[1], 0)
        for number in range(1, numbers.max() + 1):
            yield np.flatnonzero(numbers == number), all_channels


def _could_be_sky(residual: Block, is_suspect: np.ndarray, gridder: Gridder) -> bool:
    """Whether their phases add up somewhere in the image, or are too few to tell."""
    rows = np.flatnonzero(is_suspect.any(axis=1))
    residual = residual.of_rows(rows)
    phases = np.exp(1j * np.angle(residual.values)) * is_suspect[rows]
    baselines = residual.baselines
    scrambling = np.exp(2j * np.pi * np.random.default_rng(0).random(baselines.max() + 1))
    peak, chance = (
        np.abs(gridder.image(residual.uvw, values, _ROUGH, residual.per_metre)).max()
        for values in (phases, phases * scrambling[baselines, None])
    )
    return bool(_COHERENT * chance < peak or _COHERENT * chance > np.count_nonzero(is_suspect))


def _of_dead_antennas(residual: Block, predicted: np.ndarray, level: float) -> np.ndarray:
    """The rows of those that show next to nothing of the model, however faint a sample is."""
    antennas = residual.rows["antennas"]
    weighted = predicted.conj() * residual.weights
    expected = np.einsum("rc,rc->r", weighted, predicted).real
    missed = np.einsum("rc,rc->r", weighted, residual.values)
    count = antennas.max() + 1
    expected = by_antenna(antennas, expected, count).real
    missed = by_antenna(antennas, missed, count)
    is_tested = expected > 0
    if not is_tested.any():
        return np.zeros(len(antennas), bool)
    # An antenna whose phase is wrong is alive.
    responses = np.abs(1 + missed / np.where(is_tested, expected, 1))
    typical = np.median(responses[is_tested])
    is_dead = responses < _DEAD * typical
    is_dead &= (typical - responses) ** 2 * expected > _SIGNIFICANT**2 * level / 2
    return is_dead[antennas[:, 0]] | is_dead[antennas[:, 1]]
