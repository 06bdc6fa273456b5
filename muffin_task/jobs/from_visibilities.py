"""From Measurement Sets to the restored cube. Each rank reads and grids only its own bands."""

import logging
import math
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from muffin_task import formats
from muffin_task.deconvolution.checkpoint.keeper import checkpointing
from muffin_task.deconvolution.memory import check_memory
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import ImageResult, cubes_of
from muffin_task.errors import InputError
from muffin_task.formats.directions import located
from muffin_task.formats.measurement_set.corrected_column import CorrectedColumn
from muffin_task.formats.measurement_set.model_column import ModelColumn
from muffin_task.formats.measurement_set.new_columns import check_columns
from muffin_task.jobs.deconvolvers import deconvolver_memory
from muffin_task.jobs.error_bars import errors_memory, wanted_errors, with_errors
from muffin_task.jobs.from_files import (
    open_companions,
    outputs_for,
    read_options,
    require_same_beam,
)
from muffin_task.jobs.outside import log_outside, with_outside
from muffin_task.jobs.planes import Plane, restore_plane
from muffin_task.jobs.products import Products
from muffin_task.jobs.stokes_imaging import StokesImaging
from muffin_task.jobs.with_dish import SingleDish, require_same_dish
from muffin_task.options.imaging import Imaging
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.runtime.cold import resident
from muffin_task.runtime.progress import Progress, ignore_progress
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.sky import parse_beam
from muffin_task.visibilities.choice.listing import describe_cube
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.pointings import dishes_in
from muffin_task.visibilities.holding.blocks import ROW
from muffin_task.visibilities.holding.sorting import estimate_bytes
from muffin_task.visibilities.prediction import save_model
from muffin_task.visibilities.selfcal.saving import save_corrected
from muffin_task.visibilities.selfcal.sums import memory_needed
from muffin_task.visibilities.spectral.spectral_frame import channels_of

logger = logging.getLogger(__name__)

# In cubes: the dirty one, the PSF, the probe, and a cycle's residual, model and diffuse part.
_COLD = (1, 4, 1, 1, 1, 1)
_OF_A_PLANE, _OF_BEAMS = 1.5, 3  # its restored cube and support; the gains
_PER_SAMPLE = 12  # bytes, for a value and its weight
_FREE_ON_RESUMING = ("cache", "save_model", "save_corrected", "nmajor")

Outcome = TypeVar("Outcome")
# Called on every rank, with its bands of each Stokes parameter's plane and first cycle.
Collect = Callable[[Sequence[Plane], Sequence[Cycle], Dataset, Share], Outcome]


