"""What the task does: one minor cycle on images, or the major loop on visibilities."""

import logging
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.casa.builtin_cycles import Solution, Solved, builtin_imaging, choose_beam, solve
from muffin_task.casa.gridder_choice import PLAIN_GRIDDERS, needs_of_tclean, require_casa
from muffin_task.casa.image_set import ImageSet, read_mask
from muffin_task.casa.parameters import (
    Values,
    listed,
    outputs_of,
    selection_of,
    settings_of,
    terms_of,
)
from muffin_task.casa.products import Products, Writers
from muffin_task.casa.start_model import BANDS, StartModel, tie
from muffin_task.casa.tclean_cycles import Tclean
from muffin_task.casa.tclean_grid import find_template, write_grid
from muffin_task.deconvolution.major_loop import run_major_loop
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.thresholds import untouched
from muffin_task.errors import InputError
from muffin_task.formats.brightness import brightness_unit, levels_in, units_of
from muffin_task.formats.casa_image.writer import write_blank, write_like
from muffin_task.formats.gain_table import write_antenna_gains
from muffin_task.formats.json_writer import plain
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.new_cubes import one_band
from muffin_task.jobs.deconvolvers import make_deconvolver
from muffin_task.jobs.error_bars import wanted_errors, with_errors
from muffin_task.jobs.from_arrays import ArrayJob, OnRanks
from muffin_task.jobs.from_visibilities import ImageJob
from muffin_task.jobs.planes import restore_plane
from muffin_task.jobs.summary import describe_plane
from muffin_task.options.imaging_kinds import FREQUENCY
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.share import Share
from muffin_task.sky import parse_beam
from muffin_task.visibilities.dataset import open_sets

logger = logging.getLogger(__name__)

_ONLY_BUILTIN = ("outlierfile", "selfcal", "save_corrected", "single_dish")
_MOSAIC_PSF_ERROR = 0.1  # as for our own mosaics


def run_task(values: Values) -> dict[str, Any]:
    """The images are replaced together, at the end."""
    names = listed(values["imagename"])
    if len(names) != 1 or not isinstance(names[0], str):
        raise InputError("imagename must be the start of the images' names, such as 'cube'")
    name = str(Path(names[0]).expanduser())
    run = _Run(name, values)
    with tempfile.TemporaryDirectory(prefix=".muffin-", dir=Path(name).parent) as folder:
        solved, cube = run.through(str(Path(folder, "cube")))
    first, *others = (
        describe_plane(stokes, plane.result, plane.restoring, Share(cube.shape[0]))
        for stokes, (plane, *_) in zip(cube.stokes, solved, strict=True)
    )
    logger.info("ended with %s after %d iterations", first["stop_reason"], first["iterations"])
    return plain(first | units_of(cube) | {"other_planes": others})


