import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from muffin_task import InputError, deconvolve
from muffin_task.runtime.launch import find_mpiexec
from tests.runtime.cases import CASES, shrink_limits
from tests.simulated import galaxy, observe

ROOT = Path(__file__).resolve().parents[2]
HUNG = 900  # seconds; waiting ranks spin, so five on two busy cores take minutes


@pytest.fixture(scope="session")
def mpiexec():
    """The start of a command that runs Python on so many ranks."""
    try:
        path = find_mpiexec()
    except InputError as error:
        pytest.skip(str(error))
    return lambda ranks: [path, "-n", str(ranks), sys.executable]


@pytest.fixture(scope="session")
def run():
    def run(*command, **options):
        command = list(map(str, command))
        return subprocess.run(
            command, cwd=ROOT, capture_output=True, text=True, timeout=HUNG, check=False, **options
        )

    return run


class _SerialResults(dict):
    def __missing__(self, name):
        with pytest.MonkeyPatch.context() as patch:
            shrink_limits(patch.setattr)
            data, options = CASES[name]()
            return self.setdefault(name, deconvolve(*data[:2], **options))


@pytest.fixture(scope="session")
def serial():
    """The result of each case from an unbroken run on one rank, made when it is first wanted."""
    return _SerialResults()


@pytest.fixture(scope="session")
def cube_files(tmp_path_factory):
    """Two polarisations of five bands."""
    folder = tmp_path_factory.mktemp("cubes")
    planes = [observe(galaxy(5, (48, 48), seed), 0.1, seed=seed) for seed in (0, 1)]
    for name in ("dirty", "psf"):
        fits.writeto(folder / f"{name}.fits", np.array([getattr(p, name) for p in planes], "f4"))
    return [folder / "dirty.fits", folder / "psf.fits"]
