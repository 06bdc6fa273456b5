"""The time and memory of ``muffin image`` as the Measurement Set grows."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common import heading, row, timed


def run(command: list[Any], folder: Path) -> float:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
    return timed(subprocess.run, list(map(str, command)), **options)[1]


def main() -> None:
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
