"""What the task does: one minor cycle on images, or the major loop on visibilities."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.casa.image_set import ImageSet, middle_of, read_mask
from muffin_task.casa.parameters import Values, beam_of, imaging_of, listed, settings_of
from muffin_task.casa.tclean_cycles import Tclean
from muffin_task.casa.tclean_grid import find_template, label_like_tclean
from muffin_task.deconvolution.major_loop import run_major_loop
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.thresholds import untouched
from muffin_task.errors import InputError
from muffin_task.formats.brightness import brightness_unit, levels_in, units_of
from muffin_task.formats.casa_image.writer import convert_fits, write_like
from muffin_task.formats.json_writer import plain
from muffin_task.jobs.deconvolvers import make_deconvolver
from muffin_task.jobs.from_arrays import ArrayJob, OnRanks
from muffin_task.jobs.library import image
from muffin_task.jobs.planes import Plane, restore_plane
from muffin_task.jobs.summary import describe_plane
from muffin_task.options.settings import Settings
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.share import Share
from muffin_task.sky import BeamChoice, parse_beam
from muffin_task.visibilities.dataset import Dataset

logger = logging.getLogger(__name__)


def run_task(values: Values) -> dict[str, Any]:
    """``values`` are the parameters that apply. The images are replaced together, at the end."""
    names = listed(values["imagename"])
    if len(names) != 1 or not isinstance(names[0], str):
        raise InputError("imagename must be the start of the images' names, such as 'cube'")
    run = _Run(str(Path(names[0]).expanduser()), values)
    planes, images = run.on_visibilities() if listed(values["vis"]) else run.on_images()
    share = Share(images.dirty.shape[0])
    first, *others = (
        describe_plane(s, p.result, p.restoring, share)
        for s, p in zip(images.dirty.stokes, planes, strict=True)
    )
    logger.info("ended with %s after %d iterations", first["stop_reason"], first["iterations"])
    return plain(first | units_of(images.dirty) | {"other_planes": others})


class _Run:
    def __init__(self, name: str, values: Values) -> None:
        self._name, self._values, self._settings = name, values, settings_of(values)
        self._kinds = ["model", "residual"]
        self._kinds += ["image"] * values["restoration"] + ["image.pbcor"] * values.get(
            "pbcor", False
        )
        self._start = next(iter(listed(values["startmodel"])), None)
        if Path(f"{name}.model").exists():
            if self._start:
                raise InputError(f"{name}.model exists, so startmodel cannot be used; delete one")
            self._start = f"{name}.model" if listed(values["vis"]) else None

    def on_images(self) -> tuple[list[Plane], formats.Inputs]:
        images = ImageSet(self._name)
        inputs, outputs, choice = images.inputs, self._outputs(), self._check(images.inputs)
        planes = []
        for index in range(len(inputs.dirty.stokes)):
            settings = self._settings_for(inputs, index)
            cycle = images.cycle(index, np.dtype(settings.precision))
            if self._values["niter"]:
                job = ArrayJob.check(
                    cycle.residual, cycle.psf, settings, inputs.dirty.frequencies, cycle.model
                )
                unit = brightness_unit(inputs.dirty.unit)
                result = replace(job, weights=cycle.weights, number=0, unit=unit).run(None)
            elif self._start:
                raise InputError("startmodel needs niter above 0")
            else:
                result = replace(
                    untouched(self._task(settings, inputs), cycle), stop_reason="niter"
                )
            planes.append(self._restore(result, cycle.psf, choice, inputs))
        with outputs.writing() as staged:
            images.write(staged, planes)
        return planes, inputs

    def on_visibilities(self) -> tuple[list[Plane], formats.Inputs]:
        outputs = self._outputs()  # which checks the folder before the work begins
        with tempfile.TemporaryDirectory(prefix=".muffin-", dir=Path(self._name).parent) as folder:
            name = str(Path(folder, "cube"))
            make = self._by_tclean if self._values["majorcycle"] == "tclean" else self._by_builtin
            images, plane = make(name)
            made = [
                kind for kind in ("psf", "widepsf", "sumwt", "pb", "weight") if images.has(kind)
            ]
            outputs = self._outputs(made)
            with outputs.writing() as staged:
                images.write(staged, [plane])
                for kind in made:
                    images.path(kind).replace(staged[kind])
        return [plane], images.inputs

    def _by_tclean(self, name: str) -> tuple[ImageSet, Plane]:
        options = imaging_of(self._values)
        tclean, images = Tclean(name, self._values, options), ImageSet(name)
        inputs, choice = images.inputs, self._check(images.inputs)
        task = self._task(self._settings_for(inputs, 0), inputs)
        first = images.cycle(0, np.dtype(task.settings.precision))
        make = make_deconvolver if task.settings.ranks in (None, 1) else OnRanks
        result = run_major_loop(task, first, tclean.residual, options.nmajor, make)
        if options.save_model:
            tclean.residual(result.model, save_model=True)
        return images, self._restore(result, first.psf, choice, inputs)

    def _by_builtin(self, name: str) -> tuple[ImageSet, Plane]:
        options, sources = imaging_of(self._values), listed(self._values["vis"])
        inputs = Dataset(sources, options).inputs
        gains = Path(f"{self._name}.pb")
        if "image.pbcor" in self._kinds and gains.exists():
            inputs = inputs.with_files(primary_beam=gains)
        choice, template = self._check(inputs), find_template(self._name, inputs.dirty)
        result = image(sources, out=name, settings=self._settings_for(inputs, 0), **vars(options))
        residual = Path(f"{name}.residual")
        convert_fits(Path(f"{name}.residual.fits"), residual)
        label_like_tclean(residual, template)
        convert_fits(Path(f"{name}.psf.fits"), Path(f"{name}.widepsf"))
        plane = self._restore(result, result.psf, choice, inputs)
        # tclean can use only a PSF of the image's size.
        psf = middle_of(np.nan_to_num(result.psf), inputs.dirty.shape)
        write_like(Path(f"{name}.psf"), residual, [psf], "", [plane.fitted])
        images = ImageSet(name)
        images.inputs = replace(images.inputs, primary_beam=inputs.primary_beam)
        return images, plane

    def _outputs(self, more: Sequence[str] = ()) -> formats.OutputSet:
        # A call that only restores finds no components, and must not empty the model's list.
        is_kept = not self._values["niter"] and Path(f"{self._name}.components.ecsv").exists()
        files = [] if is_kept else ["components.ecsv"]
        return formats.OutputSet(self._name, files, overwrite=True, tables=[*self._kinds, *more])

    def _check(self, inputs: formats.Inputs) -> BeamChoice:
        if "image.pbcor" in self._kinds and inputs.primary_beam is None:
            raise InputError(f"pbcor needs {self._name}.pb")
        cube = inputs.dirty
        return parse_beam(beam_of(self._values), cube.pixel_matrix, cube.shape[1:])

    def _settings_for(self, inputs: formats.Inputs, index: int) -> Settings:
        mask = read_mask(self._values["mask"], self._name, inputs, index)
        start = (
            inputs.with_files(model=self._start).read_model(index, float) if self._start else None
        )
        return replace(
            levels_in(self._settings, inputs.dirty.unit).for_polarisation(
                inputs.dirty.stokes[index]
            ),
            mask=mask,
            start_model=start,
        )

    def _task(self, settings: Settings, inputs: formats.Inputs) -> Task:
        return Task(
            settings,
            Share(inputs.dirty.shape[0]),
            ignore_progress,
            inputs.dirty.frequencies,
            brightness_unit(inputs.dirty.unit),
        )

    def _restore(
        self, result: Result, psf: np.ndarray, choice: BeamChoice, inputs: formats.Inputs
    ) -> Plane:
        task = replace(self._task(self._settings, inputs), gains=inputs.read_primary_beam(0))
        return restore_plane(task, result, psf, choice, inputs.dirty.pixel_matrix)