class _Run:
    def __init__(self, name: str, values: Values) -> None:
        self._name, self._values, self._settings = name, values, settings_of(values)
        self._terms, self._start = terms_of(values), StartModel(name, values)
        self._suffix = ".tt0" * (values["deconvolver"] == "mtmfs")
        self._has_vis = bool(listed(values["vis"]))
        self._cube_name = f"{name}.{BANDS[:-1]}" if self._terms and self._has_vis else name
        # It checks the names and the folder before the work begins.
        self._outputs(["model", "residual", "image", "components.ecsv"])

    def through(self, scratch: str) -> tuple[Solved, formats.Cube]:
        """``scratch`` starts the names of temporary images."""
        self._scratch = scratch
        if not self._has_vis:
            return self._on_images()
        sets = open_sets(listed(self._values["vis"]), selection_of(self._values))
        if not (needs := needs_of_tclean(self._values, sets)):
            return self._by_builtin(sets)
        for name in filter(self._values.get, _ONLY_BUILTIN):
            raise InputError(
                f"{name} needs the builtin major cycles, and {' and '.join(needs)} tclean's"
            )
        require_casa(needs)
        logger.info("tclean runs the major cycles, because of %s", " and ".join(needs))
        return self._by_tclean(sets)

    def _on_images(self) -> tuple[Solved, formats.Cube]:
        def deconvolve(_: int, task: Task, cycle: Cycle) -> Result:
            if not self._values["niter"]:
                return replace(untouched(task, cycle), stop_reason="niter")
            job = ArrayJob.check(
                cycle.residual, cycle.psf, task.settings, task.frequencies, cycle.model
            )
            return replace(job.within(task), weights=cycle.weights, number=0).run(None)

        if self._start and not self._values["niter"]:
            raise InputError("startmodel needs niter above 0")
        images = ImageSet(self._name)
        cube = images.inputs.dirty
        reference, _ = self._reference(cube)
        solved = self._each_plane(images, reference, deconvolve)
        products = Products(self._values, cube.unit, None)
        writers = products.cube(images.path("residual"), [one.plane for one in solved])
        writers |= self._lines(products, images.path("residual"), cube, solved)
        return self._publish(solved, cube, products, writers, None)

    def _by_tclean(self, sets: Sequence[MeasurementSet]) -> tuple[Solved, formats.Cube]:
        def deconvolve(index: int, task: Task, first: Cycle) -> Result:
            make = make_deconvolver if task.settings.ranks in (None, 1) else OnRanks
            if self._values["gridder"].lower() not in PLAIN_GRIDDERS:
                first = replace(first, psf_error=_MOSAIC_PSF_ERROR)
            return run_major_loop(task, first, partial(tclean.residual, index), nmajor, make)

        selection = selection_of(self._values)
        tclean, nmajor = Tclean(self._scratch, self._values, selection, sets), selection.nmajor
        images = ImageSet(self._scratch)
        cube, (reference, template) = images.inputs.dirty, self._reference(images.inputs.dirty)
        solved = self._each_plane(images, reference, deconvolve)
        planes = [one.plane for one in solved]
        if selection.save_model:
            tclean.save([plane.result.model for plane in planes])
        products = Products(self._values, cube.unit, self._values["pblimit"])
        writers = products.cube(images.path("residual"), planes)
        writers |= self._lines(products, images.path("residual"), cube, solved)
        for kind in filter(images.has, ("psf", "sumwt", "pb", "weight")):
            writers[kind] = images.path(kind).replace
        return self._publish(solved, cube, products, writers, template)

    def _by_builtin(self, sets: Sequence[MeasurementSet]) -> tuple[Solved, formats.Cube]:
        values, imaging = self._values, builtin_imaging(self._values, sets)
        inputs, pb = choose_beam(values, imaging, Path(f"{self._cube_name}.pb"))
        cube, (reference, template) = inputs.dirty, self._reference(inputs.dirty)
        grid, wide = Path(f"{self._scratch}.grid"), Path(f"{self._scratch}.wide")
        is_line = imaging.is_line_cube and values["specmode"] != "cubedata"
        write_grid(grid, cube, find_template(self._cube_name, cube), is_line)
        write_blank(wide, inputs.psf)
        each = [self._task(inputs, index).settings for index in range(len(cube.stokes))]
        options: dict[str, Any] = {"mask": each[0].mask}
        # Only a file can give each polarisation its own.
        for option in ("mask", "start_model"):
            cubes = [getattr(settings, option) for settings in each]
            if any(isinstance(one, np.ndarray) for one in cubes):
                fill = np.full(cube.shape, option == "mask")
                options[option] = path = Path(f"{self._scratch}.{option}")
                cubes = [one if isinstance(one, np.ndarray) else fill for one in cubes]
                write_like(path, grid, [one.astype(np.float32) for one in cubes], "Jy/pixel")
        job = ImageJob(
            listed(values["vis"]),
            None,
            imaging,
            replace(self._settings, **options),
            replace(outputs_of(values), pb=pb),
            terms=self._terms,
            reference=reference,
        )
        solved = solve(job)
        planes, psfs = [one.plane for one in solved], [one.psf for one in solved]
        products = Products(values, cube.unit, values["pblimit"])
        writers = products.cube(grid, planes) | products.gridded(grid, wide, planes, psfs)
        writers |= self._lines(products, grid, cube, solved)
        writers |= products.beam(grid, planes) if pb == "auto" else {}
        return self._publish(solved, cube, products, writers, template)

    def _lines(self, products: Products, grid: Path, cube: formats.Cube, solved: Solved) -> Writers:
        if (lines := solved[0].plane.lines) is None:
            return {}
        flat = Path(f"{self._scratch}.flat")
        write_grid(flat, one_band(cube, lines.frequency), None, is_line=True)
        return products.lines(grid, flat, [one.plane for one in solved])

    def _each_plane(
        self,
        images: ImageSet,
        reference: float | None,
        deconvolve: Callable[[int, Task, Cycle], Result],
    ) -> Solved:
        inputs, cube = images.inputs, images.inputs.dirty
        if self._values["pbcor"] and inputs.primary_beam is None:
            raise InputError(f"pbcor needs {self._name}.pb")
        outputs = outputs_of(self._values)
        choice = parse_beam(outputs.beam, cube.pixel_matrix, cube.shape[1:])
        wanted = wanted_errors(outputs, self._settings, cube, bool(self._values["niter"]))
        # All are read first, since tclean's cycles overwrite the residual.
        dtype = np.dtype(self._settings.precision)
        cycles = [images.cycle(index, dtype) for index in range(len(cube.stokes))]
        solved: Solved = []
        for index, cycle in enumerate(cycles):
            task = self._task(inputs, index)
            if solved and cube.stokes[0] == "I":
                task = replace(task, pinned=solved[0].plane.result.components)
            result = deconvolve(index, task, cycle)
            plane = restore_plane(
                task, result, cycle, choice, cube.pixel_matrix, self._terms, reference
            )
            plane = with_errors(plane, task, cycle, cube.pixel_matrix, wanted)
            solved.append(Solution(plane, cycle.psf))
        return solved

    def _task(self, inputs: formats.Inputs, index: int) -> Task:
        cube = inputs.dirty
        settings = replace(
            levels_in(self._settings, cube.unit).for_polarisation(cube.stokes[index]),
            mask=read_mask(self._values["mask"], self._name, inputs, index),
            start_model=self._start.read(inputs, index),
        )
        unit, gains = brightness_unit(cube.unit), inputs.read_primary_beam(index)
        task = Task(settings, Share(cube.shape[0]), ignore_progress, cube.frequencies, unit, gains)
        return replace(task, rest_frequency=cube.rest_frequency)

    def _reference(self, cube: formats.Cube) -> tuple[float | None, Path | None]:
        """The continuum's frequency unless it is the bands' mean, and an earlier one's image."""
        if self._terms > 1 and (cube.frequencies is None or cube.shape[0] < self._terms):
            raise InputError(
                f"nterms is {self._terms}, which needs as many bands of known frequency; "
                f"there are {0 if cube.frequencies is None else cube.shape[0]}"
            )
        if not self._terms or cube.frequencies is None:
            return None, None
        frequency = float(cube.frequencies.min() + cube.frequencies.max()) / 2
        if is_given := bool(listed(given := self._values["reffreq"])):
            try:
                frequency = FREQUENCY.parse(given)
            except (ValueError, TypeError):
                raise InputError(
                    f"reffreq must be {FREQUENCY.description}, not {given!r}"
                ) from None
        template = None
        if self._has_vis or self._suffix:
            earlier = Path(f"{self._name}.residual{self._suffix}")
            # tclean's middle is not quite ours, and it could not carry on from another.
            if not is_given and Path(f"{self._name}.sumwt{self._suffix}").exists():
                theirs = formats.open_cube(earlier).frequencies if earlier.exists() else None
                frequency = frequency if theirs is None else float(theirs[0])
            template = find_template(self._name, one_band(cube, frequency), self._suffix)
        return (frequency if self._terms > 1 or is_given or template else None), template

    def _publish(
        self,
        solved: Solved,
        cube: formats.Cube,
        products: Products,
        writers: Writers,
        template: Path | None,
    ) -> tuple[Solved, formats.Cube]:
        planes, psfs = [one.plane for one in solved], [one.psf for one in solved]
        models: list[str] = []
        if (continuum := planes[0].continuum) is not None:
            grid = Path(f"{self._scratch}.continuum")
            write_grid(grid, one_band(cube, continuum.frequency), template, is_line=True)
            flat = products.continuum(grid, planes, psfs, cube.frequencies)
            if self._has_vis:
                models = [kind for kind in flat if kind.startswith("model")]
                writers = {BANDS + kind: writer for kind, writer in writers.items()} | flat
            else:  # the cubes are the input, and keep their names
                writers |= {k: w for k, w in flat.items() if self._suffix or k.startswith("image")}
        # A call that only restores finds no components, and must not empty the model's list.
        if self._values["niter"] or not Path(f"{self._name}.components.ecsv").exists():
            tables = [plane.components for plane in planes]
            writers["components.ecsv"] = partial(formats.write_components, like=cube, planes=tables)
        if regions := [p.result.regions for p in planes if p.result.regions is not None]:
            writers["regions.ecsv"] = partial(formats.write_regions, like=cube, planes=regions)
        if (gains := planes[0].result.antenna_gains) is not None:
            sets = [each["set"] for each in planes[0].result.selfcal or ()]
            writers["gains.ecsv"] = partial(write_antenna_gains, rows=gains, sets=sets)
        with self._outputs(list(writers)).writing() as staged:
            for kind, write in writers.items():
                write(staged[kind])
            if models:
                tie(staged[f"{BANDS}model"], [staged[kind] for kind in models])
        return solved, cube

    def _outputs(self, kinds: Sequence[str]) -> formats.OutputSet:
        files = [kind for kind in kinds if kind.endswith(".ecsv")]
        tables = [kind for kind in kinds if kind not in files]
        return formats.OutputSet(self._name, files, overwrite=True, tables=tables)
