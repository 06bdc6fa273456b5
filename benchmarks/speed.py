"""Time per voxel and iteration with db1 to db8, beside the iteration written plainly."""

import os
import runpy
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from ducc0.wgridder import ms2dirty
from scipy.constants import speed_of_light

from benchmarks.common import SHARED, heading, row, synthetic, timed
from muffin_task import deconvolve
from muffin_task.operators.dictionary import Dictionary
from muffin_task.operators.duals import DualStep
from muffin_task.operators.fourier import FourierGrid
from muffin_task.operators.padded_grid import PaddedGrid
from muffin_task.options.settings import DAUBECHIES
from muffin_task.visibilities.fourier.gridding import ARCSEC, Gridder

WARM_UP = 10


def nanoseconds_per_voxel(bands: int, size: int, iterations: int, **options: Any) -> float:
    """The mean over whole iterations of a run, its checks and step changes included."""
    periodic = options["boundary"] == "periodic"
    dirty, psf = synthetic(bands, size, size if periodic else 2 * size)
    ticks: list[float] = []
    deconvolve(
        dirty, psf, mu=0.005, gamma=0.2, noise=0.05, mask="none", tol=0,
        niter=WARM_UP + iterations, progress=lambda *_: ticks.append(time.perf_counter()),
        **options,
    )  # fmt: skip
    return (ticks[-1] - ticks[WARM_UP - 1]) / iterations / dirty.size * 1e9


def wavelets() -> None:
    """Analysis and synthesis of one image on one thread. Ours includes the step of the duals."""
    from pfb_imaging.operators.psi import Psi, PsiNocopyt

    # pfb-imaging asks for TBB, which one thread does not need.
    os.environ["NUMBA_THREADING_LAYER"] = "workqueue"
    size, figures = 256, {}
    image = np.random.default_rng(0).random((1, size, size))
    for dtype in map(np.dtype, ("float32", "float64")):
        dictionary = Dictionary(DAUBECHIES, (size, size), dtype)
        images, duals = image[None].astype(dtype), np.zeros((1, 1, dictionary.size), dtype)
        figures[f"ours, {dtype}"] = least_seconds(
            partial(dictionary.step_dual, images, duals, 0, DualStep(1.0, 1.0), 0 * images)
        )
    for operator in (Psi, PsiNocopyt):
        psi = operator(1, size, size, list(DAUBECHIES), 4, 1)
        sides = (psi.nymax, psi.nxmax) if operator is Psi else (psi.nxmax, psi.nymax)
        coefficients = np.zeros((1, len(DAUBECHIES), *sides))
        calls = partial(psi.dot, image, coefficients), partial(psi.hdot, coefficients, 0 * image)
        figures[f"pfb-imaging `{operator.__name__}`, float64, 4 levels"] = sum(
            map(least_seconds, calls)
        )
    heading("db1 to db8 on 256²", "ns for each pixel")
    for name, seconds in figures.items():
        row(name, f"{seconds / size**2 * 1e9:.0f}")


def convolutions() -> None:
    """Linear, by a PSF of twice the size, in single precision."""
    heading("Image", "Our FFTs, ns for each pixel", "ducc0's")
    for size in (256, 2048):
        image = np.random.default_rng(0).random((size, size), np.float32)
        grids = (kind((2 * size, 2 * size), image.dtype) for kind in (PaddedGrid, FourierGrid))
        calls = (
            partial(grid.filter, image, np.ones(grid.spectrum_shape, image.dtype), 0 * image)
            for grid in grids
        )
        row(f"{size}²", *(f"{least_seconds(call) / size**2 * 1e9:.1f}" for call in calls))


def gridding() -> None:
    """400,000 samples of a centrally condensed array, to 1 part in 10⁵."""
    heading("Image", "Field", "w term", "Our gridder, ms", "ducc0's")
    random = np.random.default_rng(0)
    cell = 2 * ARCSEC
    uvw = random.laplace(size=(400_000, 3)) * 0.03 / cell
    values = np.ones((len(uvw), 1), np.complex64)
    for size, has_w in product((512, 2048), (False, True)):
        baselines = uvw * [1, 1, 0.5 * has_w]
        ours = partial(Gridder((size, size), cell, np.dtype("float32")).image, baselines, values)
        theirs = partial(
            ms2dirty, baselines, np.array([speed_of_light]), values, None,
            size, size, cell, cell, 0, 0, 1e-5, has_w, 1,
        )  # fmt: skip
        times = (f"{1e3 * least_seconds(call, 5):.0f}" for call in (ours, theirs))
        row(f"{size}²", f"{np.degrees(size * cell):.1f}°", "Yes" if has_w else "No", *times)


def least_seconds(function: Callable[[], object], runs: int = 30) -> float:
    return min(timed(function)[1] for _ in range(runs))


def main() -> None:
    wavelets()
    convolutions()
    gridding()
    plain = runpy.run_path(str(SHARED / "tools/plain_iteration.py"))["nanoseconds_per_voxel"](
        256, 32
    )
    periodic = {"boundary": "periodic", "noise_model": "white"}
    linear = {"boundary": "linear", "noise_model": "interferometer"}
    heading("Iteration", "Cube", "ns, 1 thread", "ns, 2 threads", "Times the plain one")
    row("plain", "256² × 32", f"{plain:.0f}", "", "1")
    for name, bands, size, iterations, options in [
        ("fast, periodic", 32, 256, 100, periodic),
        ("paper, periodic", 32, 256, 100, {**periodic, "solver": "paper"}),
        ("fast, periodic", 8, 2048, 20, periodic),
        ("fast, linear", 32, 256, 100, linear),
        ("fast, linear", 8, 2048, 10, linear),
    ]:
        times = [
            nanoseconds_per_voxel(bands, size, iterations, threads=n, **options) for n in (1, 2)
        ]
        ratios = " and ".join(f"{plain / t:.1f}" for t in times)
        row(name, f"{size}² × {bands}", *(f"{t:.1f}" for t in times), ratios)
