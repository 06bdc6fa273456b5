"""Badly calibrated data beside both CLEANs, and the real sets through the bare command."""

import json
import statistics
import sys
from collections.abc import Sequence

from benchmarks.common import SHARED, heading, row
from benchmarks.contests import WSCLEAN, scratch, tool
from tests.scenarios import unpack

SETS = ("3C111_C", "3C111_X", "3C111_U", "3C273", "3C391_vla", "hd142527_b9", "FREQ78", "day2")
DIVERGING = ("day2",)  # under multiscale CLEAN
RAW_SEEDS = (1, 7, 10, 11, 12)
QUIETLY = ("--threads", 1, "--quiet")
IMPORTS = "import muffin_task.jobs.planning, muffin_task.solver.muffin, casacore.tables"


def raw(seeds: Sequence[int]) -> None:
    fields, contest = tool("fields"), tool("contest")
    heading(
        "`raw`: diffuse flux, and the model's dB", "From the set", "Its cube", "MS-MFS", "WSClean"
    )
    for seed in seeds:
        with scratch() as folder:
            ours, theirs = contest.contest("raw", seed)
            imaging = json.loads((folder / "m_raw.summary.json").read_text())["imaging"]
            grid = "--imsize", imaging["imsize"][0], "--cell", f"{imaging['cell']}arcsec"
            cubes = "m_raw.dirty.fits", "m_raw.psf.fits"
            contest.measured("muffin", "deconvolve", *cubes, "--out", "cube", *QUIETLY)
            clean = "--nchan", imaging["nchan"], "--deconvolver", "msmfs", "--out", "clean"
            contest.measured("muffin", "image", "raw.ms", *grid, *clean, *QUIETLY)
            scores = ours, fields.score("raw", "cube"), fields.score("raw", "clean"), theirs
        row(f"Seed {seed}", *(f"{s['diffuse_flux']:.2f}, {s['model_snr']:.1f}" for s in scores))


def bare(names: Sequence[str]) -> None:
    measured = tool("contest").measured
    imports = min(measured(sys.executable, "-c", IMPORTS)["cpu"] for _ in range(2))
    heading("Set", "Bands × pixels", "Cell, arcsec", "Flux, Jy", "Over thermal", "CPU", "WSClean's")
    for name in names:
        with scratch() as folder:
            (source,) = unpack(SHARED / "data/observed", [name], folder)
            ours = measured("muffin", "image", source, "--out", "m", *QUIETLY)
            summary = json.loads((folder / "m.summary.json").read_text())
            bands, size, _ = summary["shape"]
            cell = summary["imaging"]["cell"]
            joined = f"-channels-out {bands} -join-channels" if bands > 1 else ""
            grid = f"-size {size} {size} -scale {cell}asec -weight briggs 0 {joined}"
            recipe = WSCLEAN.replace(" -multiscale", "") if name in DIVERGING else WSCLEAN
            theirs = measured(*f"{recipe} {grid}".split(), source)
        ratio = summary["thermal_ratio"]
        figures = f"{statistics.mean(summary['flux']):.3g}", f"{ratio:.1f}" if ratio else ""
        cpu = f"{ours['cpu'] - imports:.1f}", theirs["cpu"]
        row(f"`{name}`", f"{bands} × {size}²", cell, *figures, *cpu)
    print(f"\nOur times leave out {imports} s of imports.")


def main() -> None:
    raw(RAW_SEEDS)
    bare(SETS)
