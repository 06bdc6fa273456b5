"""The component list of a field of galaxies against the true sources."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from benchmarks.common import heading, row
from benchmarks.contests import scratch, tool

SEEDS = (0, 1, 3, 7)
FIGURES = ("bright_right", "faint_found", "split", "false", "major_error")
BRIGHT, NEAR = 50, 6  # times the noise; pixels


def coverage() -> list[float]:
    """How often the errors of the bright sources' fluxes and major axes hold the truth."""
    truth = np.load("galaxies.truth.npz")
    found = Table.read("m.components.ecsv")
    y, x = truth["points"][:, :2].T
    distances = np.hypot(y[:, None] - np.array(found["y"]), x[:, None] - np.array(found["x"]))
    is_counted = truth["fluxes"].mean(axis=0) > BRIGHT * truth["noise"]
    is_counted &= distances.min(axis=1) < NEAR
    found = found[distances.argmin(axis=1)[is_counted]]
    true = {"flux": truth["fluxes"].T, "major": truth["cell"] * truth["widths"][:, 0]}
    return [
        np.mean(np.abs(np.array(found[name]) - values[is_counted]) < found[f"{name}_error"])
        for name, values in true.items()
    ]


def main(seeds: Sequence[int] = SEEDS) -> None:
    fields = tool("fields")
    heading("Seed", *FIGURES, "Fluxes within 1σ", "Sizes within 1σ")
    for seed in seeds:
        with scratch():
            grid = fields.make("galaxies", seed)
            options = "--imsize", grid["imsize"], "--cell", f"{grid['cell']}arcsec"
            options += "--nchan", grid["nchan"], "--out", "m", "--quiet"
            tool("contest").measured("muffin", "image", "galaxies.ms", *options)
            scores = fields.catalogue("galaxies", "m.components.ecsv")
            covered = coverage()
        row(seed, *(f"{scores[name]:g}" for name in FIGURES), *(f"{part:.0%}" for part in covered))
