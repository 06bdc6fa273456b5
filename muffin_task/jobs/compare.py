"""Several deconvolvers on the same data, with their figures and the report."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.analysis.digest import Comparison, Pixel, Run
from muffin_task.analysis.report import write_report
from muffin_task.errors import InputError
from muffin_task.formats.brightness import units_of
from muffin_task.jobs.from_files import FileJob
from muffin_task.jobs.from_visibilities import ImageJob
from muffin_task.jobs.library import deconvolve
from muffin_task.jobs.products import LABELS
from muffin_task.options.settings import Settings, settings_for
from muffin_task.runtime.launch import launch
from muffin_task.runtime.progress import Progress, quietly
from muffin_task.runtime.ranks import ALONE
from muffin_task.version import __version__

logger = logging.getLogger(__name__)

FORMAT, FORMAT_VERSION = "muffin-metrics", 1


@dataclass(frozen=True)
class Contest:
    job: FileJob | ImageJob  # its settings and prefix are replaced for each deconvolver
    folder: Path
    deconvolvers: Sequence[str]
    options: Mapping[str, Any]
    truth: str | None = None
    others: Sequence[tuple[str, str, str]] = ()  # another program's name, model and residual
    pixels: Sequence[Pixel] = ()
    apart: bool = True  # each in a process of its own, so that its peak memory is its own

    def run(self, progress: Progress | None) -> dict[str, dict[str, Any]]:
        """Returns each method's figures."""
        jobs = {name: self._job_of(name) for name in self.deconvolvers}
        inputs = self.job.open().with_files(truth=self.truth)
        inputs.dirty.check_pixels(self.pixels)
        others = [
            Run(name, inputs.open_alike(model, "pixel"), inputs.open_alike(residual, "beam"))
            for name, model, residual in self.others
        ]
        names = [*jobs, *(run.name for run in others)]
        if not names or (inputs.is_from_visibilities and not jobs):
            raise InputError("there is nothing to compare; name a deconvolver")
        if len({LABELS.get(name, name) for name in names}) < len(names):
            raise InputError("each method needs a name of its own")
        outputs = formats.OutputSet.within(
            self.folder, ("metrics.json", "report.html"), self.job.outputs.overwrite
        )

        # MUFFIN comes last, since its kernels may still be compiling.
        done = {name: self._run(jobs[name], progress) for name in sorted(jobs, key="muffin".__eq__)}
        runs = [done[name] for name in jobs] + others
        dirty, psf = inputs.dirty, inputs.psf
        if inputs.is_from_visibilities:
            dirty, psf = (
                formats.open_cube(self.folder / f"{names[0]}.{kind}.fits")
                for kind in ("dirty", "psf")
            )
        beam = self.folder / f"{names[0]}.pb.fits"
        gains = (
            formats.open_cube(beam)
            if inputs.is_from_visibilities and beam.exists()
            else inputs.primary_beam
        )
        logger.info("writing the report")
        periodic = settings_for("muffin", self.options).boundary == "periodic"
        comparison = Comparison(dirty, psf, runs, inputs.truth, periodic, self.pixels, gains)
        metrics = dict(zip(names, map(comparison.metrics, comparison.digests), strict=True))
        document = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "muffin_version": __version__,
            "data": inputs.dirty.name,
            "frequencies": dirty.frequencies,
            **units_of(dirty),
            "true_flux": comparison.sky.flux if comparison.sky else None,
            "methods": metrics,
        }
        with outputs.writing() as staged:
            formats.write_json(staged["metrics.json"], document)
            write_report(staged["report.html"], comparison, inputs.dirty.name)
        return {LABELS.get(name, name): figures for name, figures in metrics.items()}

    def _job_of(self, name: str) -> FileJob | ImageJob:
        outputs, settings = self.job.outputs, settings_for(name, self.options)
        if name != "muffin" and "muffin" in self.deconvolvers:
            outputs = replace(outputs, errors=False, regions=None)
        return replace(self.job, prefix=str(self.folder / name), settings=settings, outputs=outputs)

    def _run(self, job: FileJob | ImageJob, progress: Progress | None) -> Run:
        label = LABELS[job.settings.deconvolver]
        logger.info("running %s", label)
        _compile(job.settings)
        if self.apart:
            launch(job, job.settings.ranks or 1, progress)
        else:
            job(progress, ALONE)
        suffixes = ["model.fits", "residual.fits", "components.ecsv"]
        suffixes += ["error.fits"] * job.outputs.errors + ["regions.ecsv"] * bool(
            job.outputs.regions
        )
        paths = {suffix: Path(f"{job.prefix}.{suffix}") for suffix in suffixes}
        return Run.from_files(
            label, paths, json.loads(Path(f"{job.prefix}.summary.json").read_bytes())
        )


def _compile(settings: Settings, **more: Any) -> None:
    """Fill the cache of kernels, so that the first use is not charged for them."""
    y, x = np.indices((2, 32, 32))[1:] - 16
    psf, blob = (np.exp(-(x**2 + y**2) / width) for width in (4, 16))
    dirty = np.roll(psf, 9, axis=2) + np.roll(blob, -6, axis=2) + 0.01 * np.sin(x * y)
    options = {name: getattr(settings, name) for name in ("deconvolver", "boundary", "precision")}
    if settings.deconvolver == "muffin":
        options["noise_model"] = "interferometer"
    with quietly():
        deconvolve(dirty, psf, niter=20, **options, **more)


def compile_iteration() -> None:
    """MUFFIN's slowest kernels, without the survey's before them."""
    _compile(Settings(), mu=0.1, gamma=0.1, noise=0.01, mask="none")
