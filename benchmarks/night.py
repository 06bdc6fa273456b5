"""A real night's visibilities: many, and some of them bad."""

import shutil
import statistics
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from casacore import tables

from benchmarks.big_fields import image, make
from benchmarks.common import heading, row
from benchmarks.contests import scratch, tool

WSCLEAN = (
    "wsclean -j 1 -name w -size 256 256 -scale 0.9asec -weight briggs 0 -channels-out 8 "
    "-join-channels -fit-spectral-pol 4 -multiscale -use-wgridder -mgain 0.85 -auto-mask 4 "
    "-auto-threshold 0.5 -niter 1000000 -nmiter 15 -no-update-model-required "
    "-baseline-averaging 60 field.ms"
)
UNMENDED = ("--no-outlier-rejection", "--no-outside-sources")
ONE = "--threads=1"
STEPS = 490  # of 2,016 baselines and 512 channels
PAIRS = 3  # of runs, whose median counts


def track() -> None:
    heading("`track`", "CPU seconds", "Elapsed", "Rms", "Worst", "Memory, MB")
    with scratch():
        grid = make("track")
        score = tool("fields").score
        theirs = tool("contest").measured(*WSCLEAN.split()) | score("field", "w")
        runs = {}
        for option in (ONE, "--threads=2", "--ranks=2"):
            repeats = sorted(
                (image(grid, option) for _ in range(PAIRS)), key=lambda r: r["elapsed"]
            )
            runs[option] = repeats[PAIRS // 2] | score("field", "m")
    row("WSClean", theirs["cpu"], "", theirs["rms"], theirs["worst"], theirs["mb"])
    for option, run in runs.items():
        times = f"{run['cpu']:.1f}", f"{run['elapsed']:.1f}"
        row(f"`{option}`", *times, run["rms"], run["worst"], f"{run['peak_memory'] / 1e6:.0f}")


def faults() -> None:
    heading("Field: mended / not", "Seed", "Rms", "Diffuse flux", "CPU over that unmended")
    for name, seed in ((n, s) for n in ("cluster", "interference", "stray") for s in (0, 1)):
        with scratch():
            fields = tool("fields")
            grid = fields.make("field", seed, {"field": fields.FIELDS[name]})
            grid["cell"] = f"{grid['cell']}arcsec"
            pairs = [
                [image(grid, ONE, *more) | fields.score("field", "m") for more in ((), UNMENDED)]
                for _ in range(PAIRS if name == "cluster" else 1)
            ]
        figures = (" / ".join(f"{run[key]}" for run in pairs[0]) for key in ("rms", "diffuse_flux"))
        cost = statistics.median(mended["cpu"] / plain["cpu"] for mended, plain in pairs)
        row(f"`{name}`", seed, *figures, f"{cost:.2f}")


def write_long(steps: int) -> int:
    """field.ms, a few times at once. Returns the number of its visibilities."""
    fields, random = tool("fields"), np.random.default_rng(0)
    points = fields.scatter(random, 1024, np.geomspace(0.1, 1e-4, 12))
    frequencies = np.linspace(0.9e9, 1.66e9, 512)
    made = fields.Field("meerkat", -35, frequencies, 1024, 1.5, 8, 0, steps=steps, points=points)
    places, first, second, uvw = fields.tracks(made)
    for step, part in enumerate(np.split(uvw, steps)):
        noise = random.standard_normal((len(part), len(frequencies), 4), np.float32).view("c8")
        data = fields.visibilities(made, part)[..., None].astype("c8") + 0.05 * noise
        if not step:
            fields.write_ms("field.ms", replace(made, steps=1), places, first, second, part, data)
            continue
        with tables.table("field.ms", readonly=False, ack=False) as main:
            start = main.nrows()
            main.addrows(len(part))
            new = {"UVW": part, "DATA": data}
            new["TIME"] = np.full(len(part), main.getcell("TIME", 0) + 8 * 3600 * step / steps)
            for name in ("ANTENNA1", "ANTENNA2", "FLAG", "WEIGHT", "SIGMA", "SCAN_NUMBER"):
                new[name] = main.getcol(name, 0, len(part))
            for name, values in new.items():
                main.putcol(name, values, start, len(part))
    return len(uvw) * len(frequencies)


@contextmanager
def disk_watched() -> Iterator[list[int]]:
    """Collects the bytes that are taken, since the scratch files have no names."""
    start, taken, done = shutil.disk_usage(".").free, [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            taken.append(start - shutil.disk_usage(".").free)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield taken
    finally:
        done.set()
        watcher.join()


def many() -> None:
    heading("Millions", "CPU seconds", "Elapsed", "Memory, MB", "Disk, MB", "Noise over thermal")
    grid: dict[str, Any] = {"imsize": 1024, "cell": "1.5arcsec", "nchan": 8}
    for steps in (STEPS // 10, STEPS):
        with scratch():
            count = write_long(steps)
            with disk_watched() as taken:
                run = image(grid, ONE)
        figures = (
            count / 1e6,
            run["cpu"],
            run["elapsed"],
            run["peak_memory"] / 1e6,
            max(taken) / 1e6,
        )
        row(*(f"{figure:.0f}" for figure in figures), f"{run['thermal_ratio']:.2f}")


def main() -> None:
    track()
    faults()
    many()
