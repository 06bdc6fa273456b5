"""A chain of skies that the data cannot tell from the model, each observed and solved for again.

The model is smoother than the sky, so solving for the model itself would make the priors look
harmless. Each sky is therefore the model plus what the last trial failed to recover. What the data
hardly show builds up along the chain, and what they show well does not.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.observation import Observation, observe
from muffin_task.deconvolution.protocol import Cycle, Pause, Snapshot, Task
from muffin_task.deconvolution.result import Result
from muffin_task.operators.smoothing import blur
from muffin_task.options.settings import Settings
from muffin_task.runtime.cold import cold_zeros
from muffin_task.runtime.progress import ignore_progress, quietly
from muffin_task.runtime.team import Team
from muffin_task.sky.beam import BEAM_AREA
from muffin_task.solver.bootstrap.noise import NoiseSource
from muffin_task.solver.muffin import Muffin

TRIALS = 16  # after one that only sets the noise and starts the chain
CUBES = 5  # cold ones that the trials hold, beyond those of a minor cycle
_ITERATIONS, _TOLERANCE = 30, 0.015  # a trial starts from the model, and need not be exact
_MEMORY = 0.85  # of the last miss; all of it would let the data's own noise build up without end
# Each sky also has outskirts, which may be too faint or too broad to be found.
_OUTSKIRTS, _OUTSKIRTS_WIDTH = 0.6, 4.0  # at most so many σ in a beam; their σ in beams
_TEXTURE = 0.5  # rms from pixel to pixel, as a part of the diffuse emission
_STREAM = 0x54455854


class Trial(NamedTuple):
    """Its sky had the components of the model. Cubes hold this rank's bands, until the next."""

    excess: np.ndarray  # the diffuse cube that was found, less that of its sky
    components: np.recarray  # as found
    residual: np.ndarray


def run_trials(task: Task, first: Cycle, result: Result, pause: Pause) -> Iterator[Trial]:
    """``result`` is MUFFIN's, for that first cycle. All ranks must run through them together."""
    own = replace(task, settings=_for_trials(task.settings), progress=ignore_progress)
    cycle = replace(first, residual=result.residual, model=result.model, probe=None)
    cycle = replace(cycle, number=2, may_defer=False)  # it carries on from the result
    findings = result._findings
    weights = {} if result.mu is None else {"mu": result.mu, "gamma": result.gamma or 0.0}
    with Team(task.share.ranks.threads(task.settings.threads)) as team:
        with quietly():
            observation = observe(cycle, task, team)
        noise, outskirts = NoiseSource(observation, result), _outskirts(observation, result)
        extra = cold_zeros(outskirts.shape, outskirts.dtype)  # of each sky, beyond the model
        for number in range(TRIALS + 1):
            pause(0)  # a sky of components alone has no iteration that would
            seed = (TRIALS + 1) * (task.settings.seed + 1) + number
            texture = _texture(observation, result.components, seed)
            for band, model in enumerate(result.diffuse):
                missed = -extra[band] if number else outskirts[band]
                new = _MEMORY * missed + (1 - _MEMORY) * outskirts[band] + texture * model
                extra[band] = np.maximum(new, -model) if task.settings.positivity else new
            data = _observed(observation, extra, noise, seed, result.residual)
            muffin, levels = Muffin(own), result.noise[task.share.slice]
            muffin.resume(Snapshot(findings=deepcopy(findings), weights=weights, noise=levels))
            with quietly():
                found = muffin.run(replace(cycle, residual=data), lambda _: pause(0))
            findings = findings or found._findings  # another version's result has none
            noise.learn_from(found.residual)
            for band, model in enumerate(result.diffuse):
                extra[band] = found.diffuse[band] - model - extra[band]
            if number:
                yield Trial(extra, found.components, found.residual)
                task.progress("errors", number)
            del muffin, found, data


def _for_trials(settings: Settings) -> Settings:
    return replace(
        settings,
        niter=_ITERATIONS,
        tol=_TOLERANCE,
        components="auto" if settings.has_components else "none",
        solver="fast",
        sigma=None,
        tau=None,
        start_model=None,
        truth=None,
    )


def _outskirts(observation: Observation, result: Result) -> np.ndarray:
    beam, levels = observation.beam, result.noise[observation.share.slice]
    cube = cold_zeros(result.diffuse.shape, observation.dtype)

    def spread(band: int) -> None:
        noise = float(levels[band] / observation.psf.peaks[band] / (BEAM_AREA * beam**2))
        faint = np.clip(result.diffuse[band], -noise, noise)
        cube[band] = _OUTSKIRTS * blur(faint, _OUTSKIRTS_WIDTH * beam)

    observation.team.map(spread, observation.live_bands)
    return cube


def _texture(observation: Observation, components: np.recarray, seed: int) -> np.ndarray:
    """Beneath a component the model is smooth, since the component has taken what was not."""
    near = np.zeros(observation.shape, observation.dtype)
    y, x = (np.rint(components[axis]).astype(int) for axis in "yx")
    np.put(near, np.ravel_multi_index((y, x), near.shape, "clip"), 1)
    near = ndimage.maximum_filter(near, 2 * int(observation.beam / 2) + 1)
    random = np.random.default_rng([seed, _STREAM])
    return _TEXTURE * near * random.standard_normal(near.shape, np.float32)


def _observed(
    observation: Observation, sky: np.ndarray, noise: NoiseSource, seed: int, like: np.ndarray
) -> np.ndarray:
    """In the caller's unit, and blank wherever ``like`` is."""
    data = cold_zeros(like.shape, like.dtype)

    def keep(band: int, image: np.ndarray) -> None:
        if peak := observation.psf.peaks[band]:
            image = peak * image + noise.draw(band, seed)
        data[band] = np.where(np.isnan(like[band]), np.nan, image)

    observation.map_prediction(keep, sky)
    return data
