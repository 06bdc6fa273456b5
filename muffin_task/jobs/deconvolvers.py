"""The choice among the deconvolvers, and a deconvolution that has no major cycles."""

from contextlib import nullcontext

from muffin_task.baselines import memory as clean_memory
from muffin_task.deconvolution.checkpoint.keeper import Keeper
from muffin_task.deconvolution.interference import discount_ruined
from muffin_task.deconvolution.memory import needed_memory
from muffin_task.deconvolution.protocol import Cycle, Deconvolver, Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.thresholds import is_below_threshold, untouched
from muffin_task.deconvolution.verdict import judge
from muffin_task.options.settings import Settings
from muffin_task.runtime.progress import quietly
from muffin_task.runtime.share import Share
from muffin_task.solver import memory as muffin_memory


def make_deconvolver(task: Task) -> Deconvolver:
    # Each is imported only when it is wanted.
    if task.settings.deconvolver == "msmfs":
        from muffin_task.baselines.msmfs import MsMfs

        return MsMfs(task)
    if task.settings.deconvolver == "radler":
        from muffin_task.baselines.radler import Multiscale

        return Multiscale(task)
    if task.settings.lines:
        from muffin_task.solver.lines.separation import LineSeparation

        return LineSeparation(task)
    from muffin_task.solver.muffin import Muffin

    return Muffin(task)


def deconvolver_memory(
    shape: tuple[int, ...], psf_shape: tuple[int, ...], settings: Settings, share: Share
) -> float:
    """The bytes that a rank needs beyond its dirty cube and PSF."""
    memory = muffin_memory if settings.deconvolver == "muffin" else clean_memory
    return needed_memory(memory.estimate_memory, shape, psf_shape, settings, share)


def deconvolve_once(
    task: Task, cycle: Cycle, keeper: Keeper, deconvolver: Deconvolver | None = None
) -> Result:
    """The result stays in the job's later checkpoints."""
    cubes = {"dirty cube": cycle.residual, "PSF": cycle.psf, "current model": cycle.model}
    keeper.require_cubes(task, cubes)
    if (result := keeper.result) is None:
        cycle = discount_ruined(task, cycle)
        if task.settings.start_model is None and is_below_threshold(task, cycle):
            result = untouched(task, cycle)
        else:
            result = keeper.run(deconvolver or make_deconvolver(task), task, cycle)
        with quietly() if cycle.is_followed else nullcontext():
            result = judge(task, result, cycle.psf, has_major_cycles=cycle.number > 0)
    keeper.keep(result)
    return result
