"""From Measurement Sets to the restored cube. Each rank reads and grids only its own bands."""

import logging
import math
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from muffin_task import formats
from muffin_task.deconvolution.checkpoint.keeper import Keeper, checkpointing
from muffin_task.deconvolution.major_loop import run_major_loop
from muffin_task.deconvolution.memory import check_memory
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import ImageResult, Result, cubes_of
from muffin_task.deconvolution.tabulated_sky import sky_of
from muffin_task.errors import InputError
from muffin_task.formats.directions import located
from muffin_task.formats.measurement_set.model_column import writable_columns
from muffin_task.jobs.deconvolvers import deconvolver_memory, make_deconvolver
from muffin_task.jobs.error_bars import errors_memory, wanted_errors, with_errors
from muffin_task.jobs.from_files import open_companions, read_options
from muffin_task.jobs.outside import log_outside, with_outside
from muffin_task.jobs.planes import Plane, restore_plane
from muffin_task.jobs.products import Products
from muffin_task.options.imaging import Imaging
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.runtime.cold import resident
from muffin_task.runtime.progress import Progress, ignore_progress
from muffin_task.runtime.pulse import Pulse
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.sky import parse_beam
from muffin_task.visibilities.choice.listing import describe_cube
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.faults.losses import Losses
from muffin_task.visibilities.fourier.sky_model import SourceList
from muffin_task.visibilities.holding.blocks import ROW
from muffin_task.visibilities.holding.flat_checksums import flat_checksums
from muffin_task.visibilities.holding.sorting import estimate_bytes
from muffin_task.visibilities.holding.spool import Spool
from muffin_task.visibilities.imager import Imager
from muffin_task.visibilities.outside.outsiders import Outsiders
from muffin_task.visibilities.prediction import save_model
from muffin_task.visibilities.samples import Samples
from muffin_task.visibilities.selfcal.calibration import Calibration
from muffin_task.visibilities.spectral.spectral_frame import channels_of

logger = logging.getLogger(__name__)

# In cubes: the dirty one, the PSF, the probe, and a cycle's residual, model and diffuse part.
_COLD = (1, 4, 1, 1, 1, 1)
_OF_A_PLANE, _OF_BEAMS = 1.5, 3  # its restored cube and support; the gains
_PER_SAMPLE = 12  # bytes, for a value and its weight
_FLAT = "set of visibilities"  # what earlier releases kept of them
_FREE_ON_RESUMING = ("cache", "save_model", "nmajor")

Outcome = TypeVar("Outcome")
# Called on every rank, with its bands of each Stokes parameter's plane and first cycle.
Collect = Callable[[Sequence[Plane], Sequence[Cycle], Dataset, Share], Outcome]


