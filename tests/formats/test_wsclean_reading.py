import json

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from muffin_task.errors import InputError
from muffin_task.formats import open_cube

PLANE = (1, 1, 6, 8)


def test_real_set_has_the_simulated_sources(wsclean_folder):
    truth = json.loads((wsclean_folder.parent / "truth.json").read_text())
    cube = open_cube(wsclean_folder / "sim-*-dirty.fits")
    assert_array_equal(cube.frequencies, truth["freq_hz"])
    assert_array_equal(cube.read()[5], fits.getdata(wsclean_folder / "sim-0005-dirty.fits")[0, 0])
    assert_allclose(cube.pixel_matrix, [[-3, 0], [0, 3]])
    for source in truth["sources"]:
        world = cube.coordinates.sky.wcs_pix2world(source["x"], source["y"], 0)
        assert_allclose(world, [source["ra_deg"], source["dec_deg"]], rtol=1e-12)


def test_uneven_set_without_its_mfs_image(make_channels, make_fits):
    pattern = make_channels([5e9, 3e9, 2.5e9], "a-MFS-b-{}-dirty.fits")
    make_fits("a-MFS-b-MFS-dirty.fits", shape=PLANE)
    cube = open_cube(pattern)
    assert_array_equal(cube.frequencies, [5e9, 3e9, 2.5e9])
    assert_array_equal(cube.read(bands=slice(1, None))[:, 0, 0], [1, 2])


def test_channels_are_ordered_by_number(make_fits, tmp_path):
    for channel in (10000, 9999):
        make_fits(f"a-{channel}-psf.fits", shape=PLANE, CRVAL3=float(channel))
    assert_array_equal(open_cube(tmp_path / "a-*-psf.fits").frequencies, [9999, 10000])


@pytest.mark.parametrize("channels", [["-0000", "-0001"], [""]])
def test_polarisations(make_fits, tmp_path, channels):
    for band, channel in enumerate(channels):
        for code, name in ((-1, "RR"), (-2, "LL")):
            data = np.full(PLANE, 10.0 * code - band)
            make_fits(f"a{channel}-{name}-dirty.fits", data, CRVAL3=1e9 + band, CRVAL4=code)
    cube = open_cube(tmp_path / "a-*-dirty.fits")
    assert cube.stokes == ("RR", "LL")
    assert_array_equal(cube.read(1)[:, 0, 0], [-20, -21][: len(channels)])


@pytest.mark.parametrize("name", ["é [1]/run-{}-dirty.fits", "run[1]-{}-dirty.fits"])
def test_brackets_in_real_names(make_channels, name):
    assert open_cube(make_channels([1e9, 2e9], name)).shape == (2, 6, 8)


def test_brackets_select_channels(make_channels, caplog):
    cube = open_cube(make_channels([1e9, 2e9, 3e9]).replace("*", "000[02]"))
    assert_array_equal(cube.frequencies, [1e9, 3e9])
    assert "skips 1 channel" in caplog.text


def test_frequencies_out_of_order_are_reported(make_channels, caplog):
    assert_array_equal(open_cube(make_channels([1e9, 3e9, 2e9])).frequencies, [1e9, 3e9, 2e9])
    assert "out of order" in caplog.text


def test_existing_path_is_no_pattern(make_channels, make_fits):
    pattern = make_channels([1e9, 2e9])
    make_fits("run-*-dirty.fits", shape=(1, 5, 6, 8))
    assert open_cube(pattern).shape[0] == 5


@pytest.mark.parametrize(
    ("extra", "options", "pattern", "cause"),
    [
        ("run-0000-psf.fits", {}, "run-*.fits", "mixes"),
        ("run-deep-0000-dirty.fits", {}, "run-*-dirty.fits", "mixes"),
        ("run-t0001-0000-dirty.fits", {}, "run-*-dirty.fits", "mixes"),
        ("run-0000-Q-dirty.fits", {}, "run-*-dirty.fits", "no Q image of channel 1"),
        ("run-0000-XYi-dirty.fits", {}, "run-*-dirty.fits", "imaginary"),
        ("run-0000-dirty.fits.gz", {}, "run-*", "two files of one plane"),
        ("run-0002-dirty.fits", {"shape": (1, 1, 6, 9)}, "run-*", "sizes differ"),
        ("run-0002-dirty.fits", {"shape": (1, 2, 6, 8)}, "run-*", "more than one plane"),
        ("run-0002-dirty.fits", {"CRVAL2": 35.01}, "run-*", "sky grids"),
        ("run-MFS-psf.fits", {}, "run-*-psf.fits", "only MFS"),
        ("notes.fits", {}, "*.fits", "not named like"),
        ("notes.fits", {}, "other-*.fits", "no file matches"),
    ],
)
def test_bad_patterns(make_channels, make_fits, tmp_path, extra, options, pattern, cause):
    make_channels([1e9, 2e9])
    make_fits(extra, **{"shape": PLANE} | options)
    with pytest.raises(InputError, match=cause):
        open_cube(tmp_path / pattern)
