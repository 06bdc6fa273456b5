"""The solver's own view of a simulated observation."""

import numpy as np

from muffin_task import Settings
from muffin_task.deconvolution.observation import observe
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.operators.tiling import Tiling
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.detection.far_sidelobes import far_sidelobes
from muffin_task.solver.detection.noise import Noise
from muffin_task.solver.detection.view import View
from muffin_task.solver.state import empty_sky


def observation_of(dirty, psf, periodic=False):
    settings = Settings(precision="float64", boundary="periodic" if periodic else "linear")
    return observe(Cycle(dirty, psf), Task(settings, Share(len(dirty)), ignore_progress), Team(1))


def component_fit(data):
    task = Task(Settings(), Share(len(data.dirty)), ignore_progress)
    return ComponentFit.of(observation_of(data.dirty, data.psf), False, task)


def nothing_diffuse(fit):
    observation = fit.matched.observation
    return empty_sky(observation, Tiling.whole(observation.shape))


def view_of(fit, residual=None):
    """Or else of the dirty cube."""
    observation = fit.matched.observation
    noise = Noise.even(np.ones(observation.bands), observation.shape)
    residual = observation.data if residual is None else residual
    cubes = residual, fit.matched.sharpen(residual)
    far = far_sidelobes(observation)
    return View(fit.matched, *cubes, noise, np.full(observation.bands, 1e-9), far)
