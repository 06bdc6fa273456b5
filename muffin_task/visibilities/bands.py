"""Grouping channels into bands."""

from dataclasses import dataclass

import numpy as np

from muffin_task.errors import InputError

DEFAULT_COUNT = 8
# Channels lie in different receiver bands if this many widths, and this part of their frequency,
# apart.
_GAP_WIDTHS, _GAP_FRACTION = 4, 0.05


@dataclass(frozen=True)
class Bands:
    frequencies: np.ndarray  # the mean of each band's channels, rising
    lowest: np.ndarray  # the first channel of each
    width: float  # of the first

    def of(self, frequencies: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.lowest, frequencies, side="right") - 1

    def offsets(self, frequencies: np.ndarray) -> np.ndarray:
        """ν / ν_band − 1, whose mean over a band's channels is 0."""
        return frequencies / self.frequencies[self.of(frequencies)] - 1

    @property
    def are_single_channels(self) -> bool:
        return np.array_equal(self.frequencies, self.lowest)


def group_channels(frequencies: np.ndarray, widths: np.ndarray, count: int | None) -> Bands:
    """As evenly as can be, and never across a wide gap if there are bands enough."""
    channels, first = np.unique(frequencies, return_index=True)
    widths = widths[first]
    is_gap = np.diff(channels) > np.maximum(
        _GAP_WIDTHS * np.maximum(widths[1:], widths[:-1]), _GAP_FRACTION * channels[1:]
    )
    clusters = np.split(channels, np.flatnonzero(is_gap) + 1)
    count = count or min(max(DEFAULT_COUNT, len(clusters)), len(channels))
    if count > len(channels):
        raise InputError(f"nchan is {count}, but only {len(channels)} channels are selected")
    clusters = clusters if count >= len(clusters) else [channels]
    sizes, shares = np.array(list(map(len, clusters))), np.ones(len(clusters), int)
    for _ in range(count - len(clusters)):
        shares[np.argmax(sizes / shares)] += 1
    groups = [
        group
        for cluster, n in zip(clusters, shares, strict=True)
        for group in np.array_split(cluster, n)
    ]
    width = float(np.ptp(groups[0]) + widths[0]) or 1.0
    return Bands(np.array([g.mean() for g in groups]), np.array([g[0] for g in groups]), width)
