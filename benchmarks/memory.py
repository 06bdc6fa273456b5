"""Peak resident memory of a whole process, beside the estimate that guards a run."""

import multiprocessing
from functools import partial
from typing import Any

from benchmarks.common import heading, row, synthetic
from muffin_task import Settings, deconvolve
from muffin_task.runtime.limits import available_cores
from muffin_task.runtime.memory import peak_memory
from muffin_task.solver.memory import estimate_memory

ALLOWANCE = 400e6  # bytes that do not grow with the cube


def measure(bands: int, size: int, psf_size: int, options: dict[str, Any]) -> list[float]:
    """The peak, and the estimates at the start and once the emission is known to fill the image."""
    dirty, psf = synthetic(bands, size, psf_size)
    settings = Settings(niter=40, tol=0, **options)
    deconvolve(dirty, psf, settings=settings)
    estimate = partial(estimate_memory, dirty.shape, psf.shape, settings, bands, available_cores())
    given = dirty.nbytes + psf.nbytes
    return [peak_memory(), given + estimate(), given + estimate((size, size))]


def main() -> None:
    fixed = {"mu": 0.005, "gamma": 0.2, "mask": "none"}
    periodic = {"boundary": "periodic"}
    truncated = {**fixed, "noise_model": "interferometer"}
    heading("Run", "Cube", "Peak, MB", "Cubes beyond 400 MB", "Estimates, MB")
    for name, bands, size, psf_size, options in [
        ("periodic, fixed weights", 32, 256, 256, {**fixed, **periodic}),
        ("periodic, tuned", 32, 256, 256, periodic),
        ("periodic, fixed weights", 64, 512, 512, {**fixed, **periodic}),
        ("periodic, tuned", 64, 512, 512, periodic),
        ("linear, fixed weights", 64, 512, 1024, fixed),
        ("linear, tuned", 64, 512, 1024, {"components": "none"}),
        ("linear, image-sized PSF", 64, 512, 512, truncated),
    ]:
        with multiprocessing.get_context("spawn").Pool(1) as process:
            peak, start, later = process.apply(measure, (bands, size, psf_size, options))
        cubes = (peak - ALLOWANCE) / (4 * bands * size**2)
        estimates = f"{start / 1e6:.0f} / {later / 1e6:.0f}"
        row(name, f"{size}² × {bands}", f"{peak / 1e6:.0f}", f"{cubes:.1f}", estimates)