class _Imaged(NamedTuple):
    task: Task
    result: Result
    first: Cycle
    sky: SourceList | None  # if the model is to be saved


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
        return self._memory(dataset, Share(dataset.inputs.dirty.shape[0], Ranks()))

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
        with ranks.first(cube.shape[0]) as group:
            if group is None:
                return None
            share = Share(cube.shape[0], group)
            logger.info("%s", describe_cube(dataset, self.imaging))
            check_memory(self._memory(dataset, share), cube.shape, share)
            columns = writable_columns(dataset.sets * self.imaging.save_model, group)
            products = None
            if self.prefix is not None:
                outputs = replace(self.outputs, pb="auto") if has_beams else self.outputs
                products = Products(self.prefix, outputs, self.settings, inputs, share, started)
            task = self._task(dataset, share, progress or ignore_progress)
            with (
                checkpointing(self.settings, share, self.outputs.overwrite) as checkpoint,
                Team(group.threads(self.settings.threads)) as team,
            ):
                options = {
                    k: v for k, v in vars(self.imaging).items() if k not in _FREE_ON_RESUMING
                }
                checkpoint.require("imaging", options)
                done: dict[str, _Imaged] = {}
                outsiders = {"I": Outsiders(dataset, self.imaging)}
                calibration = Calibration(dataset, self.imaging.selfcal_interval)
                for name in self._order(dataset):
                    own = self._task_for(name, task, inputs)
                    own = replace(own, pinned=done["I"].result.components) if "I" in done else own
                    if name != "I":
                        outsiders[name] = Outsiders(dataset, self.imaging, outsiders["I"].sources)
                    keeper = checkpoint.plane(name)
                    done[name] = self._image(
                        dataset, name, own, outsiders[name], calibration, team, keeper
                    )
                log_outside(outsiders["I"].table(), cube)
                imaged = [done[name] for name in cube.stokes]
                continuum = self.terms or int(self.outputs.mfs), self.reference
                planes, matrix = [], cube.pixel_matrix
                for name, (own, result, first, _) in zip(cube.stokes, imaged, strict=True):
                    plane = restore_plane(own, result, first, choice, matrix, *continuum)
                    pause = checkpoint.plane(name).pause
                    plane = with_errors(plane, own, first, matrix, wanted, pause)
                    planes.append(with_outside(plane, outsiders[name].table()))
                if products is not None:
                    imaging = replace(self.imaging, cell=dataset.cell, data_column=dataset.columns)
                    products.write(planes, [i.first for i in imaged], imaging=imaging)
                if columns:
                    skies = {name: sky for name in cube.stokes if (sky := done[name].sky)}
                    save_model(dataset, columns, skies, share, team)
            return collect(planes, [i.first for i in imaged], dataset, share) if collect else None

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
        frequencies = dataset.inputs.dirty.frequencies
        return Task(
            self.settings, share, progress, frequencies, "Jy/beam", bands_per_channel=repeats
        )

    def _memory(self, dataset: Dataset, share: Share) -> float:
        shapes = dataset.inputs.dirty.shape, dataset.inputs.psf.shape
        cube = (
            len(share.own) * math.prod(shapes[0][1:]) * np.dtype(self.settings.precision).itemsize
        )
        planes, has_beams = len(dataset.inputs.dirty.stokes), dataset.pointings.has_beams
        visibilities = sum(
            ms.count(window) * (ROW.itemsize + _PER_SAMPLE * len(wanted))
            for ms, window, wanted in dataset.spectral.windows_of(share.own)
        )
        return (
            deconvolver_memory(*shapes, self.settings, share)
            + planes * sum(resident(n * cube) for n in _COLD)
            + cube * (_OF_A_PLANE * (planes - 1) + _OF_BEAMS * has_beams)
            + errors_memory(self.outputs, cube)
            + min(visibilities, 1e6 * self.imaging.cache)
        )

    def _open(self) -> tuple[Dataset, formats.Inputs]:
        if self.settings.boundary == "periodic":
            raise InputError("boundary 'periodic' does not suit visibilities")
        pb = self.outputs.pb
        dataset = Dataset(self.sources, self.imaging, {"auto": True, "none": False}.get(str(pb)))
        if self.outputs.pb_file and dataset.pointings.has_beams:
            raise InputError("each pointing of a mosaic has its own beam, so pb cannot be a file")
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

    def _image(
        self,
        dataset: Dataset,
        name: str,
        task: Task,
        outsiders: Outsiders,
        calibration: Calibration,
        team: Team,
        keeper: Keeper,
    ) -> _Imaged:
        settings, imaging, share = task.settings, self.imaging, task.share
        with closing(Spool(1e6 * imaging.cache, self.scratch_folder)) as spool:
            pulse = Pulse(task.progress, keeper.check)
            samples = Samples(dataset, imaging, name, share, spool, team, pulse=pulse)
            if keeper.is_stored:
                marks = {"block of visibilities": samples.checksums()}
                if keeper.has_cube(_FLAT):
                    marks[_FLAT] = np.array(flat_checksums(dataset, name, share.own))[:, None]
                keeper.require_cubes(task, marks)
            losses = Losses(samples) if imaging.outlier_rejection else None
            dtype = np.dtype(settings.precision)
            samples.correct = calibration.corrected
            solved = calibration if imaging.selfcal and name == "I" else None
            faults = losses, outsiders, solved
            with closing(Imager(dataset, samples, dtype, share, team, *faults)) as imager:
                imaged = self._deconvolve(imager, task, keeper)
            if losses is not None and imaged.result.cycles:
                result = replace(imaged.result, outliers=losses.report(dataset, share))
                imaged = imaged._replace(result=result)
        return imaged

    def _deconvolve(self, imager: Imager, task: Task, keeper: Keeper) -> _Imaged:
        settings, nmajor = task.settings, self.imaging.nmajor
        if imager.mosaic.gains is not None:
            task = replace(task, gains=imager.mosaic.gains)
        is_tuned = settings.deconvolver == "muffin" and settings.tuned and nmajor
        # Without a major cycle nothing would correct for it, and double precision is to be exact.
        may_average = nmajor > 0 and settings.precision == "float32"
        first = imager.first_cycle(settings.seed if is_tuned else None, may_average)
        result = run_major_loop(
            task, first, imager.residual, nmajor, make_deconvolver, keeper, imager.audit, imager
        )
        sky = imager.sources(sky_of(result), is_exact=True) if self.imaging.save_model else None
        return _Imaged(task, result, imager.mended(replace(first, probe=None)), sky)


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
    whole: dict[str, Any] = {name: np.asarray(share.collect(cube)) for name, cube in own.items()}
    whole["components"] = located(plane.components, dataset.inputs.dirty.coordinates.sky)
    whole["_findings"] = {}
    return ImageResult(
        **vars(plane.result) | whole,
        frequencies=dataset.bands.frequencies,
        cell=dataset.cell,
        stokes=stokes,
        mfs=plane.continuum and plane.continuum.images[0],
    )
