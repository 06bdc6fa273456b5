"""The cube's frame of rest and its bands, and where each sample of a set falls among them."""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.options.imaging import Imaging
from muffin_task.options.imaging_kinds import FRAMES, parse_spectral
from muffin_task.visibilities.spectral.bands import Bands, even_grid, group_channels
from muffin_task.visibilities.spectral.doppler import approach

logger = logging.getLogger(__name__)

_LARGEST_SHIFT = 2.5e-4  # between any two of the frames, as a part of the frequency


class Portion(NamedTuple):
    """Some channels of a chunk, as they enter one band."""

    band: int
    channels: np.ndarray  # in ascending order of frequency
    shares: np.ndarray  # (row, channel), with one row if all have the same


class SpectralFrame:
    def __init__(
        self, sets: Sequence[MeasurementSet], imaging: Imaging, direction: np.ndarray, stokes: str
    ) -> None:
        """``direction`` is a unit vector in ICRS."""
        self._sets, self._direction, self._is_grid = sets, direction, imaging.is_line_cube
        self._sites = {ms.path: _site(ms) for ms in sets} if self._is_grid else {}
        frames = sorted({window.frame for ms in sets for window in ms.windows.values()} - {""})
        self.rest_frequency = imaging.restfreq or self._listed_rest_frequency()
        if self._is_grid:
            # Frequencies at rest with the source, or in no frame, cannot be converted.
            default = "LSRK" if set(frames) & set(FRAMES.values()) else next(iter(frames), "")
            self.name = FRAMES[imaging.outframe] if imaging.outframe else default
            self.bands = self._grid(imaging)
        elif len(frames) > 1:
            raise InputError(
                f"the frequencies are in different frames, {' and '.join(frames)}; give outframe, "
                "and nchan, to convert them"
            )
        else:
            self.name, self.bands = next(iter(frames), ""), self._groups(imaging.nchan, stokes)

    def windows_of(self, bands: range) -> Iterator[tuple[MeasurementSet, Window, np.ndarray]]:
        """Each window that may share in those bands, with the indices of its channels that may."""
        for ms in self._sets:
            for window in ms.windows.values():
                reach = (window.widths / 2 + _LARGEST_SHIFT * window.frequencies) * self._is_grid
                wanted = self.bands.near(
                    bands, window.frequencies - reach, window.frequencies + reach
                )
                if len(wanted):
                    yield ms, window, wanted

    def portions(
        self,
        window: Window,
        wanted: np.ndarray,
        factors: np.ndarray,
        bands: range,
    ) -> Iterator[Portion]:
        """Of rows with those Doppler `factors`."""
        factors = factors if np.ptp(factors) else factors[:1]
        frequencies, widths = window.frequencies[wanted], np.maximum(window.widths[wanted], 1e-3)
        reach = widths / 2 * self._is_grid
        low, high = (frequencies - reach) * factors.min(), (frequencies + reach) * factors.max()
        for band in bands:
            if len(channels := self.bands.near(range(band, band + 1), low, high)):
                channels = channels[np.argsort(frequencies[channels], kind="stable")]
                seen = factors[:, None] * frequencies[channels]
                shares = self.bands.shares(band, seen, widths[channels])
                yield Portion(band, channels, shares)

    def factors(self, ms: MeasurementSet, window: Window, times: np.ndarray) -> np.ndarray:
        """From the window's frame to the cube's. One that moves is held as it was at the start."""
        if not self._is_grid or (window.frame == self.name and self.name not in FRAMES.values()):
            return np.ones(len(times))
        first = self._sets[0]
        target = approach(self.name, _start(first), self._sites[first.path], self._direction)
        return target / approach(window.frame, times, self._sites[ms.path], self._direction)

    def _groups(self, count: int | None, stokes: str) -> Bands:
        frequencies, widths = channels_of(self._sets)
        bands = group_channels(frequencies, widths, count)
        if not bands.has_slopes:
            return bands
        weights = [ms.channel_weights(w, stokes) for ms in self._sets for w in ms.windows.values()]
        return bands.weighted(frequencies, np.concatenate(weights))

    def _grid(self, imaging: Imaging) -> Bands:
        """Channels are placed as they were at the start of each set."""
        edges, factors = [], []
        for ms in self._sets:
            for window in ms.windows.values():
                factors.append(float(self.factors(ms, window, _start(ms))[0]))
                edges += [
                    factors[-1] * (window.frequencies + side * window.widths)
                    for side in (-0.5, 0.5)
                ]
        first = next(iter(self._sets[0].windows.values()))
        whole = next(
            w for w in self._sets[0].subtables.windows() if w.description == first.description
        )
        if not (width := factors[0] * float(first.widths[0])) > 0:
            raise InputError(f"{self._sets[0].path} has channels without a width")
        start, step = (
            parse_spectral(text) if text else None for text in (imaging.start, imaging.width)
        )
        span = min(edge.min() for edge in edges), max(edge.max() for edge in edges)
        return even_grid(
            span,
            factors[0] * whole.frequencies,
            width,
            start,
            step,
            imaging.nchan,
            self.rest_frequency,
        )

    def _listed_rest_frequency(self) -> float | None:
        """The one nearest to the selected channels."""
        listed = [
            frequency
            for ms in self._sets
            for source in {field.source for field in ms.fields.values()}
            for frequency in ms.subtables.rest_frequencies(
                source, {w.number for w in ms.windows.values()}
            )
        ]
        centre = np.median(channels_of(self._sets)[0])
        return min(listed, key=lambda frequency: abs(frequency - centre), default=None)


def channels_of(sets: Sequence[MeasurementSet]) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the widths of all selected channels."""
    windows = [window for ms in sets for window in ms.windows.values()]
    frequencies, widths = [w.frequencies for w in windows], [w.widths for w in windows]
    return np.concatenate(frequencies), np.concatenate(widths)


def _start(ms: MeasurementSet) -> np.ndarray:
    return np.array([min(part.start for part in ms.parts.values())])


def _site(ms: MeasurementSet) -> np.ndarray:
    """The Earth's centre if no antenna has a place."""
    places = [p for p in ms.subtables.column("ANTENNA", "POSITION") if p is not None and p.any()]
    return np.nan_to_num(np.mean(places, axis=0)) if places else np.zeros(3)
