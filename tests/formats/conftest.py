import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

AXES = {
    "x": {"CTYPE": "RA---SIN", "CRVAL": 150.0, "CDELT": -1e-3, "CRPIX": 3.0, "CUNIT": "deg"},
    "y": {"CTYPE": "DEC--SIN", "CRVAL": 35.0, "CDELT": 1e-3, "CRPIX": 2.0, "CUNIT": "deg"},
    "f": {"CTYPE": "FREQ", "CRVAL": 1e9, "CDELT": 1e8, "CRPIX": 1.0, "CUNIT": "Hz"},
    "s": {"CTYPE": "STOKES", "CRVAL": 1.0, "CDELT": 1.0, "CRPIX": 1.0},
}


@pytest.fixture
def make_fits(tmp_path):
    """Write a FITS file. `axes` names the array's axes; a card set to None is left out."""

    def make(name="cube.fits", data=None, axes="sfyx", shape=(1, 3, 6, 8), **cards):
        if data is None:
            data = np.random.default_rng(0).normal(size=shape).astype("f4")
        hdu = fits.PrimaryHDU(data)
        standard = {
            f"{stem}{number}": value
            for number, axis in enumerate(reversed(axes), start=1)
            for stem, value in AXES[axis].items()
        }
        hdu.header.update({k: v for k, v in (standard | cards).items() if v is not None})
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        hdu.writeto(path, overwrite=True)
        return path

    return make


@pytest.fixture
def make_channels(make_fits, tmp_path):
    """Write one WSClean-like file per frequency, filled with its index; return the pattern."""

    def make(frequencies, name="run-{}-dirty.fits", **cards):
        for index, frequency in enumerate(frequencies):
            data = np.full((1, 1, 6, 8), index, "f4")
            make_fits(name.format(f"{index:04}"), data, CRVAL3=frequency, **cards)
        return str(tmp_path / name.format("*"))

    return make


@pytest.fixture(scope="session")
def wsclean_folder():
    return Path(__file__).parents[1] / "data" / "wsclean"


@pytest.fixture(scope="session")
def casa_folder(shared_data, tmp_path_factory):
    """Every sample CASA image, unpacked."""
    folder = tmp_path_factory.mktemp("casa")
    options = {"filter": "data"} if hasattr(tarfile, "data_filter") else {}
    for archive in [*shared_data.glob("imagers/casa/*.gz"), *shared_data.glob("odd_cubes/*.gz")]:
        with tarfile.open(archive) as members:
            members.extractall(folder, **options)
    return folder
