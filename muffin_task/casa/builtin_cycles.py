"""Major cycles by our own gridder."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from muffin_task import formats
from muffin_task.casa.description import Description
from muffin_task.casa.gridder_choice import MOSAIC_GRIDDERS, TUNING
from muffin_task.casa.parameters import LINE_MODES, Values, imaging_of, listed
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.deconvolution.result import cubes_of
from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.jobs.from_visibilities import ImageJob
from muffin_task.jobs.planes import Plane
from muffin_task.options.imaging import Imaging
from muffin_task.options.imaging_kinds import FRAMES, parse_spectral
from muffin_task.runtime.launch import launch
from muffin_task.runtime.progress import Progress
from muffin_task.runtime.ranks import ALONE, Ranks
from muffin_task.runtime.share import Share
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.spectral.spectral_frame import counted_channels

logger = logging.getLogger(__name__)


class Solution(NamedTuple):
    """For one polarisation, with all bands."""

    plane: Plane
    psf: np.ndarray


Solved = list[Solution]


def builtin_imaging(values: Values, sets: Sequence[MeasurementSet]) -> Imaging:
    defaults = Description().defaults
    if tuning := [name for name in TUNING if listed(values[name]) != listed(defaults[name])]:
        logger.info("passed over, since they tune only tclean's gridders: %s", ", ".join(tuning))
    imaging = imaging_of(values)
    first = next(ms for ms in sets if ms.parts)
    if values["specmode"] in LINE_MODES:
        imaging = _from_first_channel(imaging, first)
    if values["specmode"] and imaging.phasecenter is None:
        imaging = _on_first_field(imaging, sets)
    if values["specmode"] != "cubedata":
        return imaging
    frame = next(window.frame for ms in sets for window in ms.windows.values())
    return replace(imaging, outframe={v: k for k, v in FRAMES.items()}.get(frame))


def _from_first_channel(imaging: Imaging, ms: MeasurementSet) -> Imaging:
    """tclean keeps the order of a window whose frequencies fall."""
    channels = counted_channels(ms)
    width = parse_spectral(imaging.width or "1")
    if imaging.start or width.unit != "chan" or width.amount < 0 or channels[0] <= channels[-1]:
        return imaging
    return replace(imaging, start=str(next(iter(ms.windows.values())).channels[0]))


def _on_first_field(imaging: Imaging, sets: Sequence[MeasurementSet]) -> Imaging:
    """That is tclean's centre, for which a script's imsize was chosen."""
    first, *others = (field for ms in sets for field in ms.fields.values())
    if all(field.centre == first.centre for field in others):
        return imaging
    logger.info("as in tclean, phasecenter is the first field, %s", first.name)
    return replace(imaging, phasecenter="{!r}rad {!r}rad".format(*first.centre))


def choose_beam(
    values: Values, imaging: Imaging, existing: Path
) -> tuple[formats.Inputs, str | Path | None]:
    """The cube that will be made, and the option ``pb`` for it."""
    sources = listed(values["vis"])
    dataset = Dataset(sources, imaging)
    if dataset.pointings.has_beams:
        return dataset.inputs, "auto"
    if existing.exists():
        try:
            return dataset.inputs.with_files(primary_beam=existing), existing
        except InputError as error:
            logger.warning("%s is not used: %s", existing, error)
    is_needed = values["pbcor"] or values["gridder"].lower() in MOSAIC_GRIDDERS
    # Scripts expect NAME.pb of tclean.
    if is_needed or values["specmode"] or values["single_dish"]:
        try:
            return Dataset(sources, imaging, with_beams=True).inputs, "auto"
        except InputError as error:
            cause = str(error).partition("; give pb")[0]
            if is_needed:
                raise InputError(f"there is no primary beam: {cause}; supply {existing}") from None
            logger.warning("no primary beam is written: %s", cause)
    return dataset.inputs, None


def solve(job: ImageJob) -> Solved:
    whole, count = _WholePlanes(job), job.settings.ranks or 1
    solved = launch(whole, count, None) if count > 1 else whole(None, ALONE)
    assert solved is not None
    return solved


@dataclass(frozen=True)
class _WholePlanes:
    job: ImageJob

    def __call__(self, progress: Progress | None, ranks: Ranks) -> Solved | None:
        return self.job.run(progress, ranks, _collect)


def _collect(planes: Sequence[Plane], firsts: Sequence[Cycle], _: Dataset, share: Share) -> Solved:
    solved = []
    for plane, first in zip(planes, firsts, strict=True):
        cubes: dict[str, Any] = {n: share.collect(c) for n, c in cubes_of(plane.result).items()}
        whole = replace(
            plane,
            result=replace(plane.result, _findings={}, **cubes),
            image=share.collect(plane.image),
            psf_peaks=share.gather(plane.psf_peaks),
            gains=None if plane.gains is None else share.collect(plane.gains),
        )
        if (lines := plane.lines) is not None:
            lines = lines._replace(cube=share.collect(lines.cube), mask=share.collect(lines.mask))
            whole = replace(whole, lines=lines)
        solved.append(Solution(whole, share.collect(first.psf)))
    return solved
