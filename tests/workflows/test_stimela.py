"""The Stimela cabs."""

import json
import os
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

from tests.visibilities.sets import write_set

WORKFLOWS = Path(__file__).parents[2] / "workflows"


def test_the_cabs_are_in_step_with_the_options():
    made = runpy.run_path(str(WORKFLOWS / "stimela_cabs.py"))["document"]()
    assert made == (WORKFLOWS / "muffin.yml").read_text(encoding="utf-8")


@pytest.mark.quality
def test_stimela_runs_the_recipe_and_then_the_other_cab(tmp_path):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    if (stimela := shutil.which("stimela", path=path)) is None:
        pytest.skip("Stimela is not installed")
    environment = os.environ | {"PATH": path, "HOME": str(tmp_path)}

    def run(file, *arguments):
        command = [stimela, "--boring", "--backend", "native", "run", WORKFLOWS / file, *arguments]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    write_set(tmp_path / "my obs.ms")
    run("stimela_recipe.yml", "ms=my obs.ms", "out=a", "imsize=48", "cell=20arcsec")
    assert (tmp_path / "a.alpha.error.fits").exists()
    options = "no-positivity=true", "tol=0.01", "tuning=none", "bases=db1,db2"
    run(
        "muffin.yml", "muffin-deconvolve", "dirty=a.dirty.fits", "psf=a.psf.fits", "out=b", *options
    )
    settings = json.loads((tmp_path / "b.summary.json").read_text())["settings"]
    given = [settings[name] for name in ("positivity", "tol", "tuning", "bases")]
    assert given == [False, 0.01, "none", ["db1", "db2"]]
