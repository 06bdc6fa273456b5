"""The defaults beside a deep WSClean, on made-up fields and on real observations.

The fields, the scores and WSClean's recipes are those of ../shared/tools and ../shared/data.
"""

import contextlib
import importlib
import io
import os
import sys
import sysconfig
import tempfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from benchmarks.common import SHARED, heading, row
from tests.scenarios import unpack


class Observation(NamedTuple):
    size: int
    cell: float  # arcseconds
    robust: float
    bands: int
    best: float  # WSClean's score under the best of four recipes, from ../shared/data/README.md


FIELDS = ("deep", "gains", "jets", "cluster", "line", "galaxies", "plane", "bowl", "cloud", "wide")
OBSERVATIONS = {
    "3C111_C": Observation(256, 0.0002, 0, 2, 0.00093),
    "hd142527_b9": Observation(256, 0.04, 0.5, 3, 0.707),
    "3C391_vla": Observation(384, 3, 0.5, 1, 0.0173),
    "3C273": Observation(256, 0.6, 0, 1, 0.00673),
    "FREQ78": Observation(256, 0.08, 0.5, 1, 25.63),
}
CASES = (*FIELDS, *OBSERVATIONS)
HOLD_OUT_SEED = 5
WSCLEAN = (
    "wsclean -j 1 -multiscale -use-wgridder -mgain 0.8 -auto-mask 3 -auto-threshold 0.3 "
    "-niter 1000000 -nmiter 15"
)
COSTS = {"cpu": "CPU seconds", "mb": "Memory, MB"}
FIGURES = {
    "rms": "Rms, σ",
    "worst": "Worst, σ",
    "model_snr": "Model, dB",
    "diffuse_flux": "Diffuse flux",
    "false_continuum": "False continuum",
    **COSTS,
}


def tool(name: str) -> ModuleType:
    """They import each other by their bare names."""
    if (folder := str(SHARED / "tools")) not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """The tools work in the current folder, print as they go, and run the PATH's ``muffin``."""
    home, path = Path.cwd(), os.environ["PATH"]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        try:
            os.chdir(folder)
            os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), path])
            yield Path(folder)
        finally:
            os.chdir(home)
            os.environ["PATH"] = path


def pair(key: str, scores: Sequence[dict[str, Any]], form: str = "g") -> str:
    return " / ".join(format(score[key], form) for score in scores) if key in scores[0] else ""


def fields(names: Sequence[str], seeds: Sequence[int]) -> None:
    contest = tool("contest")
    heading("Field: MUFFIN / WSClean", "Seed", *FIGURES.values(), "Falls short")
    for name in names:
        for seed in seeds:
            with scratch():
                scores = contest.contest(name, seed)
            short = ", ".join(text.split()[1] for text in contest.shortfalls(name, *scores))
            row(f"`{name}`", seed, *(pair(key, scores) for key in FIGURES), short)


def hold_out(name: str, folder: Path) -> list[dict[str, Any]]:
    holdout, measured = tool("holdout"), tool("contest").measured
    size, cell, robust, bands, _ = OBSERVATIONS[name]
    (source,) = unpack(SHARED / "data/observed", [name], folder)
    holdout.split(source, "train.ms", HOLD_OUT_SEED)
    joined = f"-channels-out {bands} -join-channels" if bands > 1 else ""
    commands = {
        "m": f"muffin image --threads 1 --imsize {size} --cell {cell}arcsec --robust {robust} "
        f"--nchan {bands} --quiet --out m",
        "w": f"{WSCLEAN} -size {size} {size} -scale {cell}asec -weight briggs {robust} {joined} "
        "-name w",
    }
    return [
        measured(*command.split(), "train.ms") | holdout.score(source, "train.ms", prefix)
        for prefix, command in commands.items()
    ]


def observations(names: Sequence[str]) -> None:
    scores = "Error on the hidden fifth, Jy²", "WSClean's best, as recorded", "No model"
    heading("Set: MUFFIN / WSClean", *scores, "Flux, Jy", *COSTS.values())
    for name in names:
        with scratch() as folder:
            both = hold_out(name, folder)
        errors = pair("held", both, ".4g"), OBSERVATIONS[name].best, f"{both[0]['empty_held']:.4g}"
        row(f"`{name}`", *errors, pair("flux", both, ".3g"), *(pair(key, both) for key in COSTS))


def main(seeds: Sequence[int] = (0,), cases: Collection[str] = CASES) -> None:
    if names := [name for name in FIELDS if name in cases]:
        fields(names, seeds)
    if names := [name for name in OBSERVATIONS if name in cases]:
        observations(names)
