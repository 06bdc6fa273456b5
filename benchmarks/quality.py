"""Image quality and run time with the defaults, beside Radler's multiscale CLEAN."""

from typing import Any

import numpy as np

from benchmarks.common import SHARED, heading, row, timed
from muffin_task import deconvolve
from muffin_task.baselines.radler import silence
from tests import scenarios
from tests.multiscale_clean import best_clean
from tests.simulated import Observed, galaxy, observe, snr


def scores(model: np.ndarray, sky: np.ndarray) -> str:
    return f"{snr(model, sky):.1f} / {snr(model, sky, 1.5):.1f}"


def report(name: str, data: Observed, **options: Any) -> None:
    tuned, seconds = timed(deconvolve, data.dirty, data.psf, **options)
    weights = {"mu": tuned.mu, "gamma": tuned.gamma, "reweighting": tuned.reweighting}
    _, fixed_seconds = timed(deconvolve, data.dirty, data.psf, **weights, **options)
    with silence():
        # Radler knows only linear convolution.
        clean = "" if options else scores(best_clean(data), data.sky)
    row(
        name,
        scores(tuned.model, data.sky),
        scores(deconvolve(data.dirty, data.psf, deconvolver="msmfs", **options).model, data.sky),
        clean,
        f"{seconds:.1f}",
        f"{seconds / fixed_seconds:.1f}",
    )


def starts_and_grid(name: str) -> None:
    data, options = scenarios.reference(SHARED / "data", name), scenarios.reference_options(name)
    starts, best = scenarios.starts_and_best(data, options)
    row(f"`{name}`", f"{min(starts):.2f} to {max(starts):.2f}", f"{best:.2f}")


def main() -> None:
    folder = SHARED / "data"
    for boundary in ("periodic", "linear"):
        deconvolve(*observe(galaxy(), 0.1)[:2], boundary=boundary)  # compiles the kernels
    heading("Cube", "MUFFIN, dB", "MS-MFS, dB", "Radler, dB", "Seconds", "Tuned over fixed")
    for name in scenarios.REFERENCE_NOISE:
        report(f"`{name}`", scenarios.reference(folder, name), **scenarios.reference_options(name))
    for name in scenarios.SKIES:
        report(name, scenarios.own_sky(folder, name))

    heading("Cube", "From four starts, dB", "Best of the grid, dB")
    for name in scenarios.REFERENCE_NOISE:
        starts_and_grid(name)

    heading("Observation", "Flux by band, Jy", "Residual rms, mJy", "Inner 176², mJy", "Seconds")
    for name in ("3C111_CXU", "hd142"):
        result, seconds = timed(deconvolve, *scenarios.observed(folder, name))
        fluxes = ", ".join(f"{flux:.2f}" for flux in result.model.sum(axis=(1, 2)))
        parts = (result.residual, result.residual[:, 40:216, 40:216])
        row(name, fluxes, *(f"{1e3 * np.sqrt(np.mean(r**2)):.1f}" for r in parts), f"{seconds:.1f}")
