"""`cloud` with its single dish's map, beside CASA's feather and sdintimaging."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.common import heading, row
from benchmarks.contests import scratch, tool
from benchmarks.selfcal import CONFIGURATION, add_feeds
from muffin_task import image

SEEDS = (7, 0, 1, 2, 3)
FIGURES = ("rms", "diffuse_flux", "model_snr")


def in_casa() -> dict[str, dict[str, float]]:
    """The scores of its recipes."""
    Path("field.ms").symlink_to("cloud.ms")
    add_feeds()
    configuration = Path("config.py").absolute()
    configuration.write_text(CONFIGURATION)
    script = Path(__file__).with_name("dish_in_casa.py")
    # Run as text, since this folder's modules would hide others of their names.
    command = [os.environ.get("CASA_PYTHON", sys.executable), "-c", script.read_text()]
    environment = os.environ | {"CASASITECONFIG": str(configuration)}
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    paths = sorted(Path().glob("*,*.image.fits"))
    names = [path.name.removesuffix(".image.fits") for path in paths]
    return {name: tool("fields").score("cloud", name) for name in names}


def main() -> None:
    heading("`cloud`", "Seed", "Rms, σ", "Diffuse flux", "Model, dB")
    fields = tool("fields")
    for seed in SEEDS:
        with scratch():
            grid = fields.make("cloud", seed)
            scores = {}
            for name, dish in {
                "The array alone": None,
                "`--single-dish`": "cloud.dish.fits",
            }.items():
                image("cloud.ms", **grid, single_dish=dish, pb="none", out="m", overwrite=True)
                scores[name] = fields.score("cloud", "m")
            if seed == SEEDS[0]:
                scores |= in_casa()
        for name, score in scores.items():
            row(name, seed, *(score[key] for key in FIGURES))
