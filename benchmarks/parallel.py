"""Whole runs on two threads and on two ranks, over the same on one; and what the ranks send."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import psutil

from benchmarks.big_fields import Survey, image, make
from benchmarks.common import SHARED, heading, row
from benchmarks.contests import scratch
from benchmarks.defaults import muffin

ONE_BAND = Survey(bands=1, span=0.1)  # as wide as one of `wide`'s
PAIRS = 5  # of short runs, whose median counts
THREADS = ("--threads=1", "--threads=2")
# MPICH then treats every rank as a node of its own. Under UCX they would still share memory.
APART = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
}


def apart(grid: dict[str, Any], ranks: int) -> tuple[dict[str, Any], str]:
    """Also returns the megabytes that crossed the loopback interface."""
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    run = image(grid, f"--ranks={ranks}", **APART)
    return run, f"{(psutil.net_io_counters(pernic=True)['lo'].bytes_sent - before) / 1e6:.0f}"


def side_by_side(grid: dict[str, Any]) -> float:
    """The seconds for each of two runs that share nothing: the best that two cores can do."""
    given = [f"--{name}={value}" for name, value in grid.items()]

    def run(prefix: str) -> float:
        return muffin("image", "field.ms", *given, THREADS[0], f"--out={prefix}")

    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(run, ("first", "second"))) / 2


def report(name: str, seconds: list[float], *more: str) -> None:
    ratios = (f"{seconds[0] / other:.2f}×" for other in seconds[1:])
    row(name, f"{seconds[0]:.0f}", *ratios, *more)


def wide() -> None:
    with scratch():
        grid = make("wide")
        runs = [image(grid, option) for option in (*THREADS, "--ranks=2")]
        last, sent = apart(grid, 2)
        ideal = side_by_side(grid)
    report("`wide`", [*(run["elapsed"] for run in (*runs, last)), ideal], sent)


def others() -> None:
    with scratch():
        grid = make(ONE_BAND)
        seconds = [image(grid, threads)["elapsed"] for threads in THREADS]
    report("one band of 2048²", seconds)
    with scratch():
        cubes = [SHARED / f"data/reference/galaxy.{part}.fits" for part in ("dirty", "psf")]
        pairs = [
            [muffin("deconvolve", *cubes, n, "--out=m", "--overwrite") for n in THREADS]
            for _ in range(PAIRS)
        ]
    least = min(one / two for one, two in pairs)
    report(f"`galaxy`, 128² × 32; at least {least:.2f}×", np.median(pairs, axis=0).tolist())


def traffic() -> None:
    heading("Ranks on 512² × 8", "Sent by all, MB")
    with scratch():
        grid = make(Survey(size=512, points=50, steps=12, channels=1))
        sent = {ranks: apart(grid, ranks)[1] for ranks in (2, 4, 8)}
    for figures in sent.items():
        row(*figures)


def main() -> None:
    ways = "Two threads", "Two ranks", "As if on two nodes", "Two runs at once"
    heading("Field", "One thread, s", *ways, "Sent, MB")
    wide()
    others()
    traffic()
