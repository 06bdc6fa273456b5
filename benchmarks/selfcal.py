"""``--selfcal`` beside three rounds of WSClean and CASA's gaincal, and on the real sets.

CASA_PYTHON names a Python that has casatasks and casadata, if this one has not.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from casacore import tables

from benchmarks.big_fields import image
from benchmarks.common import SHARED, heading, row
from benchmarks.contests import scratch, tool
from benchmarks.real_data import QUIETLY, SETS
from tests.scenarios import unpack

# Each field with errors, and the same without.
FIELDS = {"gains": "deep", "raw": "jets", "night": "galaxies"}
SEEDS = (0, 1)
ROUNDS = (("p", 10), ("ap", 6), ("ap", 4))  # gaincal's mode, and the mask in σ of its model
CONFIGURATION = """
import casadata
measurespath = casadata.datapath
datapath = [casadata.datapath]
data_auto_update = measures_auto_update = False
"""
# It prints its CPU seconds, without those of starting CASA.
CALIBRATE = """
import sys, time
from casatasks import applycal, gaincal
started = time.process_time()
gaincal("field.ms", "gains", gaintype="T", calmode=sys.argv[1], solint="int", refant="0", minsnr=0,
        solnorm=sys.argv[1] == "ap", solmode="R")
applycal("field.ms", gaintable="gains", calwt=False, flagbackup=False, applymode="calonly")
print(time.process_time() - started)
"""


def made(name: str, seed: int) -> dict[str, Any]:
    fields = tool("fields")
    grid = fields.make("field", seed, {"field": fields.FIELDS[name]})
    return grid | {"cell": f"{grid['cell']}arcsec"}


def ours(name: str, seed: int, *options: str) -> dict[str, Any]:
    with scratch():
        return image(made(name, seed), "--threads=1", *options) | tool("fields").score("field", "m")


def add_feeds() -> None:
    """CASA's calibration needs them."""
    with tables.table("field.ms/ANTENNA", ack=False) as antennas:
        count = antennas.nrows()
    feed = {"NUM_RECEPTORS": 2, "SPECTRAL_WINDOW_ID": -1, "POLARIZATION_TYPE": ["X", "Y"]}
    feed |= {"BEAM_OFFSET": np.zeros((2, 2)), "POL_RESPONSE": np.eye(2, dtype="c8")}
    feed |= {"RECEPTOR_ANGLE": np.zeros(2), "POSITION": np.zeros(3), "INTERVAL": 1e30}
    with tables.table("field.ms/FEED", readonly=False, ack=False) as feeds:
        feeds.addrows(count)
        for number in range(count):
            for name, value in (feed | {"ANTENNA_ID": number}).items():
                feeds.putcell(name, number, value)


def by_hand(name: str, seed: int) -> dict[str, Any]:
    """With the interval that the errors have, and masks that deepen from round to round."""
    with scratch():
        grid = made(name, seed)
        add_feeds()
        configuration = Path("config.py").absolute()
        configuration.write_text(CONFIGURATION)
        size, cell = grid["imsize"], grid["cell"].replace("arcsec", "asec")
        wsclean = (
            f"wsclean -j 1 -name w -size {size} {size} -scale {cell} -weight briggs 0 "
            "-use-wgridder -channels-out 8 -join-channels -fit-spectral-pol 4 -mgain 0.85 "
            "-auto-threshold 0.5 "
            f"-niter 1000000 -nmiter 15 {'-multiscale' * (name != 'gains')} -auto-mask"
        ).split()
        casa = [os.environ.get("CASA_PYTHON", sys.executable), "-c", CALIBRATE]
        environment = os.environ | {"CASASITECONFIG": str(configuration), "OMP_NUM_THREADS": "1"}
        cpu = 0.0
        for mode, mask in ROUNDS:
            cpu += tool("contest").measured(*wsclean, mask, "field.ms")["cpu"]
            cpu += float(subprocess.check_output([*casa, mode], env=environment).split()[-1])
        last = [*wsclean, 4, "-no-update-model-required", "field.ms"]
        cpu += tool("contest").measured(*last)["cpu"]
        return {"cpu": cpu} | tool("fields").score("field", "w")


def fields() -> None:
    errors = "Aligned rms: `--selfcal`", "By hand", "Faultless"
    heading("Field", "Seed", *errors, "Diffuse flux", "Shift", "Scale", "CPU of the three")
    for name, seed in ((name, seed) for name in FIELDS for seed in SEEDS):
        runs = mended, theirs, good = (
            ours(name, seed, "--selfcal"),
            by_hand(name, seed),
            ours(FIELDS[name], seed),
        )
        levels = mended["aligned_rms"], theirs["aligned_rms"], good["rms"]
        figures = (mended.get(key, "") for key in ("diffuse_flux", "shift", "scale"))
        row(f"`{name}`", seed, *levels, *figures, " / ".join(f"{run['cpu']:.0f}" for run in runs))


def faultless() -> None:
    keys = "rms", "diffuse_flux", "faint_flux", "cpu"
    heading("With / without", "Rms", "Diffuse flux", "Faint sources' flux", "CPU")
    for name in ("cluster", "line", "deep"):
        runs = ours(name, 0, "--selfcal"), ours(name, 0)
        pairs = (" / ".join(f"{run[key]:.4g}" for run in runs if key in run) for key in keys)
        row(f"`{name}`", *pairs)


def spoil(path: Path, degrees: float) -> None:
    with tables.table(str(path), readonly=False, ack=False) as main:
        steps = np.unique(main.getcol("TIME"), return_inverse=True)[1]
        first, second = main.getcol("ANTENNA1"), main.getcol("ANTENNA2")
        shape = steps.max() + 1, max(first.max(), second.max()) + 1
        gains = np.exp(1j * np.random.default_rng(0).normal(0, np.radians(degrees), shape))
        errors = gains[steps, first] * gains[steps, second].conj()
        for name in {"DATA", "CORRECTED_DATA"} & set(main.colnames()):
            main.putcol(name, main.getcol(name) * errors[:, None, None])


def dynamic_range(prefix: str) -> float:
    """Of the bands' mean: its peak, over the residual's rms."""
    sky, left = (
        np.nanmean(fits.getdata(f"{prefix}.{kind}.fits")[0], axis=0)
        for kind in ("image", "residual")
    )
    return float(np.nanmax(sky) / np.nanstd(left))


def real_sets() -> None:
    heading("Set: with / without", "Dynamic range", "Flux, Jy", "Terms")
    for name, degrees in (*((name, 0) for name in SETS), ("3C273", 20)):
        with scratch() as folder:
            (source,) = unpack(SHARED / "data/observed", [name], folder)
            if degrees:
                spoil(source, degrees)
            for prefix, more in (("with", ["--selfcal"]), ("without", [])):
                tool("contest").measured(
                    "muffin", "image", source, "--out", prefix, *QUIETLY, *more
                )
            prefixes = "with", "without"
            ranges = " / ".join(f"{dynamic_range(prefix):,.0f}" for prefix in prefixes)
            runs = [json.loads(Path(f"{prefix}.summary.json").read_text()) for prefix in prefixes]
        fluxes = " / ".join(f"{np.mean(run['flux']):.3g}" for run in runs)
        terms = ", ".join(dict.fromkeys(term["kind"] for term in runs[0]["selfcal"][0]["terms"]))
        row(f"`{name}`" + f" with errors of {degrees}°" * bool(degrees), ranges, fluxes, terms)


def main() -> None:
    fields()
    faultless()
    real_sets()
