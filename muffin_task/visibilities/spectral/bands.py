"""From channels to bands: groups of whole channels, or an even grid that they are shared among."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.errors import InputError
from muffin_task.options.imaging_kinds import Spectral

DEFAULT_COUNT = 8
# Channels lie in different receiver bands if this many widths, and this part of their frequency,
# apart.
_GAP_WIDTHS, _GAP_FRACTION = 4, 0.05
_SAME_FREQUENCY = 1e-3  # this relative change moves a flux by about as much
_SAME_CHANNEL = 0.49  # of its width
_SLIVER = 0.02  # of a channel; less is not worth gridding it twice
_MOST_BANDS = 1 << 20
_ROUNDED = 0.25  # of a band; a width typed in km/s is seldom quite a channel's


@dataclass(frozen=True)
class Bands:
    frequencies: np.ndarray
    lower: np.ndarray  # edges; for groups, the first and the last channel
    upper: np.ndarray
    width: float  # of the first
    is_grid: bool = False

    def shares(self, band: int, frequencies: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The part of each channel that belongs to the band."""
        lower, upper = self.lower[band], self.upper[band]
        if not self.is_grid:
            return ((lower <= frequencies) & (frequencies <= upper)).astype(float)
        overlap = np.minimum(frequencies + widths / 2, upper) - np.maximum(
            frequencies - widths / 2, lower
        )
        return np.where(overlap > _SLIVER * np.minimum(widths, upper - lower), overlap / widths, 0)

    def per_channel(self, widths: np.ndarray) -> int:
        """How many bands repeat the data of the narrowest channel."""
        return max(math.ceil(widths.min() / self.width - _ROUNDED), 1) if self.is_grid else 1

    def near(self, bands: range, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The indices of the channels that may share in those bands, given the reach of each."""
        chosen = slice(bands.start, bands.stop)
        return np.flatnonzero(
            (high >= self.lower[chosen].min()) & (low <= self.upper[chosen].max())
        )

    @property
    def has_slopes(self) -> bool:
        """Whether a continuum can change within any band."""
        spans = (self.upper - self.lower) / self.frequencies
        return bool(np.any(spans > _SAME_FREQUENCY * self.is_grid))

    def weighted(self, frequencies: np.ndarray, weights: np.ndarray) -> "Bands":
        """At the mean frequencies of their data, unless those are as good as the present ones."""
        means = self.frequencies.copy()
        for band in range(len(means)):
            if (own := weights * self.shares(band, frequencies, frequencies)).any():
                means[band] = np.average(frequencies, weights=own)
        is_same = np.allclose(means, self.frequencies, rtol=_SAME_FREQUENCY, atol=0)
        return self if is_same else replace(self, frequencies=means)


def group_channels(frequencies: np.ndarray, widths: np.ndarray, count: int | None) -> Bands:
    """As evenly as can be, and never across a wide gap if there are bands enough."""
    channels, highest, widths = distinct_channels(frequencies, widths)
    is_gap = np.diff(channels) > np.maximum(
        _GAP_WIDTHS * np.maximum(widths[1:], widths[:-1]), _GAP_FRACTION * channels[1:]
    )
    numbers = np.arange(len(channels))
    clusters = np.split(numbers, np.flatnonzero(is_gap) + 1)
    count = count or min(max(DEFAULT_COUNT, len(clusters)), len(channels))
    if count > len(channels):
        raise InputError(f"nchan is {count}, but only {len(channels)} channels are selected")
    clusters = clusters if count >= len(clusters) else [numbers]
    sizes, shares = np.array(list(map(len, clusters))), np.ones(len(clusters), int)
    for _ in range(count - len(clusters)):
        shares[np.argmax(sizes / shares)] += 1
    groups = [
        group
        for cluster, n in zip(clusters, shares, strict=True)
        for group in np.array_split(cluster, n)
    ]
    centres = (channels + highest) / 2
    means = np.array([centres[group].mean() for group in groups])
    lower = channels[[group[0] for group in groups]]
    upper = highest[[group[-1] for group in groups]]
    return Bands(means, lower, upper, float(upper[0] - lower[0] + widths[0]) or 1.0)


def distinct_channels(
    frequencies: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest and highest frequency and the width of each, in ascending order.

    Channels less than half a width apart count as one, as do those of different days.
    """
    found: list[list[float]] = []
    for frequency, width in sorted(set(zip(frequencies.tolist(), widths.tolist(), strict=True))):
        if found and frequency - found[-1][0] <= _SAME_CHANNEL * min(width, found[-1][2]):
            found[-1][1] = frequency
        else:
            found.append([frequency, frequency, width])
    lowest, highest, widths = np.transpose(found)
    return lowest, highest, widths


def even_grid(
    span: tuple[float, float],
    channels: np.ndarray,
    channel_width: float,
    start: Spectral | None,
    width: Spectral | None,
    count: int | None,
    rest: float | None,
) -> Bands:
    """As tclean lays out a cube. Velocities follow the radio convention.

    All frequencies are in the cube's frame. ``span`` is that of the selected data, and
    ``channels`` are those among which ``start`` counts, in their order.
    """
    if rest is None and "m/s" in (start and start.unit, width and width.unit):
        raise InputError("a velocity needs restfreq, since the data give no rest frequency")
    per_speed = -(rest or 0) / speed_of_light
    step = channel_width
    if start and start.unit == "m/s":
        step = -step
    if start and start.unit == "chan" and channels[-1] < channels[0]:
        step = -step
    if width:
        step = width.amount * {"chan": step, "Hz": 1, "m/s": per_speed}[width.unit]
    elif count and not start:
        step = (span[1] - span[0]) / count
    if start is None:
        count = count or max(int((span[1] - span[0]) / abs(step) + _SLIVER), 1)
        first = span[0] + abs(step) * (0.5 if step > 0 else count - 0.5)
    elif start.unit == "chan":
        if start.amount >= len(channels):
            raise InputError(
                f"start is channel {start.amount:g}, but the data have {len(channels)}"
            )
        first = channels[int(start.amount)] + (step - np.copysign(channel_width, step)) / 2
    else:
        first = start.amount if start.unit == "Hz" else (rest or 0) + per_speed * start.amount
    wanted = count or max(np.floor((span[int(step > 0)] - first) / step + 0.5 + _SLIVER), 1)
    if wanted > _MOST_BANDS:
        raise InputError(f"that width gives {wanted:.3g} bands")
    centres = first + step * np.arange(wanted)
    lower, upper = centres - abs(step) / 2, centres + abs(step) / 2
    if lower.min() <= 0 or upper.max() <= span[0] or lower.min() >= span[1]:
        raise InputError(
            f"the cube spans {lower.min() / 1e6:.9g} to {upper.max() / 1e6:.9g} MHz, but the data "
            f"{span[0] / 1e6:.9g} to {span[1] / 1e6:.9g} MHz; check start, width and restfreq"
        )
    return Bands(centres, lower, upper, abs(step), is_grid=True)
