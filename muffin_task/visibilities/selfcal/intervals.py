"""The spans of time and of frequency over which a gain is constant."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

_PART_WIDTHS = 0.01, 0.15  # of their frequency, unless a window is narrower
_LEAST_PARTS = 2.5  # in the whole band, so that a phase's growth with frequency shows
_SAME = 1e-3  # of a long step; windows that were averaged apart differ by less in their times
_JITTER = 0.01  # of an interval, by which the times of its data may be off


def integrations(times: np.ndarray) -> np.ndarray:
    """``(integration, 2)``: the first and last of the sorted times of each."""
    steps = np.diff(times)
    is_new = steps > _SAME * np.quantile(steps, 0.9) if len(steps) else steps
    return merged(np.column_stack([times, times]), np.flatnonzero(np.append(True, is_new)))


def starts_of(times: np.ndarray, seconds: float) -> np.ndarray:
    """The index of the first of the sorted ``times`` in each interval of that length."""
    starts = [0]
    while True:
        following = int(np.searchsorted(times, times[starts[-1]] + (1 - _JITTER) * seconds))
        if (following := max(following, starts[-1] + 1)) == len(times):
            return np.array(starts)
        starts.append(following)


def doubling(times: np.ndarray) -> Iterator[float]:
    """Lengths from the usual step between the ``times`` to one that holds them all."""
    seconds = float(np.median(np.diff(times))) if len(times) > 1 else math.inf
    while (1 - _JITTER) * seconds <= np.ptp(times):
        yield seconds
        seconds *= 2
    yield math.inf


def merged(spans: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """``(span, 2)`` for the runs of them that begin at those indices."""
    return np.column_stack([spans[starts, 0], np.maximum.reduceat(spans[:, 1], starts)])


def parts_of_band(windows: Iterable[np.ndarray]) -> np.ndarray:
    """``(part, 2)`` from each window's frequencies. Overlapping windows part in the middle."""
    spans = []
    windows = [np.sort(frequencies) for frequencies in windows]
    whole = np.ptp(np.log(np.concatenate(windows)))
    width = np.clip(whole / _LEAST_PARTS, *_PART_WIDTHS)
    for frequencies in windows:
        count = math.ceil(np.log(frequencies[-1] / frequencies[0]) / width)
        pieces = np.array_split(frequencies, np.clip(count, 1, len(frequencies)))
        spans += [(piece[0], piece[-1]) for piece in pieces]
    parts: list[tuple[float, float]] = []
    for low, high in sorted(spans):
        if parts and (low + high) / 2 <= parts[-1][1]:
            parts[-1] = parts[-1][0], max(high, parts[-1][1])
        else:
            parts.append((low, high))
    return np.array(parts)
