"""The part of the noise that the survey's fit takes up, and so hides from any measurement.

A twin of the iteration gets the data plus a little made-up noise. What it then predicts of that
noise is the part that the run itself has taken from the real one.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from muffin_task.deconvolution.observation import Observation, Planes
from muffin_task.operators.tiling import Tiling
from muffin_task.runtime.cold import cold_zeros
from muffin_task.solver.detection.noise import Noise, Uptake
from muffin_task.solver.detection.scales import Scales
from muffin_task.solver.iteration.primal_dual import Iteration
from muffin_task.solver.tuning.probe import draw_probe

_LOUDNESS = 0.5  # in units of the noise
_MOST = 0.99
_MOST_AT_A_SCALE = 0.9  # the broadest have few independent samples, which fix it no better


class UptakeProbe:
    """The made-up noise, on the whole image."""

    def __init__(self, observation: Observation, scales: Scales, white: bool, seed: int) -> None:
        self._observation = observation
        self._scales = scales
        self._white = white
        self._seed = seed

    def added_to(self, data: np.ndarray, tiling: Tiling, noise: Noise) -> np.ndarray:
        """The twin's data, from the run's."""
        perturbed = tiling.gather(self._cube)
        perturbed *= self._amplitudes(noise)[:, None, None]
        perturbed += data
        return perturbed

    def uptake(self, run: Iteration, twin: Iteration, tiling: Tiling, noise: Noise) -> Uptake:
        observation = self._observation
        amplitudes = self._amplitudes(noise)
        embedded = run.problem.embedded

        def change(band: int) -> np.ndarray:
            atlas = twin.x[0, band] - run.x[0, band]
            if embedded is not None:
                embedded.stamps.draw(atlas, twin.amounts[band] - run.amounts[band])
            return tiling.scatter(atlas)

        def part_taken(band: int, predicted: np.ndarray) -> float:
            pixels = noise.quiet
            if observation.valid is not None:
                pixels = pixels & observation.valid[band]
            given = amplitudes[band] * self._cube[band][pixels].astype(float)
            return float(np.sum(given * predicted[pixels]) / (np.sum(given**2) or 1))

        covered = tiling.scatter(np.ones(tiling.shape, bool))
        changes = Planes(observation.box(covered[None]), change)
        followed = observation.map_prediction(lambda _, predicted: predicted, changes)
        by_band = [part_taken(band, predicted) for band, predicted in enumerate(followed)]
        return Uptake(np.clip(by_band, 0, _MOST), self._by_scale(followed, amplitudes))

    def _by_scale(self, followed: list[np.ndarray], amplitudes: np.ndarray) -> np.ndarray:
        """The priors hold a fit back at fine scales, but hardly at broad ones."""
        observation = self._observation

        def smoothed_mean(plane: Callable[[int], np.ndarray]) -> Iterator[np.ndarray]:
            weighted = (self._seen(band) * plane(band) / amplitudes[band] for band in live)
            return self._scales.images(observation.share.add(weighted, observation.shape))

        live = observation.live_bands
        given = smoothed_mean(self._cube.__getitem__)
        taken = smoothed_mean(lambda band: followed[band] / amplitudes[band])
        parts = [np.sum(a * b) / np.sum(a * a) for a, b in zip(given, taken, strict=True)]
        return np.clip(parts, 0, _MOST_AT_A_SCALE)

    def _seen(self, band: int) -> np.ndarray | bool:
        valid = self._observation.valid
        return True if valid is None else valid[band]

    @cached_property
    def _cube(self) -> np.ndarray:
        observation = self._observation
        cube = cold_zeros(observation.data.shape, observation.dtype)

        def draw(band: int) -> None:
            cube[band] = draw_probe(observation, band, self._white, self._seed)

        observation.team.map(draw, observation.live_bands)
        return cube

    def _amplitudes(self, noise: Noise) -> np.ndarray:
        return (_LOUDNESS * np.nan_to_num(noise.levels)).astype(self._observation.dtype)
