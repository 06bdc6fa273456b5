"""A deconvolution from files to files."""

import logging
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from muffin_task import imaging, io
from muffin_task.imaging.beam_fit import find_peak
from muffin_task.result import Progress, Result
from muffin_task.settings import Settings, file_of
from muffin_task.solver.deconvolution import solve
from muffin_task.solver.memory import check_memory
from muffin_task.summary import describe_plane, summarise
from muffin_task.version import __version__

logger = logging.getLogger(__name__)

_SUFFIXES = ("model.fits", "residual.fits", "image.fits", "summary.json")
_SIGNED_POLARISATIONS = frozenset({"Q", "U", "V", "RL", "LR", "XY", "YX"})


@dataclass(frozen=True)
class _Plane:
    """The outcome for one polarisation."""

    result: Result
    description: dict[str, Any]
    image: np.ndarray
    fitted: list[imaging.Beam | None]
    restoring: list[imaging.Beam | None]


def deconvolve_files(
    dirty: str,
    psf: str,
    prefix: str,
    settings: Settings,
    beam: str,
    overwrite: bool,
    progress: Progress,
) -> None:
    """All that headers can tell is checked before any pixel is read."""
    started = time.perf_counter()
    inputs = io.open_inputs(dirty, psf, file_of(settings.mask), file_of(settings.start_model))
    truth = io.open_inputs(dirty, psf, model=file_of(settings.truth)) if settings.truth else None
    cube = inputs.dirty
    choice = imaging.parse_beam(beam, cube.pixel_matrix, cube.shape[1:])
    earlier_results = 3 * (len(cube.stokes) - 1)
    check_memory(cube.shape, inputs.psf.shape, settings, False, earlier_results)
    spared = (*inputs.paths, *(truth.paths if truth else ()))
    outputs = io.OutputSet(prefix, _SUFFIXES, inputs=spared, overwrite=overwrite)

    planes = [
        _deconvolve_plane(inputs, truth, index, settings, choice, progress)
        for index in range(len(cube.stokes))
    ]

    history = [f"Deconvolved by muffin-task {__version__}"]
    descriptions = [plane.description for plane in planes]
    with outputs.writing() as staged:
        io.write_model(staged["model.fits"], cube, [p.result.model for p in planes], history)
        residuals, images = [p.result.residual for p in planes], [p.image for p in planes]
        io.write_image(
            staged["residual.fits"], cube, residuals, [p.fitted for p in planes], history
        )
        io.write_image(staged["image.fits"], cube, images, [p.restoring for p in planes], history)
        seconds = time.perf_counter() - started
        io.write_json(
            staged["summary.json"], summarise(inputs, settings, beam, descriptions, seconds)
        )
    logger.info("wrote %s.{%s} after %.1f s", prefix, ",".join(_SUFFIXES), seconds)


def _deconvolve_plane(
    inputs: io.Inputs,
    truth: io.Inputs | None,
    index: int,
    settings: Settings,
    choice: imaging.BeamChoice,
    progress: Progress,
) -> _Plane:
    cube, dtype = inputs.dirty, np.dtype(settings.precision)
    bands, height, width = cube.shape
    logger.info("Stokes %s: %d bands of %d × %d pixels", cube.stokes[index], bands, width, height)
    psf, mask = inputs.read_psf(index, dtype), inputs.read_mask(index)
    settings = replace(
        settings,
        positivity=settings.positivity and cube.stokes[index] not in _SIGNED_POLARISATIONS,
        mask=settings.mask if mask is None else mask,
        start_model=inputs.read_model(index, dtype),
        truth=truth.read_model(index, dtype) if truth else None,
    )
    result = solve(inputs.read_dirty(index, dtype), psf, settings, progress)

    # A band is also flagged when only its dirty image is blank.
    psf[result.band_weights == 0] = 0
    fitted = imaging.fit_beams(psf, cube.pixel_matrix)
    beams = imaging.choose_beams(choice, fitted)
    image = imaging.restore(
        result.model,
        result.residual,
        psf,
        fitted=fitted,
        beams=beams,
        pixel_matrix=cube.pixel_matrix,
    )
    description = describe_plane(cube.stokes[index], result, beams)
    # The file is in flux per beam, whatever the PSF's peak.
    for plane, kernel in zip(result.residual, psf, strict=True):
        plane /= find_peak(kernel)[0] or 1
    return _Plane(result, description, image, fitted, beams)
