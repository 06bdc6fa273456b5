"""Whole runs on two threads and on two ranks, over the same on one."""

from benchmarks.big_fields import Survey, image, make
from benchmarks.common import SHARED, heading, row
from benchmarks.contests import scratch
from benchmarks.defaults import muffin

THREADS = ("--threads=1", "--threads=2")
APART = {"MPIR_CVAR_NOLOCAL": "1"}  # MPICH then treats every rank as a node of its own


def main() -> None:
    heading("Field", "One thread, s", "Two threads", "Two ranks", "As if on two nodes")
    with scratch():
        grid = make("wide")
        runs = [image(grid, threads) for threads in THREADS]
        runs += [image(grid, "--ranks=2", **variables) for variables in ({}, APART)]
    report("`wide`", [run["elapsed"] for run in runs])
    with scratch():
        grid = make(Survey(bands=1, channels=1, steps=192))
        seconds = [image(grid, threads)["elapsed"] for threads in THREADS]
    report("one band of 2048²", seconds)
    with scratch():
        cubes = [SHARED / f"data/reference/galaxy.{part}.fits" for part in ("dirty", "psf")]
        seconds = [muffin("deconvolve", *cubes, n, "--out=m", "--overwrite") for n in THREADS]
    report("`galaxy`, 128² × 32", seconds)


def report(name: str, seconds: list[float]) -> None:
    row(name, f"{seconds[0]:.0f}", *(f"{seconds[0] / other:.2f}×" for other in seconds[1:]))
