"""A single dish's map in a job: its file, and its weight beside the array."""

from dataclasses import dataclass, replace

import numpy as np

from muffin_task import formats
from muffin_task.deconvolution.checkpoint.keeper import Checkpoint
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.runtime.fingerprint import checksums
from muffin_task.runtime.progress import ignore_progress, quietly
from muffin_task.visibilities.single_dish.dish_file import DishFile
from muffin_task.visibilities.single_dish.joint import Joint


@dataclass(frozen=True)
class SingleDish:
    file: DishFile
    factor: float

    @classmethod
    def of(cls, outputs: OutputOptions, like: formats.Cube) -> "SingleDish | None":
        if outputs.single_dish is None:
            return None
        return cls(DishFile(outputs.single_dish, like), outputs.single_dish_weight or 1.0)

    def joined(self, stokes: str, task: Task, first: Cycle, thermal: np.ndarray | None) -> Joint:
        """``thermal`` is the array's noise, if the visibilities tell it."""
        noise = thermal
        if noise is None or not task.share.any(noise > 0):
            noise = _surveyed_noise(task, first)
        return Joint(self.file, stokes, task, first.psf, noise, self.factor)


def require_same_dish(checkpoint: Checkpoint, dish: SingleDish | None) -> None:
    mark = None
    if dish is not None and checkpoint.store:
        sums = [checksums(plane[None])[0] for plane in dish.file.cube.planes()]
        mark = [sum(sums), dish.factor]
    checkpoint.require(
        "dish", {"single_dish": mark}, "its {key}, or that one's weight, was another"
    )


def _surveyed_noise(task: Task, cycle: Cycle) -> np.ndarray:
    """The dirty cube's own rms is that of its sidelobes."""
    from muffin_task.solver.muffin import Muffin

    own = task.settings
    kept = {name: getattr(own, name) for name in ("positivity", "boundary", "threads", "noise")}
    settings = Settings(niter=1, tuning="none", precision=own.precision, **kept)
    with quietly():
        muffin = Muffin(replace(task, settings=settings, progress=ignore_progress))
        return muffin.run(cycle, lambda _: None).noise[task.share.slice]
