"""The cube's frame of rest and its bands, and where each sample of a set falls among them."""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.sites import site_of
from muffin_task.formats.measurement_set.subtables import Field, Window
from muffin_task.options.imaging import Imaging
from muffin_task.options.imaging_kinds import FRAMES, parse_spectral
from muffin_task.visibilities.directions.phase_centres import axes, in_frame
from muffin_task.visibilities.spectral.bands import (
    Bands,
    distinct_channels,
    even_grid,
    group_channels,
)
from muffin_task.visibilities.spectral.doppler import approach

logger = logging.getLogger(__name__)

_LARGEST_SHIFT = 2.5e-4  # between any two of the frames, as a part of the frequency
_TOO_WIDE = 1.5  # times a band and its finest channels; wider ones would flatten its lines


class Portion(NamedTuple):
    """Some channels of a chunk, as they enter one band."""

    band: int
    channels: np.ndarray  # in ascending order of frequency
    shares: np.ndarray  # (row, channel), with one row if all have the same


class SpectralFrame:
    def __init__(self, sets: Sequence[MeasurementSet], imaging: Imaging, stokes: str) -> None:
        self._sets = sets
        self._is_grid = imaging.is_line_cube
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
        self._widest = self._widest_channels()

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

    def imaged_portions(
        self, window: Window, wanted: np.ndarray, factors: np.ndarray, bands: range
    ) -> list[Portion]:
        """Without those of channels that are too wide for a band which has finer ones."""
        portions = self.portions(window, wanted, factors, bands)
        return [one for one in portions if window.resolution <= self._widest[one.band]]

    def factors(
        self, ms: MeasurementSet, window: Window, times: np.ndarray, setups: np.ndarray
    ) -> np.ndarray:
        """From the window's frame to the cube's, each row towards its own field."""
        factors = np.ones(len(times))
        for code in np.unique(setups).tolist() if self._is_grid else ():
            # Rows that are flagged whole may be of no setup.
            if setup := ms.setups.get(code):
                rows = setups == code
                factors[rows] = self._towards(setup.field, ms, window, times[rows])
        return factors

    def _towards(
        self, field: Field, ms: MeasurementSet, window: Window, times: np.ndarray
    ) -> np.ndarray:
        """A frame of the cube that moves is held as it was at the start."""
        if window.frame == self.name and self.name not in FRAMES.values():
            return np.ones(len(times))
        first = self._sets[0]
        direction = axes(in_frame(field.centre, field.frame, "ICRS"))[2]
        target = approach(self.name, _start(first), self._sites[first.path], direction)
        return target / approach(window.frame, times, self._sites[ms.path], direction)

    def _widest_channels(self) -> np.ndarray:
        """That each band takes."""
        bands = self.bands
        spans = bands.upper - bands.lower
        within = {}  # the bands that each window reaches
        for ms in self._sets:
            for window in ms.windows.values():
                factor = self._first_factor(ms, window) if self._is_grid else 1.0
                reach = window.widths / 2 * self._is_grid
                lows = np.sort(factor * window.frequencies - reach)
                highs = np.sort(factor * window.frequencies + reach)
                below = np.searchsorted(highs, bands.lower, "left")
                within[ms.path, window] = np.searchsorted(lows, bands.upper, "right") > below
        finest = np.min([np.where(has, w.resolution, np.inf) for (_, w), has in within.items()], 0)
        # The span of a group runs between the centres of its outermost channels.
        widest = _TOO_WIDE * (np.maximum(spans, finest) if self._is_grid else spans + finest)
        for (path, window), has in within.items():
            if count := np.count_nonzero(has & (window.resolution > widest)):
                logger.warning(
                    "spw %d of %s is left out of %d bands, which have finer channels than its "
                    "%.4g kHz",
                    *(window.number, path, count, window.resolution / 1e3),
                )
        return widest

    def _first_factor(self, ms: MeasurementSet, window: Window) -> float:
        field = next(iter(ms.fields.values()))
        return float(self._towards(field, ms, window, _start(ms))[0])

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
                factors.append(self._first_factor(ms, window))
                edges += [
                    factors[-1] * (window.frequencies + side * window.widths)
                    for side in (-0.5, 0.5)
                ]
        first = next(iter(self._sets[0].windows.values()))
        if not (width := factors[0] * float(first.widths[0])) > 0:
            raise InputError(f"{self._sets[0].path} has channels without a width")
        start, step = (
            parse_spectral(text) if text else None for text in (imaging.start, imaging.width)
        )
        span = min(edge.min() for edge in edges), max(edge.max() for edge in edges)
        return even_grid(
            span,
            factors[0] * counted_channels(self._sets[0]),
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
    widths = [np.minimum(window.widths, window.spacing) for window in windows]
    return np.concatenate([window.frequencies for window in windows]), np.concatenate(widths)


def counted_channels(ms: MeasurementSet) -> np.ndarray:
    """As tclean counts them: all of one window in its order, or all of several from the lowest."""
    numbers = {window.number for window in ms.windows.values()}
    whole = {w.number: w for w in ms.subtables.windows() if w.number in numbers}.values()
    frequencies = np.concatenate([window.frequencies for window in whole])
    if len(whole) == 1:
        return frequencies
    return distinct_channels(frequencies, np.concatenate([w.widths for w in whole]))[0]


def _start(ms: MeasurementSet) -> np.ndarray:
    return np.array([min(part.start for part in ms.parts.values())])


def _site(ms: MeasurementSet) -> np.ndarray:
    if (site := site_of(ms.subtables)) is not None:
        return site
    if any(window.frame == "TOPOCENT" for window in ms.windows.values()):
        logger.warning(
            "the antennas' positions in %s are no place on the Earth, so its turning is left out "
            "of the Doppler shift: up to 0.47 km/s",
            ms.path,
        )
    return np.zeros(3)
