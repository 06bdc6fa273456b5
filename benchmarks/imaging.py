"""From Measurement Sets to restored cubes, beside WSClean. Both run as commands."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common import SHARED, heading, row, timed
from muffin_task import formats
from tests.scenarios import WSCLEAN_IMAGES, unpack

WSCLEAN = (
    "wsclean -quiet -use-wgridder -no-update-model-required -no-mf-weighting -multiscale "
    "-niter 20000 -mgain 0.8 -nmiter 12 -auto-threshold 1 -auto-mask 4"
)
SIMULATED = {"imsize": 128, "cell": "3arcsec", "weighting": "natural", "nchan": 8}


def run(command: list[Any], folder: Path) -> float:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # which WSClean insists on
    options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
    return timed(subprocess.run, list(map(str, command)), **options)[1]


def wsclean(sets: list[Path], options: dict[str, Any], folder: Path) -> tuple[float, str]:
    scale = options["cell"].replace("arcsec", "asec").replace("mas", "masec")
    weight = ["briggs", options["robust"]] if "robust" in options else ["natural"]
    bands = ["-channels-out", options["nchan"], "-join-channels"] if options["nchan"] > 1 else []
    grid = ["-size", options["imsize"], options["imsize"], "-scale", scale, "-weight", *weight]
    return run(
        [*WSCLEAN.split(), *grid, *bands, *sets], folder
    ), "wsclean-*-" if bands else "wsclean-"


def muffin(sets: list[Path], options: dict[str, Any], folder: Path) -> tuple[float, str]:
    flags = [f"--{name}={value}" for name, value in options.items()]
    return run(
        [sys.executable, "-m", "muffin_task", "image", *sets, *flags, "--out", "m"], folder
    ), "m."


def memory_by_rows() -> None:
    heading("Samples, millions", "Seconds", "Peak memory with a cache of 100 MB, MB")
    grid = ["--imsize", 128, "--nchan", 4, "--cell", "0.13arcsec"]
    for steps in (80, 320):
        with tempfile.TemporaryDirectory() as scratch:
            command, folder = [sys.executable, "-m", "muffin_task"], Path(scratch)
            run(
                [*command, "simulate", "halo", *grid, "--steps", steps, "--ms", "--out", "s"],
                folder,
            )
            seconds = run([*command, "image", "s.ms", *grid, "--cache", 100, "--out", "m"], folder)
            memory = json.loads((folder / "m.summary.json").read_text())["peak_memory"]
            row(f"{4 * steps * 197 * 196 / 2e6:.0f}", f"{seconds:.0f}", f"{memory / 1e6:.0f}")


def beside_wsclean() -> None:
    heading("Data", "Imager", "Seconds", "Peak, Jy/beam", "Residual rms, mJy/beam", "Flux, Jy")
    cases = {"CASA's simulation": ("imagers/ms", ["sim"], SIMULATED)}
    cases |= {
        name: ("observed", sets, options) for name, (sets, options, *_) in WSCLEAN_IMAGES.items()
    }
    for name, (source, names, options) in cases.items():
        with tempfile.TemporaryDirectory() as scratch:
            sets = unpack(SHARED / "data" / source, names, Path(scratch))
            for label, imager in (("MUFFIN", muffin), ("WSClean", wsclean)):
                seconds, stem = imager(sets, options, Path(scratch))
                image, residual, model = (
                    formats.open_cube(f"{scratch}/{stem}{kind}.fits").read().mean(axis=0)
                    for kind in ("image", "residual", "model")
                )
                row(
                    name,
                    label,
                    f"{seconds:.1f}",
                    f"{image.max():.3g}",
                    f"{1e3 * residual.std():.3g}",
                    f"{model.sum():.3g}",
                )


def main() -> None:
    beside_wsclean()
    memory_by_rows()
