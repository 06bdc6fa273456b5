"""From Measurement Sets to the restored cube. Each rank reads and grids only its own bands."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.deconvolution.checkpoint.keeper import checkpointing
from muffin_task.deconvolution.major_loop import run_major_loop
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import RESULT_CUBES, ImageResult
from muffin_task.errors import InputError
from muffin_task.formats.directions import located
from muffin_task.formats.measurement_set.model_column import writable_columns
from muffin_task.jobs.deconvolvers import check_memory_before_reading, make_deconvolver
from muffin_task.jobs.from_files import open_companions, read_options
from muffin_task.jobs.products import Plane, Products, restore_plane
from muffin_task.options.imaging import Imaging
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.runtime.progress import Progress, ignore_progress
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.sky import parse_beam
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.imager import Imager
from muffin_task.visibilities.prediction import save_model
from muffin_task.visibilities.samples import Samples
from muffin_task.visibilities.spool import Spool

# The probe, the density of weights, the last cycle's model and residual, and what its solver's
# state adds to the peak while a new survey runs.
_KEPT_CUBES = 14
_FREE_ON_RESUMING = ("cache", "save_model", "nmajor")


@dataclass(frozen=True)
class ImageJob:
    sources: Sequence[str]
    prefix: str | None
    imaging: Imaging
    settings: Settings
    outputs: OutputOptions
    returns_result: bool = False  # whole, on the root

    def open(self) -> formats.Inputs:
        return Dataset(self.sources, self.imaging).inputs

    def __call__(self, progress: Progress | None, ranks: Ranks) -> ImageResult | None:
        started, dataset = time.perf_counter(), Dataset(self.sources, self.imaging)
        if self.settings.boundary == "periodic":
            raise InputError("boundary 'periodic' does not suit visibilities")
        inputs = open_companions(dataset.inputs, self.settings, self.outputs)
        cube = inputs.dirty
        choice = parse_beam(self.outputs.beam, cube.pixel_matrix, cube.shape[1:])
        with ranks.first(cube.shape[0]) as group:
            if group is None:
                return None
            share = Share(cube.shape[0], group)
            check_memory_before_reading(
                cube.shape, inputs.psf.shape, self.settings, share, _KEPT_CUBES
            )
            columns = writable_columns(dataset.sets * self.imaging.save_model, group)
            products, folder = None, None
            if self.prefix is not None:
                products = Products(
                    self.prefix, self.outputs, self.settings, inputs, share, started
                )
                folder = Path(self.prefix).expanduser().parent
            task = read_options(
                Task(
                    self.settings, share, progress or ignore_progress, cube.frequencies, "Jy/beam"
                ),
                inputs,
                0,
            )
            with (
                checkpointing(self.settings, share, self.outputs.overwrite) as checkpoint,
                Team(group.threads(self.settings.threads)) as team,
                closing(Spool(1e6 * self.imaging.cache, folder)) as spool,
            ):
                samples = Samples(dataset, self.imaging, "I", share, spool)
                imager = Imager(dataset, samples, np.dtype(self.settings.precision), share, team)
                options = {
                    k: v for k, v in vars(self.imaging).items() if k not in _FREE_ON_RESUMING
                }
                checkpoint.require("imaging", options)
                keeper = checkpoint.plane("I")
                keeper.require_cubes(
                    task, {"set of visibilities": np.array(samples.checksums)[:, None]}
                )
                first = self._first_cycle(imager)
                result = run_major_loop(
                    task, first, imager.residual, self.imaging.nmajor, make_deconvolver, keeper
                )
                plane = restore_plane(result, first.psf, choice, cube.pixel_matrix, share)
                if products is not None:
                    products.write(
                        [plane],
                        (first.residual, first.psf),
                        imaging=replace(self.imaging, cell=dataset.cell),
                    )
                if self.imaging.save_model:
                    save_model(
                        dataset,
                        columns,
                        {"I": imager.sky(result.model, result.diffuse)},
                        share,
                        team,
                    )
            return _collect(plane, first, dataset, share) if self.returns_result else None

    def _first_cycle(self, imager: Imager) -> Cycle:
        settings = self.settings
        is_tuned = settings.deconvolver == "muffin" and settings.tuned and self.imaging.nmajor
        return imager.first_cycle(settings.seed if is_tuned else None)


def _collect(plane: Plane, first: Cycle, dataset: Dataset, share: Share) -> ImageResult:
    own = {name: getattr(plane.result, name) for name in RESULT_CUBES}
    own |= {"image": plane.image, "dirty": first.residual, "psf": first.psf}
    whole: dict[str, Any] = {name: share.collect(cube) for name, cube in own.items()}
    whole["components"] = located(plane.result.components, dataset.inputs.dirty.coordinates.sky)
    return ImageResult(
        **vars(plane.result) | whole, frequencies=dataset.bands.frequencies, cell=dataset.cell
    )
