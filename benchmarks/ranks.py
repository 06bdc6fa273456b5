"""Speed, memory and traffic of the command's job on MPI ranks."""

import shutil
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from benchmarks.common import heading, row, synthetic
from muffin_task import Settings
from muffin_task.jobs.from_files import FileJob
from muffin_task.options.outputs import OutputOptions
from muffin_task.runtime.launch import launch
from muffin_task.runtime.memory import RUNTIME, peak_memory
from muffin_task.runtime.ranks import Ranks
from muffin_task.solver.memory import estimate_memory

PERIODIC = {"boundary": "periodic", "noise_model": "white"}
FIXED = {"mu": 0.005, "gamma": 0.2, "noise": 0.05, "mask": "none", "tol": 0}
LINEAR = {"noise_model": "interferometer"}


@dataclass
class Figures:
    seconds: dict[str, float]  # for each iteration of a stage, checks included
    total: float
    memory: float  # the peak, less that of the same job on a tiny cube
    traffic: float  # the median of the bytes sent in an iteration


@dataclass
class Measured:
    folder: Path
    options: dict[str, Any]

    def __call__(self, _: object, ranks: Ranks) -> Figures:
        ticks = defaultdict(list)

        def tick(stage: str, iterations: int) -> None:
            ticks[stage].append((iterations, time.perf_counter(), ranks.bytes_sent))

        self.job("tiny")(None, ranks)
        interpreter, start = peak_memory(), time.perf_counter()
        self.job("cube")(tick, ranks)
        total, memory = time.perf_counter() - start, max(ranks.gather(peak_memory() - interpreter))
        spans = {stage: np.subtract(t[-1], t[0]) for stage, t in ticks.items() if len(t) > 1}
        seconds = {stage: span[1] / span[0] for stage, span in spans.items()}
        return Figures(seconds, total, memory, np.median(np.diff(ticks["solving"], axis=0)[:, 2]))

    def job(self, name: str) -> FileJob:
        dirty, psf, out = (str(self.folder / f"{name}.{part}") for part in ("dirty", "psf", "out"))
        return FileJob(dirty, psf, out, Settings(**self.options), OutputOptions(overwrite=True))


def measure(shape: tuple[int, int], counts: list[int], **options: Any) -> list[Figures]:
    folder, factor = Path(tempfile.mkdtemp()), 1 if "boundary" in options else 2
    try:
        for name, (bands, size) in {"tiny": (4, 64), "cube": shape}.items():
            cubes = synthetic(bands, size, factor * size)
            for part, cube in zip(("dirty", "psf"), cubes, strict=True):
                fits.writeto(folder / f"{name}.{part}", cube)
        return [launch(Measured(folder, options), count, None) for count in counts]
    finally:
        shutil.rmtree(folder)


def speed() -> None:
    heading("256² × 64, one thread a rank", "1 rank, ms", "2 ranks, ms", "Speed-up", "Of the run")
    for name, repeats, options in [
        ("periodic, fixed weights", 3, {**FIXED, **PERIODIC, "niter": 60}),
        ("linear, fixed weights", 1, {**FIXED, **LINEAR, "niter": 60}),
        ("linear, defaults", 1, {}),
    ]:
        runs = measure((64, 256), [1, 2] * repeats, threads=1, **options)
        one, two = (min(runs[first::2], key=lambda run: run.total) for first in (0, 1))
        times = [1e3 * figures.seconds["solving"] for figures in (one, two)]
        ratios = times[0] / times[1], one.total / two.total
        row(name, *(f"{t:.0f}" for t in times), *(f"{ratio:.2f}" for ratio in ratios))


def papers_cube() -> None:
    heading("256³, periodic, two ranks", "Survey, s", "Tuning, s", "Solving, s", "The run, s")
    for name, options in [
        ("fixed weights", {**FIXED, **PERIODIC, "niter": 40}),
        ("tuned", PERIODIC),
    ]:
        (figures,) = measure((256, 256), [2], **options)
        stages = (figures.seconds.get(stage) for stage in ("survey", "tuning", "solving"))
        row(name, *(f"{s:.2f}" if s else "" for s in stages), f"{figures.total:.0f}")


def memory() -> None:
    heading("Run", "Cube", "Ranks", "MB", "Of serial", "Formula, MB", "Sent, MB", "Formula, MB")
    for name, (bands, size), options in [
        ("periodic, fixed weights", (64, 256), {**FIXED, **PERIODIC, "niter": 12}),
        ("linear, defaults", (64, 256), {"niter": 40, "tol": 0}),
    ]:
        one, four = measure((bands, size), [1, 4], threads=1, **options)
        shape, side = (bands, size, size), size if "boundary" in options else 2 * size
        for count, figures in ((1, one), (4, four)):
            own = bands // count
            formula = estimate_memory(shape, (bands, side, side), Settings(**options), own, 1)
            formula += 4 * own * (size**2 + side**2) - RUNTIME
            sent = 2 * 4 * own * size**2 * (count - 1) / count
            row(
                name, f"{size}² × {bands}", count, f"{figures.memory / 1e6:.0f}",
                f"{figures.memory / one.memory:.0%}", f"{formula / 1e6:.0f}",
                f"{figures.traffic / 1e6:.1f}", f"{sent / 1e6:.1f}",
            )  # fmt: skip


def main() -> None:
    speed()
    papers_cube()
    memory()
