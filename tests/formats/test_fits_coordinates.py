"""Rest frequencies, axes that are not celestial, and the poles, from a FITS file to its outputs."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from muffin_task.formats import open_cube, write_image
from muffin_task.sky import Beam

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

PLANE = {"axes": "yx", "shape": (6, 8)}


@pytest.fixture
def rewritten(make_fits, tmp_path):
    """The header of the image made from a file with those cards."""

    def rewrite(**cards):
        cube, out = open_cube(make_fits(**cards)), tmp_path / "out.fits"
        write_image(out, cube, [cube.read()], [[Beam(9, 6)] * cube.shape[0]])
        return fits.getheader(out)

    return rewrite


@pytest.mark.parametrize(
    ("cards", "rest"),
    [
        ({**PLANE, "RESTFRQ": 1.42e9}, 1.42e9),
        ({**PLANE, "RESTFREQ": 1.42e9, "RESTFRQ": 0.0}, 1.42e9),
        ({**PLANE, "RESTFRQ": 0.0}, None),
        ({"CTYPE3": "CHANNEL", "RESTFRQ": 1.42e9}, 1.42e9),
        ({"RESTWAV": 0.299792458}, 1e9),
        ({}, 1.1e9),
        ({"RESTFRQ": 0.0}, 1.1e9),
        ({"RESTFRQ": -1.0}, 1.1e9),
        ({"RESTFRQ": "none"}, 1.1e9),
        ({"CTYPE3": "VRAD", "CUNIT3": "m/s", "CRVAL3": 1.0, "CDELT3": 9.0, "RESTFRQ": 0.0}, None),
    ],
)
def test_rest_frequency(rewritten, cards, rest):
    header = rewritten(**cards, SPECSYS="LSRK")
    assert header.get("RESTFRQ") == pytest.approx(rest)
    assert header.get("RESTFREQ") == (rest if "axes" in cards else None)
    assert header["SPECSYS"] == "LSRK"


@pytest.mark.parametrize(
    ("x", "y", "unit"),
    [
        ("SOLAR-X", "SOLAR-Y", "arcsec"),
        ("Solar_X", "Solar_Y", None),
        ("HPLN", "HPLT", "arcsec"),
        ("HPLN-TAN", "HPLT-TAN", "arcsec"),
    ],
)
def test_solar_axes(rewritten, x, y, unit):
    cards = {"CTYPE1": x, "CRVAL1": -300.0, "CDELT1": 2.0, "CUNIT1": unit, "DSUN_OBS": 1.5e11}
    header = rewritten(**cards, CTYPE2=y, CRVAL2=200.0, CDELT2=2.0, CUNIT2=unit)
    assert [header[key] for key in ("CTYPE1", "DSUN_OBS")] == ["HPLN-TAN", 1.5e11]
    longitude, latitude = WCS(header).celestial.wcs_pix2world(5, 3, 0)
    arcsec = 3600 * np.array([(longitude + 180) % 360 - 180, latitude])
    assert_allclose(arcsec, [-294, 204], atol=1e-3)
    assert header["BMAJ"] * 3600 == pytest.approx(9)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "X", "CTYPE2": "Y", "CUNIT1": "km", "CUNIT2": "km"},
        {"CTYPE1": "RA", "CTYPE2": "DEC", "CUNIT1": "arcsec", "CUNIT2": "arcsec"},
        {"CTYPE1": "RA", "CTYPE2": "DEC"},
        {"CTYPE1": "UU", "CTYPE2": "VV", "CD1_1": 2.0, "CD2_2": 3.0, "CD3_3": 1e8, "CD4_4": 1.0},
    ],
)
def test_other_axes_are_kept(rewritten, tmp_path, cards):
    after, before = WCS(rewritten(**cards)), WCS(fits.getheader(tmp_path / "cube.fits"))
    assert list(after.wcs.ctype) == list(before.wcs.ctype)
    for ours, theirs in zip(
        *(w.pixel_to_world_values(5, 4, 2, 0) for w in (after, before)), strict=True
    ):
        assert ours == pytest.approx(theirs)
    assert list(after.wcs.cunit) == list(before.wcs.cunit)


@pytest.mark.parametrize(
    ("cards", "longitude", "is_doubtful"),
    [
        ({"LONPOLE": 180.0}, 150, False),
        ({"LONPOLE": 180.0, "CRVAL2": 90.0000000003}, 150, False),
        ({"ORIGIN": "WSClean"}, 150, False),
        ({}, 330, True),
        ({"CRVAL2": -90.0}, 330, False),
    ],
)
def test_the_pixel_below_a_pole(rewritten, caplog, cards, longitude, is_doubtful):
    sky = WCS(rewritten(**{"CRVAL2": 90.0} | cards)).celestial
    assert sky.wcs_pix2world(2, 0, 0)[0] % 360 == pytest.approx(longitude)
    assert ("LONPOLE" in caplog.text) == is_doubtful


def test_the_epoch_of_the_vla_frame_is_not_an_equinox(rewritten):
    header = rewritten(EQUINOX=1979.9, RADESYS="FK4")
    assert [header["EQUINOX"], header["WCSNAME"]] == [1950, "B1950_VLA"]