@dataclass(frozen=True)
class ImageJob:
    sources: Sequence[str]
    prefix: str | None
    imaging: Imaging
    settings: Settings
    outputs: OutputOptions
    returns_result: bool = False  # whole, on the root
    terms: int = 0  # of the continuum, about the reference frequency
    reference: float | None = None

    def open(self) -> formats.Inputs:
        return self.dataset().inputs

    def dataset(self) -> Dataset:
        return self._open()[0]

    def memory(self) -> float:
        """The bytes that one process needs, before any diffuse emission is found."""
        dataset = self.dataset()
        share = Share(dataset.inputs.dirty.shape[0], Ranks())
        return self._memory(dataset, share) + min(_held(dataset, share), 1e6 * self.imaging.cache)

    @property
    def scratch_folder(self) -> Path:
        if self.prefix is None:
            return Path(tempfile.gettempdir())
        return Path(self.prefix).expanduser().absolute().parent

    def scratch(self, dataset: Dataset) -> float:
        """The bytes of visibilities that one process keeps there, a Stokes parameter at a time."""
        size = max(estimate_bytes(dataset, name) for name in self._order(dataset))
        return max(size - 1e6 * self.imaging.cache, 0.0)

    def __call__(self, progress: Progress | None, ranks: Ranks) -> ImageResult | None:
        return self.run(progress, ranks, _collect_result if self.returns_result else None)

    def run(
        self, progress: Progress | None, ranks: Ranks, collect: Collect[Outcome] | None
    ) -> Outcome | None:
        started, (dataset, inputs) = time.perf_counter(), self._open()
        cube, has_beams = inputs.dirty, dataset.pointings.has_beams
        choice = parse_beam(self.outputs.beam, cube.pixel_matrix, cube.shape[1:])
        wanted = wanted_errors(self.outputs, self.settings, cube, self.imaging.nmajor > 0)
        dish = SingleDish.of(self.outputs, cube)
        with ranks.first(cube.shape[0]) as group:
            if group is None:
                return None
            share = Share(cube.shape[0], group)
            logger.info("%s", describe_cube(dataset, self.imaging))
            imaging = replace(self.imaging, cache=self._cache(dataset, share))
            outputs = outputs_for(self.outputs, self.settings, self.prefix)
            outputs = replace(outputs, pb="auto") if has_beams else outputs
            models, corrected = self._columns(dataset, outputs.overwrite)
            check_columns([*models, *corrected], group)
            products = None
            if self.prefix is not None:
                products = Products(
                    self.prefix, outputs, self.settings, inputs, share, started, imaging.selfcal
                )
            task = self._task(dataset, share, progress or ignore_progress)
            with (
                checkpointing(self.settings, share, self.outputs.overwrite) as checkpoint,
                Team(group.threads(self.settings.threads)) as team,
            ):
                options = {
                    k: v for k, v in vars(self.imaging).items() if k not in _FREE_ON_RESUMING
                }
                checkpoint.require("imaging", options)
                require_same_beam(checkpoint, outputs, inputs, share)
                require_same_dish(checkpoint, dish)
                each = StokesImaging(dataset, imaging, self.scratch_folder, team, dish)
                for name in self._order(dataset):
                    each.image(name, self._task_for(name, task, inputs), checkpoint.plane(name))
                done, outsiders = each.done, each.outsiders
                log_outside(outsiders["I"].table(), cube)
                imaged = [done[name] for name in cube.stokes]
                continuum = self.terms or int(self.outputs.mfs), self.reference
                planes, matrix = [], cube.pixel_matrix
                for name, (own, result, first, _) in zip(cube.stokes, imaged, strict=True):
                    plane = restore_plane(own, result, first, choice, matrix, *continuum)
                    pause = checkpoint.plane(name).pause
                    plane = with_errors(plane, own, first, matrix, wanted, pause)
                    planes.append(with_outside(plane, outsiders[name].table()))
                checkpoint.begin_writing(self.prefix)
                if products is not None:
                    imaging = replace(self.imaging, cell=dataset.cell, data_column=dataset.columns)
                    products.write(planes, [i.first for i in imaged], imaging=imaging)
                if models:
                    skies = {name: sky for name in cube.stokes if (sky := done[name].sky)}
                    save_model(dataset, models, skies, share, team)
                if each.calibration is not None:
                    save_corrected(corrected, each.calibration.gains, group)
            return collect(planes, [i.first for i in imaged], dataset, share) if collect else None

    def _columns(
        self, dataset: Dataset, overwrite: bool
    ) -> tuple[list[ModelColumn], list[CorrectedColumn]]:
        models = [ModelColumn(ms) for ms in dataset.sets if self.imaging.save_model]
        if (name := self.imaging.save_corrected) is None:
            return models, []
        return models, [CorrectedColumn(ms, name, overwrite) for ms in dataset.sets]

    def _task(self, dataset: Dataset, share: Share, progress: Progress) -> Task:
        widths = channels_of(dataset.sets)[1]
        repeats = dataset.bands.per_channel(widths)
        if repeats > 1:
            logger.warning(
                "the bands of %.4g kHz are finer than the data's channels of %.4g kHz, so "
                "neighbours repeat the same data; check width and nchan",
                dataset.bands.width / 1e3,
                widths.min() / 1e3,
            )
        cube = dataset.inputs.dirty
        task = Task(self.settings, share, progress, cube.frequencies, "Jy/beam")
        return replace(task, bands_per_channel=repeats, rest_frequency=cube.rest_frequency)

    def _cache(self, dataset: Dataset, share: Share) -> float:
        """In megabytes. Visibilities may take half of the memory that the images leave."""
        needed = self._memory(dataset, share)
        spare = (check_memory(needed, dataset.inputs.dirty.shape, share).available - needed) / 2
        if min(_held(dataset, share), 1e6 * self.imaging.cache) <= spare:
            return self.imaging.cache
        logger.info("memory is short, so cache is %.0f", spare / 1e6)
        return spare / 1e6

    def _memory(self, dataset: Dataset, share: Share) -> float:
        """Without the visibilities."""
        shapes = dataset.inputs.dirty.shape, dataset.inputs.psf.shape
        cube = (
            len(share.own) * math.prod(shapes[0][1:]) * np.dtype(self.settings.precision).itemsize
        )
        planes, has_beams = len(dataset.inputs.dirty.stokes), dataset.pointings.has_beams
        return (
            deconvolver_memory(*shapes, self.settings, share)
            + planes * sum(resident(n * cube) for n in _COLD)
            + cube * (_OF_A_PLANE * (planes - 1) + _OF_BEAMS * has_beams)
            + errors_memory(self.outputs, cube)
            + sum(memory_needed(ms) for ms in dataset.sets if self.imaging.selfcal)
        )

    def _open(self) -> tuple[Dataset, formats.Inputs]:
        if self.settings.boundary == "periodic":
            raise InputError("boundary 'periodic' does not suit visibilities")
        pb = self.outputs.pb
        dataset = Dataset(self.sources, self.imaging, {"auto": True, "none": False}.get(str(pb)))
        if pb is None and self.outputs.single_dish and dishes_in(dataset.sets):
            # The dish sees the true sky, and the array that times its beam.
            dataset = Dataset(self.sources, self.imaging, with_beams=True)
        dataset.check_fits_sky()
        if self.outputs.pb_file and dataset.pointings.has_beams:
            raise InputError("each pointing of a mosaic has its own beam, so pb cannot be a file")
        if self.imaging.selfcal and not dataset.has("I"):
            raise InputError(f"selfcal needs Stokes I, which {dataset.name} lacks")
        return dataset, open_companions(dataset.inputs, self.settings, self.outputs)

    def _order(self, dataset: Dataset) -> list[str]:
        """I comes first, even if it is not wanted, for the others' gains and components."""
        names, settings = list(dataset.stokes), self.settings
        has_components = settings.deconvolver == "muffin" and settings.has_components
        is_needed = (has_components or self.imaging.selfcal) and self.imaging.nmajor
        is_needed = is_needed and dataset.has("I")
        return ["I"] * bool(is_needed and "I" not in names) + names

    def _task_for(self, name: str, task: Task, inputs: formats.Inputs) -> Task:
        if name in inputs.dirty.stokes:
            return read_options(task, inputs, inputs.dirty.stokes.index(name))
        first = read_options(task, inputs, 0)
        unsigned = replace(
            first.settings, positivity=task.settings.positivity, start_model=None, truth=None
        )
        return replace(first, settings=unsigned)


