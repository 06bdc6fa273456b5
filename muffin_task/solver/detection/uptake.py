"""The part of the noise that the survey's fit takes up, and so hides from any measurement.

A twin of the iteration gets the data plus a little made-up noise. What it then predicts of that
noise is the part that the run itself has taken from the real one.
"""

from functools import cached_property

import numpy as np

from muffin_task.deconvolution.observation import Observation, Planes
from muffin_task.operators.tiling import Tiling
from muffin_task.runtime.cold import cold_zeros
from muffin_task.solver.detection.noise import Noise
from muffin_task.solver.iteration.primal_dual import Iteration
from muffin_task.solver.tuning.probe import draw_probe

_LOUDNESS = 0.5  # in units of the noise
_MOST = 0.99


class UptakeProbe:
    """The made-up noise, on the whole image."""

    def __init__(self, observation: Observation, white: bool, seed: int) -> None:
        self._observation = observation
        self._white = white
        self._seed = seed

    def added_to(self, data: np.ndarray, tiling: Tiling, noise: Noise) -> np.ndarray:
        """The twin's data, from the run's."""
        perturbed = tiling.gather(self._cube)
        perturbed *= self._amplitudes(noise)[:, None, None]
        perturbed += data
        return perturbed

    def uptake(self, run: Iteration, twin: Iteration, tiling: Tiling, noise: Noise) -> np.ndarray:
        """By band, of the noise's variance in the quiet pixels."""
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
        return np.clip(observation.map_prediction(part_taken, changes), 0, _MOST)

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
