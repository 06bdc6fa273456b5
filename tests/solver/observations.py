"""The solver's own view of a simulated observation."""

from muffin_task import Settings
from muffin_task.deconvolution.observation import observe
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team


def observation_of(dirty, psf, periodic=False):
    settings = Settings(precision="float64", boundary="periodic" if periodic else "linear")
    return observe(Cycle(dirty, psf), Task(settings, Share(len(dirty)), ignore_progress), Team(1))
