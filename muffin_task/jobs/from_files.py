"""A deconvolution from files to files. Each rank reads and writes only its own bands."""

import logging
import math
import time
from dataclasses import dataclass, replace

import numpy as np

from muffin_task import formats
from muffin_task.deconvolution.checkpoint.keeper import (
    Checkpoint,
    Keeper,
    checkpointing,
    resumes_writing,
)
from muffin_task.deconvolution.memory import check_memory
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.formats.brightness import brightness_unit, levels_in, model_values
from muffin_task.jobs.deconvolvers import deconvolve_once, deconvolver_memory
from muffin_task.jobs.error_bars import Wanted, errors_memory, wanted_errors, with_errors
from muffin_task.jobs.from_arrays import fit_option
from muffin_task.jobs.planes import Plane, restore_plane
from muffin_task.jobs.products import Products
from muffin_task.jobs.with_dish import SingleDish, require_same_dish
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import CUBE_OPTIONS, Settings, file_of
from muffin_task.runtime.fingerprint import fingerprint
from muffin_task.runtime.progress import Progress, ignore_progress
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.share import Share
from muffin_task.sky import BeamChoice, parse_beam
from muffin_task.visibilities.directions.cube_beam import beam_of_cube

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FileJob:
    dirty: str
    psf: str
    prefix: str
    settings: Settings
    outputs: OutputOptions

    def open(self) -> formats.Inputs:
        inputs = formats.open_inputs(self.dirty, self.psf)
        if self.outputs.pb == "auto":
            inputs = replace(inputs, primary_beam=beam_of_cube(inputs.dirty))
        return open_companions(inputs, self.settings, self.outputs)

    def __call__(self, progress: Progress | None, ranks: Ranks) -> None:
        """All that headers can tell is checked before any pixel is read."""
        started, inputs = time.perf_counter(), self.open()
        cube = inputs.dirty
        settings = levels_in(self.settings, cube.unit)
        choice = parse_beam(self.outputs.beam, cube.pixel_matrix, cube.shape[1:])
        wanted = wanted_errors(self.outputs, settings, cube)
        dish = SingleDish.of(self.outputs, cube)
        with ranks.first(cube.shape[0]) as group:
            if group is None:
                return
            share = Share(cube.shape[0], group)
            cubes = 1 + 3 * (len(cube.stokes) - 1)  # the dirty one, and earlier results
            pixels = cubes * math.prod(cube.shape[1:]) + math.prod(inputs.psf.shape[1:])
            each = len(share.own) * np.dtype(settings.precision).itemsize
            kept = each * pixels + errors_memory(self.outputs, each * math.prod(cube.shape[1:]))
            needed = kept + deconvolver_memory(cube.shape, inputs.psf.shape, settings, share)
            check_memory(needed, cube.shape, share)
            outputs = outputs_for(self.outputs, settings, self.prefix)
            products = Products(self.prefix, outputs, settings, inputs, share, started)
            task = Task(
                settings,
                share,
                progress or ignore_progress,
                cube.frequencies,
                brightness_unit(cube.unit),
                rest_frequency=cube.rest_frequency,
            )
            with checkpointing(self.settings, share, self.outputs.overwrite) as checkpoint:
                # As given, 1Jy and a plain 1 are stored alike.
                checkpoint.require(
                    "levels", {"threshold": settings.threshold, "noise": settings.noise}
                )
                checkpoint.require("cube", {"polarisations": cube.stokes}, "its {key} were {was}")
                require_same_beam(checkpoint, outputs, inputs, share)
                require_same_dish(checkpoint, dish)
                planes: list[Plane] = []
                for index, name in enumerate(cube.stokes):
                    if planes and cube.stokes[0] == "I":
                        task = replace(task, pinned=planes[0].result.components)
                    keeper = checkpoint.plane(name)
                    planes.append(
                        self._deconvolve(inputs, index, task, choice, wanted, dish, keeper)
                    )
                checkpoint.begin_writing(self.prefix)
                products.write(planes)

    def _deconvolve(
        self,
        inputs: formats.Inputs,
        index: int,
        task: Task,
        choice: BeamChoice,
        wanted: Wanted | None,
        dish: SingleDish | None,
        keeper: Keeper,
    ) -> Plane:
        cube, own, dtype = inputs.dirty, task.share.slice, np.dtype(task.settings.precision)
        bands, height, width = cube.shape
        logger.info(
            "Stokes %s: %d bands of %d × %d pixels", cube.stokes[index], bands, width, height
        )
        psf, task = inputs.read_psf(index, dtype, own), read_options(task, inputs, index)
        cycle = Cycle(inputs.read_dirty(index, dtype, own), psf)
        del psf
        joint = dish and dish.joined(cube.stokes[index], task, cycle, None)
        cycle = joint.cycle(cycle) if joint else cycle
        result = deconvolve_once(task, cycle, keeper)
        result = joint.with_report(result, cycle.psf) if joint else result
        plane = restore_plane(task, result, cycle, choice, cube.pixel_matrix, int(self.outputs.mfs))
        return with_errors(plane, task, cycle, cube.pixel_matrix, wanted, keeper.pause)


def outputs_for(outputs: OutputOptions, settings: Settings, prefix: str | None) -> OutputOptions:
    """A resumed run may replace what it had itself begun to write."""
    return replace(outputs, overwrite=outputs.overwrite or resumes_writing(settings, prefix))


def require_same_beam(
    checkpoint: Checkpoint, outputs: OutputOptions, inputs: formats.Inputs, share: Share
) -> None:
    """Of the outputs' options only this one changes the model."""
    checkpoint.require("outputs", {"pb": "a file" if outputs.pb_file else outputs.pb or "none"})
    if outputs.pb_file and (gains := inputs.read_primary_beam(0, share.slice)) is not None:
        checkpoint.require("beam", {"pb": fingerprint(gains, share)}, "its {key} was another file")


def open_companions(
    inputs: formats.Inputs, settings: Settings, outputs: OutputOptions
) -> formats.Inputs:
    """Add the files that the options name."""
    mask, model, truth = (file_of(getattr(settings, name)) for name in CUBE_OPTIONS)
    inputs = inputs.with_files(mask, model, truth, outputs.pb_file)
    if outputs.single_dish is None:
        return inputs
    return replace(inputs, single_dish=formats.open_cube(outputs.single_dish))


def read_options(task: Task, inputs: formats.Inputs, index: int) -> Task:
    """The task for one polarisation, in the cube's unit, with this rank's bands for its files."""
    settings, own = levels_in(task.settings, inputs.dirty.unit), task.share.slice
    dtype = np.dtype(settings.precision)
    cubes = {
        "mask": inputs.read_mask(index, own),
        "start_model": inputs.read_model(index, dtype, own),
        "truth": replace(inputs, model=inputs.truth).read_model(index, dtype, own),
    }
    changes: dict = {name: cube for name, cube in cubes.items() if file_of(getattr(settings, name))}
    for name in CUBE_OPTIONS:
        if isinstance(values := getattr(settings, name), np.ndarray):
            values = values if name == "mask" else model_values(values, name, inputs.dirty)
            changes[name] = fit_option(values, name, inputs.dirty.shape)[own]
    settings = replace(settings.for_polarisation(inputs.dirty.stokes[index]), **changes)
    return replace(task, settings=settings, gains=inputs.read_primary_beam(index, own))
