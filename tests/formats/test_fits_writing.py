import tracemalloc

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from casacore.images import image
from numpy.testing import assert_allclose, assert_array_equal
from spectral_cube import SpectralCube

from muffin_task.errors import InputError
from muffin_task.formats import open_cube, write_image, write_model
from muffin_task.sky import Beam

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.fits"


def all_planes(cube, dtype="f4"):
    return [cube.read(index, dtype) for index in range(len(cube.stokes))]


def varying_beams(cube):
    return [
        [Beam(10 + band + 100 * pol, 8, 20) for band in range(cube.shape[0])]
        for pol in range(len(cube.stokes))
    ]


def world_grid(path):
    wcs = WCS(fits.getheader(path))
    pixels = np.indices(wcs.pixel_shape).reshape(wcs.naxis, -1).T
    return wcs.wcs_pix2world(pixels, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"shape": (4, 3, 6, 8)},
        {"shape": (3, 2, 6, 8), "axes": "fsyx", "CRVAL3": -5.0, "CDELT3": -1.0},
        {"shape": (3, 7, 5), "axes": "fyx", "CTYPE3": "VOPT", "CUNIT3": "km/s", "CRVAL3": 9.0},
        {"shape": (6, 8), "axes": "yx", "CROTA2": 30.0, "CDELT2": 2e-3},
        {"CTYPE1": "RA---NCP", "CTYPE2": "DEC--NCP", "EPOCH": 1950.0},
        {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"},
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_pixels_and_coordinates_are_kept(make_fits, out, options, dtype):
    source = make_fits(**options)
    cube = open_cube(source)
    write_model(out, cube, all_planes(cube, dtype))
    with fits.open(out) as hdus:
        hdus.verify("exception")
        assert hdus[0].data.dtype == f">{dtype}"
        assert_array_equal(hdus[0].data, fits.getdata(source))
        assert WCS(hdus[0].header).wcs.radesys == WCS(fits.getheader(source)).wcs.radesys
    assert_allclose(world_grid(out), world_grid(source), rtol=1e-11)


def test_cd_matrix_becomes_pixel_size_and_rotation(make_fits, out):
    matrix = {"CD1_1": -8e-4, "CD1_2": 6e-4, "CD2_1": 6e-4, "CD2_2": 8e-4}
    source = make_fits(shape=(6, 8), axes="yx", CDELT1=None, CDELT2=None, **matrix)
    cube = open_cube(source)
    write_model(out, cube, all_planes(cube))
    assert_allclose(world_grid(out), world_grid(source), rtol=1e-13)
    assert fits.getval(out, "CDELT1") == pytest.approx(-1e-3)


@pytest.mark.parametrize("shape", [(5, 7), (3, 5, 7), (3, 1, 5, 7), (2, 3, 5, 7), (6, 2, 5, 7)])
def test_plain_arrays_keep_their_shape_and_get_no_beam(make_fits, out, shape):
    source = make_fits(axes="", shape=shape)
    cube = open_cube(source)
    write_image(out, cube, all_planes(cube), varying_beams(cube))
    with fits.open(out) as hdus:
        assert_array_equal(hdus[0].data, fits.getdata(source))
        assert len(hdus) == 1 and not {"BMAJ", "CASAMBM"} & set(hdus[0].header)
    assert_array_equal(all_planes(open_cube(out)), all_planes(cube))


def test_observation_cards_stay_and_stale_ones_go(make_fits, out):
    stale = {"DATAMAX": 3.0, "CHECKSUM": "x", "WSCIMGWG": 1.0, "BMAJ": 0.1, "BZERO": 2.0}
    kept = {"OBJECT": "M 31" * 30, "DATE-OBS": "2020-01-01", "SPECSYS": "LSRK", "RESTFRQ": 1e9}
    cube = open_cube(make_fits(**stale, **kept))
    write_model(out, cube, all_planes(cube), history=["données\n中.fits"])
    header = fits.getheader(out)
    assert not set(stale) & set(header)
    assert {keyword: header[keyword] for keyword in kept} == kept
    assert list(header["HISTORY"]) == ["donnees ?.fits"]


@pytest.mark.parametrize(("unit", "flux"), [("JY/BEAM", "Jy"), ("", "Jy"), ("mJy beam-1", "mJy")])
def test_units(make_fits, out, unit, flux):
    cube = open_cube(make_fits(BUNIT=unit))
    write_model(out, cube, all_planes(cube))
    assert fits.getval(out, "BUNIT") == f"{flux}/pixel"
    write_image(out, cube, all_planes(cube), varying_beams(cube))
    assert fits.getval(out, "BUNIT") == f"{flux}/beam"


def test_one_beam_goes_into_the_header(make_fits, out):
    cube = open_cube(make_fits())
    write_image(out, cube, all_planes(cube), [[Beam(9, 6, -30), None, Beam(9, 6, -30)]])
    beam = SpectralCube.read(out).beam
    assert_allclose([q.to_value("arcsec") for q in (beam.major, beam.minor)], [9, 6])
    assert beam.pa.to_value("deg") == -30


@pytest.mark.parametrize(("axes", "shape"), [("sfyx", (2, 4, 6, 8)), ("fsyx", (4, 2, 6, 8))])
def test_casacore_reads_the_beam_table(make_fits, out, axes, shape):
    cube = open_cube(make_fits(axes=axes, shape=shape))
    beams = varying_beams(cube)
    beams[1][3] = None
    write_image(out, cube, all_planes(cube), beams)
    table = image(str(out)).imageinfo()["perplanebeams"]
    majors = [table[f"*{plane}"]["major"]["value"] for plane in range(8)]
    assert majors == [10, 11, 12, 13, 110, 111, 112, 112]


def test_the_mean_beam_stands_beside_the_table(make_fits, out):
    cube = open_cube(make_fits(shape=(2, 3, 6, 8)))
    write_image(out, cube, all_planes(cube), [[Beam(7, 3, 20), None, Beam(1, 1)], [Beam(9, 9)] * 3])
    header = fits.getheader(out)
    assert_allclose([header["BMAJ"] * 3600, header["BMIN"] * 3600, header["BPA"]], [5, 5**0.5, 20])
    assert_allclose(fits.getdata(out, "BEAMS")["BMAJ"], [7, 7, 1, 9, 9, 9])


@pytest.mark.parametrize(
    ("frequencies", "approximate"),
    [
        ([4.9e9, 5e9 + 0.123, 8.1e9], [4.9e9, 6e9, 7.1e9]),
        ([3e9, 1e9, 2e9], [3e9, 2e9, 1e9]),
        ([1e9] * 3, [1e9] * 3),
    ],
)
def test_uneven_frequencies_in_each_reader(make_channels, out, frequencies, approximate):
    cube = open_cube(make_channels(frequencies, SPECSYS="TOPOCENT", RESTFRQ=1e9))
    write_image(out, cube, all_planes(cube), varying_beams(cube))

    again = open_cube(out)
    assert_array_equal(again.frequencies, frequencies)
    assert again.coordinates.spectral.frame_cards == {"SPECSYS": "TOPOCENT", "RESTFRQ": 1e9}
    with fits.open(out) as hdus:
        hdus.verify("exception")
        world = WCS(hdus[0].header, hdus, key="F").wcs_pix2world(2, 1, np.arange(3), 0, 0)
    assert_allclose(world[:3], [[150] * 3, [35] * 3, frequencies], rtol=1e-14)
    spectral_cube = SpectralCube.read(out)
    assert_allclose(spectral_cube.spectral_axis.value, approximate, rtol=1e-8)
    assert_allclose(spectral_cube.beams.major.to_value("arcsec"), [10, 11, 12])
    casa = image(str(out))
    assert_allclose(np.degrees(casa.toworld([0, 0, 1, 2])[2:]), [35, 150])
    assert casa.imageinfo()["perplanebeams"]["nChannels"] == 3


def test_even_channel_files_get_a_linear_axis(make_channels, out):
    cube = open_cube(make_channels([3e9, 2.5e9, 2e9]))
    write_model(out, cube, all_planes(cube))
    assert_allclose(SpectralCube.read(out).spectral_axis.to_value("Hz"), [3e9, 2.5e9, 2e9])


def test_arrays_of_another_shape_are_refused(make_fits, out):
    with pytest.raises(InputError, match="do not fit"):
        write_model(out, open_cube(make_fits()), [np.zeros((3, 8, 6))])


def test_writing_copies_no_cube(make_fits, out):
    cube = open_cube(make_fits(shape=(1, 32, 128, 128)))
    planes = all_planes(cube)
    tracemalloc.start()
    write_model(out, cube, planes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * planes[0].nbytes


def test_casacore_sees_real_cubes_as_before(shared_data, casa_folder, tmp_path):
    sources = [*shared_data.glob("odd_cubes/*.fits"), *casa_folder.glob("*.image")]
    assert len(sources) == 10
    for source in sources:
        cube, out = open_cube(source), tmp_path / f"{source.name}.fits"
        write_image(out, cube, all_planes(cube), varying_beams(cube))
        before, after = image(str(source)), image(str(out))
        assert_array_equal(after.get().filled(np.nan), before.get().filled(np.nan))
        pixel = [0] * (before.ndim() - 2) + [1, 2]
        assert_allclose(after.toworld(pixel)[-2:], before.toworld(pixel)[-2:], rtol=1e-12)
        if cube.frequencies is not None:
            seen = SpectralCube.read(out).with_spectral_unit(units.Hz)
            assert_allclose(seen.spectral_axis.value, cube.frequencies, rtol=1e-10)
