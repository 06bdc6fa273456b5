"""From results to the files PREFIX.*: cubes, maps, lists, the summary and the report."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.analysis.digest import Comparison, Run
from muffin_task.analysis.spectral_index import IndexFit, check_frequencies
from muffin_task.deconvolution.result import Result
from muffin_task.formats.new_cubes import resized, write_maps
from muffin_task.formats.wsclean.source_list import check_source_list, write_source_list
from muffin_task.jobs.summary import describe_plane, summarise
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.runtime.share import Share
from muffin_task.sky import (
    Beam,
    BeamChoice,
    Points,
    choose_beams,
    fit_beams,
    restore,
    warn_of_narrow_beams,
)
from muffin_task.sky.beam_fit import find_peak
from muffin_task.version import __version__

logger = logging.getLogger(__name__)

LABELS = {"muffin": "MUFFIN", "msmfs": "MS-MFS", "radler": "Radler"}
_HISTORY = (f"Made by muffin-task {__version__}",)
_LEAST_PRIMARY_BEAM = 0.1  # of its peak; below, the corrected image is blank


@dataclass(frozen=True)
class Plane:
    """The outcome for one polarisation. Arrays hold this rank's bands, and lists all."""

    result: Result
    image: np.ndarray
    psf_peaks: np.ndarray  # 1 in a flagged band
    fitted: list[Beam | None]
    restoring: list[Beam | None]


def restore_plane(
    result: Result,
    psf: np.ndarray,
    choice: BeamChoice,
    pixel_matrix: np.ndarray | None,
    share: Share,
) -> Plane:
    found = (beam for part in share.ranks.gather(fit_beams(psf, pixel_matrix)) for beam in part)
    # A band is also flagged when only its dirty image is blank.
    fitted = [beam if live else None for beam, live in zip(found, result.band_weights, strict=True)]
    beams = choose_beams(choice, fitted)
    warn_of_narrow_beams(fitted, beams, pixel_matrix)
    table = result.components
    image = restore(
        result.diffuse,
        result.residual,
        psf,
        fitted=fitted[share.slice],
        beams=beams[share.slice],
        pixel_matrix=pixel_matrix,
        points=Points(table.x, table.y, table.flux[:, share.slice]),
    )
    peaks = np.array([find_peak(plane)[0] or 1 for plane in psf], result.residual.dtype)
    return Plane(result, image, peaks, fitted, beams)


def correct_for_primary_beam(image: np.ndarray, gains: np.ndarray) -> np.ndarray:
    peaks = gains.max(axis=(1, 2), keepdims=True, where=np.isfinite(gains), initial=0)
    return image / np.where(gains > _LEAST_PRIMARY_BEAM * peaks, gains, np.nan).astype(image.dtype)