def _held(dataset: Dataset, share: Share) -> float:
    """The bytes of this rank's visibilities, at most."""
    return sum(
        ms.count(window) * (ROW.itemsize + _PER_SAMPLE * len(wanted))
        for ms, window, wanted in dataset.spectral.windows_of(share.own)
    )


def _collect_result(
    planes: Sequence[Plane], firsts: Sequence[Cycle], dataset: Dataset, share: Share
) -> ImageResult:
    first, *others = (
        _collect(*each, dataset, share) for each in zip(planes, firsts, dataset.stokes, strict=True)
    )
    return replace(first, other_planes={other.stokes: other for other in others})


def _collect(
    plane: Plane, first: Cycle, stokes: str, dataset: Dataset, share: Share
) -> ImageResult:
    own = cubes_of(plane.result) | {"image": plane.image, "dirty": first.residual, "psf": first.psf}
    own |= {} if plane.gains is None else {"pb": plane.gains}
    own |= {} if plane.lines is None else {"line_image": plane.lines.cube}
    whole: dict[str, Any] = {name: np.asarray(share.collect(cube)) for name, cube in own.items()}
    whole["components"] = located(plane.components, dataset.inputs.dirty.coordinates.sky)
    whole["_findings"] = {}
    return ImageResult(
        **vars(plane.result) | whole,
        frequencies=dataset.bands.frequencies,
        cell=dataset.cell,
        stokes=stokes,
        mfs=plane.continuum and plane.continuum.images[0],
        continuum_image=plane.lines and plane.lines.continuum,
        moments=plane.lines and plane.lines.moments,
    )
