"""RASCIL's continuum pipeline with MUFFIN beside the same with mmclean. It needs RASCIL."""

import importlib
import itertools
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from benchmarks.common import heading, row
from benchmarks.profiles import timing
from tests.commands import succeed
from tests.rascil import ring
from tests.simulated import snr
from tests.workflows import bright_core


def halo(folder: Path) -> tuple[Path, int, float, np.ndarray]:
    grid = ["--imsize", 128, "--nchan", 8, "--cell", "0.15arcsec", "--steps", 8]
    succeed("simulate", "halo", *grid, "--ms", "--out", folder / "s")
    return folder / "s.ms", 128, 0.15, fits.getdata(folder / "s.sky.fits")[0]


def core(folder: Path) -> tuple[Path, int, float, None]:
    from muffin_task.simulation.layouts import spiral_array

    np.savetxt(folder / "array.txt", spiral_array().positions[:131:4])
    sky = bright_core.observe_bright_core(folder, folder / "array.txt")
    return sky.ms, bright_core.SIZE, bright_core.CELL, None


def rings() -> None:
    heading("Ring: MUFFIN / mmclean", "Seed", "CPU seconds", "Flux", "Residual rms, mJy", "SNR, dB")
    pipelines = {"Continuum": (0, {}), "2 × 2 facets": (0, ring.FACETS), "ICAL, 10°": (10, {})}
    for (name, (error, keywords)), seed in itertools.product(pipelines.items(), (0, 1)):
        observed, figures = ring.observe_ring(seed, error), []
        for own in ({"algorithm": "muffin", "muffin_threads": 1}, ring.MMCLEAN):
            started = time.process_time()
            model, residual = observed.run(not error, **own, **keywords)
            seconds, flux = time.process_time() - started, model.sum() / observed.sky.sum()
            figures.append((seconds, flux, 1e3 * residual.std(), snr(model, observed.sky)))
        row(name, seed, *(f"{a:.3g} / {b:.3g}" for a, b in zip(*figures, strict=True)))


def main() -> None:
    if find_spec("rascil") is None:
        print("RASCIL is not installed")
        return
    sys.path.append(str(Path(__file__).parents[1] / "workflows"))
    script, compare = map(importlib.import_module, ("rascil_continuum", "rascil_compare"))
    heading(
        "Sky: MUFFIN / mmclean",
        "Major cycles",
        "CPU seconds",
        "Ratio",
        "Residual rms",
        "SNR, dB",
        "MUFFIN's seconds",
    )
    spent: dict[str, dict[str, float]] = {}
    for make in (halo, core):
        with tempfile.TemporaryDirectory() as scratch:
            ms, size, cell, sky = make(folder := Path(scratch))
            given = [str(ms), "--out", "", "--imsize", str(size), "--cell", str(cell)]
            inputs, figures = script.prepare(script.parser("").parse_args(given)), []
            runs: dict[str, dict[str, Any]] = {
                "muffin": {"muffin_threads": 1},
                "mmclean": compare.MMCLEAN,
            }
            script.run_pipeline(*inputs, folder / "warm", algorithm="muffin", nmajor=1)  # compiles
            for name, keywords in runs.items():
                started = time.process_time()
                with timing() as spent[name]:
                    script.run_pipeline(
                        *inputs, folder / name, algorithm=name, nmajor=5, **keywords
                    )
                seconds = time.process_time() - started
                model, residual = (
                    fits.getdata(folder / f"{name}.{k}.fits")[:, 0] for k in ("model", "residual")
                )
                figures.append(
                    (seconds, residual.std(), np.nan if sky is None else snr(model, sky))
                )
        times, levels, ratios = zip(*figures, strict=True)
        pairs = [" / ".join(f"{value:.3g}" for value in pair) for pair in (times, levels, ratios)]
        shares = (
            f"{kind} {seconds:.1f}" for kind, seconds in spent["muffin"].items() if seconds > 0.05
        )
        row(make.__name__, 5, pairs[0], f"{times[0] / times[1]:.2f}", *pairs[1:], "; ".join(shares))
    rings()
