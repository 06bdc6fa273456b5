"""From results to the files PREFIX.*: cubes, maps, lists, the summary and the report."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.analysis.digest import Comparison, Run
from muffin_task.analysis.spectral_index import IndexFit, check_frequencies, gain_planes
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.formats.brightness import brightness_unit
from muffin_task.formats.gain_table import write_antenna_gains
from muffin_task.formats.new_cubes import one_band, resized, write_maps
from muffin_task.formats.wsclean.source_list import Pixels, check_source_list, write_source_list
from muffin_task.jobs.planes import Continuum, Plane
from muffin_task.jobs.summary import describe_plane, summarise
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.runtime.share import Share
from muffin_task.sky import (
    Beam,
)
from muffin_task.sky.true_sky import usable
from muffin_task.version import __version__

logger = logging.getLogger(__name__)

LABELS = {"muffin": "MUFFIN", "msmfs": "MS-MFS", "radler": "Radler"}
_HISTORY = (f"Made by muffin-task {__version__}",)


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
        has_antenna_gains: bool = False,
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
        has_gains = options.pb not in (None, "none")
        suffixes += ["pb.fits"] * (options.pb == "auto") + ["image.pbcor.fits"] * has_gains
        suffixes += ["mfs.fits", *["mfs.pbcor.fits"] * has_gains] * options.mfs
        suffixes += ["mask.fits"] * (options.save_mask or settings.lines)
        if settings.lines:
            suffixes += ["continuum.fits", "line.fits", *(f"mom{n}.fits" for n in range(3))]
            suffixes += ["continuum.pbcor.fits", "line.pbcor.fits"] * has_gains
        suffixes += ["error.fits"] * options.errors + ["regions.ecsv"] * bool(options.regions)
        suffixes += ["gains.ecsv"] * has_antenna_gains + ["report.html"] * options.report
        self._outputs = formats.OutputSet(
            prefix, suffixes, inputs=inputs.paths, overwrite=options.overwrite, ranks=share.ranks
        )

    def write(
        self,
        planes: Sequence[Plane],
        gridded: Sequence[Cycle] = (),
        **more: Any,
    ) -> None:
        """``gridded`` hold the dirty cubes and PSFs if they are new; ``more`` joins the summary."""
        like, share = self._inputs.dirty, self._share
        descriptions = [
            describe_plane(name, p.result, p.restoring, share)
            for name, p in zip(like.stokes, planes, strict=True)
        ]
        listed = self._listed(planes) if self._options.source_list else None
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
                formats.write_components(
                    staged["components.ecsv"], like, [p.components for p in planes]
                )
                if tables := [p.result.regions for p in planes if p.result.regions is not None]:
                    formats.write_regions(staged["regions.ecsv"], like, tables)
                if (gains := planes[0].result.antenna_gains) is not None:
                    sets = [each["set"] for each in planes[0].result.selfcal or ()]
                    write_antenna_gains(staged["gains.ecsv"], gains, sets)
                if self._options.mfs:
                    self._write_continuum(staged, [p.continuum for p in planes if p.continuum])
                if self._settings.lines:
                    self._write_line_maps(staged, planes)
                if listed is not None:
                    write_source_list(staged["sources.txt"], like, *listed)
                self._analyse(staged, planes[0], summary)
        logger.info("wrote %s.{%s} after %.1f s", self._prefix, ",".join(staged), seconds)

    def _listed(self, planes: Sequence[Plane]) -> tuple[np.recarray, Pixels]:
        """The sky of Stokes I, which is whole on the root."""
        share = self._share
        plane = planes[self._inputs.dirty.stokes.index("I")]
        result = plane.result
        lit = share.union(np.logical_or.reduce(result.diffuse != 0))
        fluxes = share.collect(np.array([image[lit] for image in result.diffuse], float))
        y, x = np.nonzero(lit)
        noise = result.noise / share.gather(plane.psf_peaks)
        tables = [table for table in (result.components, plane.outside) if table is not None]
        return np.concatenate(tables).view(np.recarray), Pixels(y, x, fluxes.T, noise)

    def _write_cubes(
        self,
        paths: Mapping[str, Path],
        planes: Sequence[Plane],
        gridded: Sequence[Cycle],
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
        if errors := [p.result.error for p in planes if p.result.error is not None]:
            write("error.fits", errors, restoring)
        if "image.pbcor.fits" in paths:
            write("image.pbcor.fits", [p.corrected for p in planes], restoring)
        if "pb.fits" in paths:
            gains = [p.gains for p in planes if p.gains is not None]
            formats.write_gains(paths["pb.fits"], like, gains, _HISTORY, share)
        if "mask.fits" in paths:
            masks = [p.mask.astype(np.float32) for p in planes]
            formats.write_gains(paths["mask.fits"], like, masks, _HISTORY, share, "Mask")
        if lines := [p.lines.cube for p in planes if p.lines]:
            write("line.fits", lines, restoring)
        if "line.pbcor.fits" in paths:
            write(
                "line.pbcor.fits",
                [p.true_sky(c) for p, c in zip(planes, lines, strict=True)],
                restoring,
            )
        if gridded:
            write("dirty.fits", [cycle.residual for cycle in gridded], fitted)
            write("psf.fits", [cycle.psf for cycle in gridded], fitted)

    def _write_continuum(self, paths: Mapping[str, Path], planes: Sequence[Continuum]) -> None:
        like, beams = one_band(self._inputs.dirty, planes[0].frequency), [[p.beam] for p in planes]
        formats.write_image(paths["mfs.fits"], like, [p.images for p in planes], beams, _HISTORY)
        if "mfs.pbcor.fits" in paths:
            corrected = [p.images / usable(p.gains) for p in planes if p.gains is not None]
            formats.write_image(paths["mfs.pbcor.fits"], like, corrected, beams, _HISTORY)

    def _write_line_maps(self, paths: Mapping[str, Path], planes: Sequence[Plane]) -> None:
        """The moments are of the first polarisation."""
        parts = [p.lines for p in planes if p.lines]
        beams = [[next(filter(None, p.restoring))] for p in planes]
        like = one_band(self._inputs.dirty, parts[0].frequency)
        images = {"continuum.fits": [part.continuum[None] for part in parts]}
        if "continuum.pbcor.fits" in paths:
            images["continuum.pbcor.fits"] = [part.true_continuum[None] for part in parts]
        for name, own in images.items():
            formats.write_image(paths[name], like, own, beams, _HISTORY)
        units = parts[0].axis.units(brightness_unit(like.unit))
        for number, (image, unit) in enumerate(zip(parts[0].moments, units, strict=True)):
            kind = f"Moment {number}"
            write_maps(paths[f"mom{number}.fits"], like, image, kind, beams[0][0], unit=unit)

    def _analyse(self, paths: Mapping[str, Path], plane: Plane, summary: Mapping[str, Any]) -> None:
        """The root reads the cubes back a few bands at a time."""
        inputs, options = self._inputs, self._options
        if not (options.alpha or options.report):
            return
        model, residual = (
            formats.open_cube(paths[name]) for name in ("model.fits", "residual.fits")
        )
        gains = formats.open_cube(paths["pb.fits"]) if "pb.fits" in paths else inputs.primary_beam
        if options.alpha:
            fit = IndexFit(
                check_frequencies(inputs.dirty.frequencies), plane.fitted, model.pixel_matrix
            )
            for band, images in enumerate(
                zip(model.planes(), residual.planes(), gain_planes(gains), strict=False)
            ):
                fit.add(band, *images)
            maps = fit.solve()
            if plane.alpha_error is not None:
                # Where there is no model, α is that of the residual, whose error is the noise's.
                is_known = np.isfinite(maps.alpha + plane.alpha_error)
                maps = maps._replace(error=np.where(is_known, plane.alpha_error, maps.error))
            write_maps(paths["alpha.fits"], model, maps.alpha, "Spectral index", maps.beam)
            write_maps(
                paths["alpha.error.fits"], model, maps.error, "Spectral index error", maps.beam
            )
        if options.report:
            from muffin_task.analysis.report import write_report

            dirty, psf = inputs.dirty, inputs.psf
            if inputs.is_from_visibilities:
                dirty, psf = (formats.open_cube(paths[name]) for name in ("dirty.fits", "psf.fits"))
            run = Run.from_files(LABELS[self._settings.deconvolver], paths, summary)
            run = replace(run, antenna_gains=plane.result.antenna_gains)
            comparison = Comparison(
                dirty, psf, [run], inputs.truth, self._settings.boundary == "periodic", gains=gains
            )
            write_report(paths["report.html"], comparison, inputs.dirty.name)
