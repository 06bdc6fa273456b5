"""One look at the residual: its means over runs of bands, and the noise around each pixel.

Calibration errors, an imperfect PSF and sources not yet subtracted all leave sidelobes. They are
told from the sky in one way: what counts must stand out from the scatter around it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.deconvolution.rounded_means import RoundedMean
from muffin_task.runtime.team import by_rows
from muffin_task.solver.components.matched_filter import SHARP, MatchedFilter
from muffin_task.solver.detection.far_sidelobes import FarSidelobes
from muffin_task.solver.detection.noise import Noise
from muffin_task.solver.detection.unevenness import Unevenness

_FALSE_ALARMS = 0.025  # at most, in a search of pure noise at one scale and one length of run
_GROWTH = 4  # of the runs' lengths
_WINDOW = 6  # beams on a side: wide enough that a source does not raise its own local noise
_WINDOW_SCATTER = 1.25  # what chance makes of the noise in so few beams
_SAMPLED_BANDS = 4

Image = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Run:
    """Neighbouring live bands, which are averaged."""

    bands: np.ndarray
    weights: np.ndarray  # with a sum of 1
    rivals: int  # the number of runs of its length

    def limit(self, trials: float) -> float:
        """The signal to noise that noise alone seldom reaches in so many independent places."""
        return float(np.sqrt(2 * np.log((self.rivals * trials + 30) / _FALSE_ALARMS)))

    def noise(self, by_band: np.ndarray) -> float:
        return float(np.linalg.norm(self.weights * by_band[self.bands]))


class LocalNoise(NamedTuple):
    """It is interpolated only where it is asked for."""

    samples: np.ndarray
    step: int  # pixels between them
    floor: np.ndarray  # at every pixel

    @property
    def lowest(self) -> float:
        return float(np.maximum(self.samples.min(), self.floor[:: self.step, :: self.step].min()))

    def at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        places = np.array([y, x]) / self.step
        levels = ndimage.map_coordinates(self.samples, places, order=1, mode="nearest")
        return np.maximum(levels, self.floor[y, x])


class View:
    """``cube`` has been through the matched filter, and ``sharp`` through the high-pass one too.

    No band's noise is taken to be below its ``least``. A view is void once its cubes change.
    """

    def __init__(
        self,
        matched: MatchedFilter,
        cube: np.ndarray,
        sharp: np.ndarray,
        noise: Noise,
        least: np.ndarray,
        far_sidelobes: FarSidelobes,
    ) -> None:
        self.matched = matched
        self.observation = observation = matched.observation
        self.least = observation.share.gather(least)
        self._uptake = observation.share.gather(noise.uptake.by_band)
        self.quiet = noise.quiet
        self.cube, self.sharp = cube, sharp
        self.trials = cube[0].size / (matched.beam / 2) ** 2  # a peak may lie anywhere
        self.far_sidelobes = far_sidelobes
        pixels = np.flatnonzero(noise.quiet)
        self._quiet_pixels = pixels[:: 1 + len(pixels) // 50_000 * 2].copy()
        self.band_noise = np.maximum(self.levels(self.sharp), self.least)  # of the sharp images
        self.runs = list(_runs_by_length(observation.all_live, self.band_noise))
        (self.all_bands,) = self.runs[-1]
        self._local: dict[tuple[int, int], np.ndarray] = {}

    def levels(self, cube: np.ndarray) -> np.ndarray:
        """The noise of every band before the fit; NaN if it is flagged."""
        observation, levels = self.observation, np.full(len(cube), np.nan)

        def measure(band: int) -> float:
            if observation.valid is None:
                return self.level(cube[band])
            valid = observation.valid[band]
            pixels = self._quiet_pixels[valid.take(self._quiet_pixels)]
            return robust_rms(cube[band].take(pixels) if len(pixels) else cube[band][valid])

        levels[observation.live] = observation.team.map(measure, observation.live_bands)
        return observation.share.gather(levels) / np.sqrt(1 - self._uptake)

    def level(self, image: np.ndarray) -> float:
        return robust_rms(image.take(self._quiet_pixels)) if len(self._quiet_pixels) else 0.0

    def means(
        self, runs: list[Run], cube: np.ndarray, hidden: np.ndarray | None = None
    ) -> list[tuple[Run, Image]]:
        """For the runs that hold any of this rank's bands, what gives their mean image.

        ``hidden`` pixels count as zero. Only runs that are spread over ranks are summed at once.
        """
        share = self.observation.share
        means: list[tuple[Run, Image]] = []
        for run in runs:
            mean = self._rounded(run)
            has_any = any(band in share.own for band in run.bands.tolist())
            if len(mean.owners) > 1:
                means += [(run, mean.among(mean.owners, cube, hidden).view)] * has_any
            elif has_any and len(run.bands) == 1:
                band = int(run.bands[0]) - share.own.start
                means += [(run, partial(_plane, cube, hidden, band))]
            elif has_any:
                means += [(run, partial(mean.alone, cube, hidden))]
        return means

    def plain_means(self, length: int) -> list[Image]:
        """For the runs of the ``length``-th length that hold any of this rank's bands."""
        if length < len(self.runs) - 1:
            return [image for _, image in self.means(self.runs[length], self.cube)]
        return [self.mean_plain.view] * (len(self.observation.live_bands) > 0)

    @cached_property
    def sharp_means(self) -> list[list[tuple[Run, np.ndarray]]]:
        """By length, for the runs that hold any of this rank's bands."""
        team = self.observation.team
        lazy = [self.means(runs, self.sharp) for runs in self.runs[:-1]]
        shorter = [team.map(lambda mean: (mean[0], mean[1]()), means) for means in lazy]
        has_data = len(self.observation.live_bands) > 0
        return [*shorter, [(self.all_bands, self.mean_sharp)] * has_data]

    @cached_property
    def mean_sharp(self) -> np.ndarray:
        """Of all bands, on every rank."""
        return self.mean(self.sharp)

    @cached_property
    def mean_plain(self) -> np.ndarray:
        return self.mean(self.cube)

    @cached_property
    def plain_ratio(self) -> float:
        """The noise of the plain mean over that of the sharp one."""
        sharp = self.level(self.mean_sharp)
        return self.level(self.mean_plain) / sharp or 1.0 if sharp else 1.0

    @cached_property
    def measured_noise(self) -> float:
        """That of the whole sharp mean, whatever the floor, over that of its bands."""
        return self.level(self.mean_sharp) / self.all_bands.noise(self.band_noise)

    def excess_noise(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The local noise of the sharp mean at those pixels, over that of its bands."""
        run = self.all_bands
        return self.local_noise(run, self.mean_sharp).at(y, x) / run.noise(self.band_noise)

    def mean(self, cube: np.ndarray) -> np.ndarray:
        """Of all bands, on every rank."""
        everyone = range(self.observation.share.ranks.size)
        return self._rounded(self.all_bands).among(everyone, cube)

    def _rounded(self, run: Run) -> RoundedMean:
        noise = run.noise(self.band_noise)
        return RoundedMean(self.observation.share, run.bands, run.weights, noise)

    def local_noise(self, run: Run, sharp: np.ndarray) -> LocalNoise:
        """Of the run's sharp image."""
        stride = max(int(self.matched.beam / 2), 1)
        key = int(run.bands[0]), len(run.bands)
        side = int(_WINDOW * self.matched.beam / stride) // 2 * 2
        if key not in self._local:
            samples = np.pad(sharp[::stride, ::stride], side // 2, "symmetric")
            windows = np.lib.stride_tricks.sliding_window_view(samples, (side, side))
            windows = windows[:: side // 2, :: side // 2]
            scatter = np.empty(windows.shape[:2], samples.dtype)

            def measure(rows: slice) -> None:
                scatter[rows] = robust_rms(windows[rows], axes=2)

            by_rows(measure, len(windows), windows.size)
            self._local[key] = np.maximum(scatter / _WINDOW_SCATTER, self.least_noise(run, sharp))
        return LocalNoise(self._local[key], stride * side // 2, self.far_sidelobes.sharp)

    def own_scatter(self) -> float:
        """The local noise from a unit point's own sidelobes. All ranks must call it."""
        kernels = self.matched.kernels(SHARP)
        middle = kernels.shape[1] // 2
        reach = int(_WINDOW * self.matched.beam / 2)
        near = slice(middle - reach, middle + reach)
        bands = self.observation.sample(_SAMPLED_BANDS)
        peaks = self.matched.peaks(SHARP)
        scatters = [robust_rms(kernels[band, near, near]) / peaks[band] for band in bands]
        return self.observation.share.median(scatters) / _WINDOW_SCATTER

    def unevenness(self) -> Unevenness:
        """From the mean of the bands, in which errors that they share stand out most."""
        run = self.all_bands
        local = self.local_noise(run, self.mean_sharp)
        noise = run.noise(self.band_noise)
        band_noise = float(np.nanmedian(self.band_noise))
        return Unevenness.of(local.samples / noise, local.step, band_noise / noise)

    def least_noise(self, run: Run, sharp: np.ndarray) -> float:
        """The local noise is nowhere lower. A fit can take more from a mean than from its bands."""
        return max(self.level(sharp), run.noise(self.band_noise), self.floor(run))

    def floor(self, run: Run) -> float:
        """The errors that set it are common to the bands, and do not average down."""
        return float(run.weights @ self.least[run.bands])


def _plane(cube: np.ndarray, hidden: np.ndarray | None, band: int) -> np.ndarray:
    return cube[band] if hidden is None else cube[band] * ~hidden[band]


def _runs_by_length(bands: np.ndarray, noise: np.ndarray) -> Iterator[list[Run]]:
    """The bands split into ever longer runs, from single ones to all."""
    length = 1
    while length < _GROWTH * len(bands):
        parts = np.array_split(bands, -(-len(bands) // length))
        yield [Run(p, noise[p] ** -2 / np.sum(noise[p] ** -2), len(parts)) for p in parts]
        length *= _GROWTH
