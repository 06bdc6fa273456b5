"""The thermal noise of the visibilities, from differences in which the sky and its errors cancel.

Weights seldom have the scale of the true variances, so that scale is measured.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from muffin_task.formats.measurement_set.main_table import Chunk, MeasurementSet
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.runtime.share import Share
from muffin_task.visibilities.dataset import Dataset

_CHANNELS = 32  # of a window, that are read
_APART = 3  # channels; Hanning smoothing leaves closer ones with the same noise
_LEAST_PAIRS = 50
_CLIPPING = 20.0  # times the median power, which noise exceeds once in a million


def unit_variances(dataset: Dataset, share: Share) -> np.ndarray:
    """In this rank's bands, that of the real part of a sample of weight 1; NaN if unknown."""
    variance_of = cache(_unit_variance)
    variances = np.full(len(share.own), np.nan)
    for index, band in enumerate(share.own):
        windows = list(dataset.spectral.windows_of(range(band, band + 1)))
        values = np.array([variance_of(ms, window) for ms, window, _ in windows])
        counts = np.array([ms.count(window) * len(wanted) for ms, window, wanted in windows])
        if (is_known := np.isfinite(values)).any():
            variances[index] = np.average(values[is_known], weights=counts[is_known])
    return variances


def _unit_variance(ms: MeasurementSet, window: Window) -> float:
    """Each difference may keep some sky, so the least of them counts."""
    first = max(len(window.channels) - _CHANNELS, 0) // 2
    wanted = np.arange(len(window.channels))[first : first + _CHANNELS]
    if not window.recipe("I").any():
        return np.nan
    between_channels = []
    between_times = []
    for chunk in ms.stretches(window, wanted, "I"):
        baselines = chunk.antennas[:, 0].astype(int) << 32 | chunk.antennas[:, 1]
        between_channels.append(_powers(chunk, np.s_[:, _APART:], np.s_[:, :-_APART]))
        order = np.lexsort((chunk.times, chunk.setups, baselines))
        is_pair = (np.diff(baselines[order]) == 0) & (np.diff(chunk.setups[order]) == 0)
        between_times.append(_powers(chunk, order[1:][is_pair], order[:-1][is_pair]))
    kinds = between_channels, between_times, list(_between_hands(ms, window, wanted))
    powers = (np.concatenate(parts) for parts in kinds if parts)
    variances = (_variance(part) for part in powers if len(part) >= _LEAST_PAIRS)
    # Converters fill both hands with the same values.
    return min((variance for variance in variances if variance > 0), default=np.nan)


def _between_hands(ms: MeasurementSet, window: Window, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """The difference of the parallel hands is Q for linear feeds, and V for circular ones."""
    hands = window.recipe("I") != 0
    for stokes in "QV":
        if np.array_equal(window.recipe(stokes) != 0, hands):
            for chunk in ms.stretches(window, wanted, stokes):
                yield (chunk.weights * np.abs(chunk.values) ** 2)[chunk.weights > 0]


def _powers(chunk: Chunk, these: Any, those: Any) -> np.ndarray:
    """Of the differences of those samples, as if each had a weight of 1."""
    values, weights = chunk.values, chunk.weights
    first, second = weights[these], weights[those]
    both = (first > 0) & (second > 0)
    differences = (values[these] - values[those])[both]
    return np.abs(differences) ** 2 / (1 / first[both] + 1 / second[both])


def _variance(powers: np.ndarray) -> float:
    return float(np.mean(powers[powers <= _CLIPPING * np.median(powers)]) / 2)
