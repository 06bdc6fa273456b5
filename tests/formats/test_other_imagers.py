"""PSFs, masks and headers as other programs, and people, write them."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from muffin_task import InputError, formats
from muffin_task.formats import open_cube, open_inputs
from muffin_task.formats.new_cubes import Centre, blank_cube
from muffin_task.formats.regions import region_mask

NARROW = {"CRVAL3": 230.538e9, "CDELT3": 2e5}


def peaked(bands=3, peak=1.0):
    y, x = np.mgrid[-3:3, -4:4]
    return np.tile(peak * np.exp(-(x**2 + y**2) / 3), (1, bands, 1, 1)).astype("f4")


def test_one_psf_serves_a_narrow_cube(make_fits):
    psf = make_fits("p.fits", peaked(1), CRVAL3=230.5383e9, CDELT3=8e5)
    inputs = open_inputs(make_fits("d.fits", **NARROW), psf)
    np.testing.assert_array_equal(inputs.read_psf(0, "f4", slice(1, 3)), peaked(2)[0])


@pytest.mark.parametrize("axis", [3, 4])
def test_miriads_spectral_beam_is_passed_over(make_fits, axis):
    planes = np.concatenate([peaked(1), -peaked(1)], axis=4 - axis)
    psf = make_fits("p.fits", planes, **{f"CTYPE{axis}": "SDBEAM"})
    inputs = open_inputs(make_fits("d.fits", shape=(1, 1, 6, 8)), psf)
    np.testing.assert_array_equal(inputs.read_psf(0, "f4"), peaked(1)[0])


@pytest.mark.parametrize(
    ("dirty_unit", "psf_unit", "peak"),
    [("Jy/beam", None, 1), ("K", "", 1), ("Jy/beam", "Jy/beam", 2500), (None, None, 2500)],
)
def test_a_psf_is_normalised_if_the_cube_is(make_fits, caplog, dirty_unit, psf_unit, peak):
    psf = make_fits("p.fits", peaked(peak=2500), BUNIT=psf_unit)
    assert open_inputs(make_fits("d.fits", BUNIT=dirty_unit), psf).read_psf(0, "f4").max() == peak
    assert "peaks at 2500" in caplog.text


@pytest.mark.parametrize("card", ["CDELT1", "CRVAL2", "CRPIX2", "CDELT3", "CRVAL3", "CTYPE1"])
def test_a_card_that_matters_must_have_a_value(make_fits, card):
    with fits.open(path := make_fits(), mode="update") as file:
        file[0].header[card] = None
    with pytest.raises(InputError, match=f"{card} has no value|two image axes"):
        open_cube(path)


@pytest.mark.parametrize("card", ["CDELT4", "CRVAL4", "BUNIT", "BSCALE", "OBJECT", "CROTA2"])
def test_other_cards_may_be_blank(make_fits, card):
    path = make_fits()
    whole = path.read_bytes()
    end = whole.index(b"END" + b" " * 77)
    blank = f"{card:8}=".ljust(80).encode()
    start = whole.index(f"{card:8}=".encode()) if card.endswith("4") else end
    rest = whole[start + 80 :] if start < end else whole[end : end + 80] + whole[end + 160 :]
    path.write_bytes(whole[:start] + blank + rest)
    assert open_cube(path).frequencies.tolist() == [1e9, 1.1e9, 1.2e9]


@pytest.mark.parametrize(("frame", "scale"), [("icrs", 0.3), ("icrs", 2), ("galactic", 0.5)])
def test_a_mask_on_another_grid_is_regridded(make_fits, caplog, frame, scale):
    dirty = make_fits("d.fits", shape=(1, 3, 40, 40), CRPIX1=21.0, CRPIX2=21.0)
    centre = SkyCoord(150.006, 35.004, unit="deg")
    place = centre.transform_to(frame).spherical
    cards = {"CRVAL1": place.lon.deg, "CRVAL2": place.lat.deg, "CRPIX1": 31.0, "CRPIX2": 31.0}
    cards |= {"CDELT1": -scale * 1e-3, "CDELT2": scale * 1e-3}
    if frame == "galactic":
        cards |= {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"}
    disc = np.hypot(*np.mgrid[-30:30, -30:30]) * scale < 8
    mask = make_fits("m.fits", disc.astype("f4"), axes="yx", **cards)
    allowed = open_inputs(dirty, make_fits("p.fits"), mask).read_mask(0)
    pixels = WCS(fits.getheader(dirty)).celestial.pixel_to_world(*np.indices((40, 40))[::-1])
    radii = 1e3 * pixels.separation(centre).deg
    assert allowed[:, radii < 8 - scale].all() and not allowed[:, radii > 8.8 + scale].any()
    assert "regridded" in caplog.text


def test_no_open_pixel_or_channel_of_a_finer_mask_is_lost(make_fits):
    planes = np.zeros((1, 12, 60, 80), "f4")
    planes[0, 5, 13, 27] = 1
    cards = {"CDELT1": -1e-4, "CDELT2": 1e-4, "CRPIX1": 21.0, "CRPIX2": 11.0}
    mask = make_fits("m.fits", planes, CRVAL3=0.9625e9, CDELT3=2.5e7, **cards)
    allowed = open_inputs(make_fits("d.fits"), make_fits("p.fits"), mask).read_mask(0)
    assert np.argwhere(allowed).tolist() == [[1, 1, 3]]


def test_a_copy_of_an_uneven_header_serves_a_mask(tmp_path):
    cube = blank_cube("c", (8, 8), 1.0, Centre(1.0, 0.5), np.array([1e9, 1.1e9, 1.5e9]), 1e8)
    for name in "dp":
        formats.write_model(tmp_path / f"{name}.fits", cube, [np.ones(cube.shape, "f4")], [])
    pixels, header = fits.getdata(tmp_path / "d.fits", header=True)
    pixels[0, 1] = 0
    fits.writeto(tmp_path / "m.fits", pixels, header)
    allowed = open_inputs(*(tmp_path / f"{name}.fits" for name in "dpm")).read_mask(0)
    assert allowed.all(axis=(1, 2)).tolist() == [True, False, True]


def test_a_misspelt_keyword_of_a_region_is_refused_and_a_strange_one_named(make_fits, caplog):
    cube, circle = open_cube(make_fits()), "circle[[3pix,3pix],2pix]"
    for word, meant in {"rnage": "range", "coords": "coord", "cor": "corr"}.items():
        with pytest.raises(InputError, match=f"no keyword {word}; did you mean {meant}"):
            region_mask([f"{circle} {word}=[I]"], cube, "mask")
    assert region_mask([f"{circle} color=red, width=2"], cube, "mask").any()
    assert "keyword width is unknown" in caplog.text
