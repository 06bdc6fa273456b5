"""One look at the residual: its means over runs of bands, and the noise around each pixel.

Calibration errors, an imperfect PSF and sources not yet subtracted all leave sidelobes. They are
told from the sky in one way: what counts must stand out from the scatter around it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.runtime.share import precise_sum
from muffin_task.solver.components.matched_filter import MatchedFilter
from muffin_task.solver.detection.far_sidelobes import FarSidelobes

_FALSE_ALARMS = 0.025  # at most, in a search of pure noise at one scale and one length of run
_GROWTH = 4  # of the runs' lengths
_WINDOW = 6  # beams on a side: wide enough that a source does not raise its own local noise
_WINDOW_SCATTER = 1.25  # what chance makes of the noise in so few beams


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


class View:
    """``cube`` has been through the matched filter. No noise is taken to be below ``least``."""

    def __init__(
        self,
        matched: MatchedFilter,
        cube: np.ndarray,
        quiet: np.ndarray,
        least: float,
        far_sidelobes: FarSidelobes,
    ) -> None:
        self.matched, self.least = matched, least
        self.observation = observation = matched.observation
        self.cube = cube
        self.sharp = matched.sharpen(self.cube)
        self.trials = cube[0].size / (matched.beam / 2) ** 2  # a peak may lie anywhere
        self._quiet, self.far_sidelobes = quiet, far_sidelobes
        self.band_noise = np.maximum(self.levels(self.sharp), least)  # of the sharp images
        self.runs = list(_runs_by_length(observation.all_live, self.band_noise))
        self._local: dict[tuple[int, int], np.ndarray] = {}

    def levels(self, cube: np.ndarray) -> np.ndarray:
        """The noise of every band; NaN if it is flagged."""
        observation, levels = self.observation, np.full(len(cube), np.nan)
        levels[observation.live] = observation.team.map(
            lambda band: _level(cube[band], self._quiet), observation.live_bands
        )
        return observation.share.gather(levels)

    def means(self, runs: list[Run], *cubes: np.ndarray) -> list[tuple[Run, list[np.ndarray]]]:
        """The mean images of those runs that hold any of this rank's bands."""
        share, means = self.observation.share, []
        for run in runs:
            pairs = zip(run.bands.tolist(), run.weights.tolist(), strict=True)
            own = [(band - share.own.start, w) for band, w in pairs if band in share.own]
            is_spread = share.owner(run.bands[0]) != share.owner(run.bands[-1])
            if len(run.bands) == 1:
                means += [(run, [cube[band] for cube in cubes]) for band, _ in own]
            elif is_spread or own:
                add = share.add if is_spread else precise_sum
                sums = [add((w * c[b] for b, w in own), c.shape[1:]).astype(c.dtype) for c in cubes]
                means += [(run, sums)] * bool(own)
        return means

    @cached_property
    def mean_sharp(self) -> np.ndarray:
        """Of all bands, on every rank."""
        share, run = self.observation.share, self.runs[-1][0]
        pairs = zip(run.bands.tolist(), run.weights.tolist(), strict=True)
        own = (weight * self.sharp[b - share.own.start] for b, weight in pairs if b in share.own)
        return share.add(own, self.observation.shape).astype(self.sharp.dtype)

    def local_noise(self, run: Run, sharp: np.ndarray) -> np.ndarray:
        """At each pixel of the run's sharp image."""
        stride = max(int(self.matched.beam / 2), 1)
        key = int(run.bands[0]), len(run.bands)
        side = int(_WINDOW * self.matched.beam / stride) // 2 * 2
        if key not in self._local:
            samples = np.pad(np.abs(sharp[::stride, ::stride]), side // 2, "symmetric")
            windows = np.lib.stride_tricks.sliding_window_view(samples, (side, side))
            scatter = robust_rms(windows[:: side // 2, :: side // 2], axis=(2, 3))
            # Student's t: on few beams the level is uncertain, and 5 of it is less than 5σ.
            doubt = min(17 * self.matched.beam**2 / max(self._quiet.sum(), 1), 0.25)
            overall = max((1 + doubt) * _level(sharp, self._quiet), self.least)
            self._local[key] = np.maximum(scatter / _WINDOW_SCATTER, overall)
        return np.maximum(
            enlarge(self._local[key], stride * side // 2, sharp.shape), self.far_sidelobes.sharp
        )


def enlarge(image: np.ndarray, factor: int, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate an image of every so many pixels."""
    image = image.astype(np.float32)
    for axis in (1, 0) if factor > 1 else ():
        below, part = np.divmod(np.arange(shape[axis]), factor)
        low, high = (image.take(index, axis, mode="clip") for index in (below, below + 1))
        image = low + (high - low) * np.expand_dims(part.astype(np.float32) / factor, 1 - axis)
    return image


def _level(image: np.ndarray, quiet: np.ndarray) -> float:
    values = image[quiet]
    return robust_rms(values[:: 1 + len(values) // 50_000 * 2]) if len(values) else 0.0


def _runs_by_length(bands: np.ndarray, noise: np.ndarray) -> Iterator[list[Run]]:
    """The bands split into ever longer runs, from single ones to all."""
    length = 1
    while length < _GROWTH * len(bands):
        parts = np.array_split(bands, -(-len(bands) // length))
        yield [Run(p, noise[p] ** -2 / np.sum(noise[p] ** -2), len(parts)) for p in parts]
        length *= _GROWTH