class Products:
    """Creating it checks that all can be made and written, before the work begins."""

    def __init__(
        self,
        prefix: str,
        options: OutputOptions,
        settings: Settings,
        inputs: formats.Inputs,
        share: Share,
        started: float,
    ) -> None:
        self._prefix, self._options, self._settings = prefix, options, settings
        self._inputs, self._share, self._started = inputs, share, started
        suffixes = ["model.fits", "residual.fits", "image.fits", "summary.json"]
        suffixes += ["diffuse.fits", "components.ecsv"]
        if options.source_list:
            check_source_list(inputs.dirty)
            suffixes += ["sources.txt"]
        if inputs.is_from_visibilities:
            suffixes += ["dirty.fits", "psf.fits"]
        if options.alpha:
            check_frequencies(inputs.dirty.frequencies)
            suffixes += ["alpha.fits", "alpha.error.fits"]
        suffixes += ["image.pbcor.fits"] * bool(options.pb) + ["report.html"] * options.report
        self._outputs = formats.OutputSet(
            prefix, suffixes, inputs=inputs.paths, overwrite=options.overwrite, ranks=share.ranks
        )

    def write(
        self,
        planes: Sequence[Plane],
        gridded: tuple[np.ndarray, np.ndarray] | None = None,
        **more: Any,
    ) -> None:
        """``gridded`` are the dirty cube and PSF if they are new; ``more`` joins the summary."""
        like, share = self._inputs.dirty, self._share
        descriptions = [
            describe_plane(name, p.result, p.restoring, share)
            for name, p in zip(like.stokes, planes, strict=True)
        ]
        with self._outputs.writing() as staged:
            self._write_cubes(staged, planes, gridded)
            seconds = time.perf_counter() - self._started
            summary = (
                summarise(
                    self._inputs, self._settings, self._options.beam, descriptions, seconds, share
                )
                | more
            )
            if share.ranks.is_root:
                formats.write_json(staged["summary.json"], summary)
                components = [p.result.components for p in planes]
                formats.write_components(staged["components.ecsv"], like, components)
                if self._options.source_list:
                    write_source_list(staged["sources.txt"], like, components)
                self._analyse(staged, planes[0], summary)
        logger.info("wrote %s.{%s} after %.1f s", self._prefix, ",".join(staged), seconds)

    def _write_cubes(
        self,
        paths: Mapping[str, Path],
        planes: Sequence[Plane],
        gridded: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        like, share = self._inputs.dirty, self._share
        fitted, restoring = [p.fitted for p in planes], [p.restoring for p in planes]

        def write(name: str, cubes: list[np.ndarray], beams: list[list[Beam | None]]) -> None:
            formats.write_image(
                paths[name], resized(like, cubes[0].shape[1:]), cubes, beams, _HISTORY, share
            )

        formats.write_model(
            paths["model.fits"], like, [p.result.model for p in planes], _HISTORY, share
        )
        diffuse = [p.result.diffuse for p in planes]
        formats.write_model(paths["diffuse.fits"], like, diffuse, _HISTORY, share, quiet=True)
        # The file is in flux per beam, whatever the PSF's peak.
        write(
            "residual.fits",
            [p.result.residual / p.psf_peaks[:, None, None] for p in planes],
            fitted,
        )
        write("image.fits", [p.image for p in planes], restoring)
        if self._options.pb:
            gains = (self._inputs.read_primary_beam(n, share.slice) for n in range(len(planes)))
            write(
                "image.pbcor.fits",
                list(map(correct_for_primary_beam, (p.image for p in planes), gains)),
                restoring,
            )
        for name, cube in zip(("dirty.fits", "psf.fits"), gridded or (), strict=False):
            write(name, [cube], fitted)

    def _analyse(self, paths: Mapping[str, Path], plane: Plane, summary: Mapping[str, Any]) -> None:
        """The root reads the cubes back a few bands at a time."""
        inputs, options = self._inputs, self._options
        if not (options.alpha or options.report):
            return
        model, residual = (
            formats.open_cube(paths[name]) for name in ("model.fits", "residual.fits")
        )
        if options.alpha:
            fit = IndexFit(
                check_frequencies(inputs.dirty.frequencies), plane.fitted, model.pixel_matrix
            )
            for band, images in enumerate(zip(model.planes(), residual.planes(), strict=True)):
                fit.add(band, *images)
            maps = fit.solve()
            write_maps(paths["alpha.fits"], model, maps.alpha, "Spectral index", maps.beam)
            write_maps(
                paths["alpha.error.fits"], model, maps.error, "Spectral index error", maps.beam
            )
        if options.report:
            from muffin_task.analysis.report import write_report

            dirty, psf = inputs.dirty, inputs.psf
            if inputs.is_from_visibilities:
                dirty, psf = (formats.open_cube(paths[name]) for name in ("dirty.fits", "psf.fits"))
            run = Run(LABELS[self._settings.deconvolver], model, residual, summary)
            comparison = Comparison(
                dirty, psf, [run], inputs.truth, self._settings.boundary == "periodic"
            )
            write_report(paths["report.html"], comparison, inputs.dirty.name)
