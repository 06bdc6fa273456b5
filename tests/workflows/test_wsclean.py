"""With WSClean itself."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from muffin_task import formats, image
from muffin_task.simulation.layouts import spiral_array
from tests.commands import succeed
from tests.scenarios import assert_simulated_sky, unpack
from tests.workflows.bright_core import BANDS, CELL, SIZE, observe_bright_core

pytestmark = [
    pytest.mark.quality,
    pytest.mark.skipif(not shutil.which("wsclean"), reason="no wsclean"),
]

ROOT = Path(__file__).parents[2]


def wsclean(folder, *arguments, weight=("natural",)):
    environment = os.environ | {
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path]),
    }
    command = [
        "wsclean",
        "-quiet",
        "-use-wgridder",
        "-no-small-inversion",
        "-weight",
        *map(str, (*weight, *arguments)),
    ]
    subprocess.run(command, cwd=folder, env=environment, check=True, timeout=300)


def model_and_residual(name):
    return [formats.open_cube(f"{name}-*-{kind}.fits").read() for kind in ("model", "residual")]


def test_it_images_our_simulated_set(tmp_path):
    np.savetxt(tmp_path / "array.txt", spiral_array().positions[:131:4])
    options = [
        "--imsize",
        64,
        "--nchan",
        2,
        "--cell",
        "2arcsec",
        "--layout",
        tmp_path / "array.txt",
        "--ms",
    ]
    succeed("simulate", "halo", *options, "--out", tmp_path / "s")
    wsclean(tmp_path, "-size", 64, 64, "-scale", "2asec", "s.ms")
    ours = image(
        tmp_path / "s.ms", imsize=64, cell="2arcsec", nchan=1, weighting="natural", nmajor=0
    ).dirty
    assert np.abs(fits.getdata(tmp_path / "wsclean-dirty.fits")[0] - ours).max() < 1e-3 * ours.max()


@pytest.mark.parametrize(
    "parts", [[], ["-parallel-deconvolution", 64, "-deconvolution-threads", 1]]
)
def test_muffin_as_its_minor_cycle(shared_data, tmp_path, parts):
    (ms,) = unpack(shared_data / "imagers/ms", ["sim"], tmp_path)
    cleaning = [
        *parts,
        "-join-channels",
        "-niter",
        100000,
        "-mgain",
        0.8,
        "-python-deconvolution",
        ROOT / "workflows/wsclean_muffin.py",
    ]
    wsclean(tmp_path, "-size", 128, 128, "-scale", "3asec", "-channels-out", 8, *cleaning, ms)
    assert_simulated_sky(*model_and_residual(tmp_path / "wsclean"))


def test_a_bright_core_between_pixels(tmp_path, layout):
    sky = observe_bright_core(tmp_path, layout)
    common = ["-j", 1, "-size", SIZE, SIZE, "-scale", f"{CELL}asec", "-channels-out", BANDS]
    common += ["-join-channels", "-no-mf-weighting", "-niter", 100000, "-mgain", 0.8]
    for name, cleaning in {
        "muffin": ["-python-deconvolution", ROOT / "workflows/wsclean_muffin.py"],
        "clean": ["-multiscale", "-auto-mask", 4, "-auto-threshold", 0.5, "-nmiter", 30],
    }.items():
        wsclean(tmp_path, "-name", name, *common, *cleaning, sky.ms, weight=("briggs", 0))
    sky.assert_beats_clean(*(model_and_residual(tmp_path / name) for name in ("muffin", "clean")))
