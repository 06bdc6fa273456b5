import gzip
import itertools
import tracemalloc
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from muffin_task.errors import InputError
from muffin_task.formats import open_cube

pytestmark = pytest.mark.filterwarnings("error")

LIGHT = 299792458.0
REST = 1.42e9
SPEEDS = np.array([3e6, 4e6, 5e6])


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_every_axis_order(make_fits, order):
    rng = np.random.default_rng(order)
    truth = rng.normal(size=(rng.integers(1, 5), rng.integers(1, 7), *rng.integers(1, 90, 2)))
    name = rng.choice(["a.fits", "a.fits.gz"])
    cube = open_cube(make_fits(name, truth.transpose(order), ["sfyx"[axis] for axis in order]))

    assert cube.shape == truth.shape[1:]
    assert cube.stokes == tuple("IQUV"[: len(truth)])
    assert_allclose(cube.frequencies, 1e9 + 1e8 * np.arange(truth.shape[1]))
    assert_allclose(cube.coordinates.sky.wcs_pix2world(2, 1, 0), [150, 35])
    for bands in (slice(None), slice(1, 3), slice(None, None, -2), slice(9, 9)):
        values = cube.read(len(truth) - 1, "f8", bands)
        assert values.flags.c_contiguous and values.dtype.isnative
        assert_array_equal(values, truth[-1, bands])


@pytest.mark.parametrize(
    ("stored", "shape", "stokes"),
    [
        ((5, 7), (1, 5, 7), "I"),
        ((3, 5, 7), (3, 5, 7), "I"),
        ((1, 3, 5, 7), (3, 5, 7), "I"),
        ((3, 1, 5, 7), (3, 5, 7), "I"),
        ((2, 3, 5, 7), (3, 5, 7), "IQ"),
        ((6, 2, 5, 7), (6, 5, 7), "IQ"),
    ],
)
def test_plain_arrays(make_fits, stored, shape, stokes):
    path = make_fits(axes="", shape=stored)
    cube = open_cube(path)
    assert (cube.shape, cube.stokes) == (shape, tuple(stokes))
    assert cube.frequencies is None and cube.pixel_matrix is None
    assert_array_equal(cube.read()[0], fits.getdata(path).reshape(-1, 5, 7)[0])


def test_single_plane_with_axes_beyond_naxis(make_fits):
    cube = open_cube(make_fits(shape=(6, 8), CRVAL4=-5.0, CDELT3=0.0))
    assert (cube.shape, cube.stokes, list(cube.frequencies)) == ((1, 6, 8), ("XX",), [1e9])


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CTYPE3": "VRAD"}, REST * (1 - SPEEDS / LIGHT)),
        ({"CTYPE3": "VOPT"}, REST / (1 + SPEEDS / LIGHT)),
        ({"CTYPE3": "VELO"}, REST * np.sqrt((LIGHT - SPEEDS) / (LIGHT + SPEEDS))),
        ({"CTYPE3": "VELO-LSR", "VELREF": 257}, REST * (1 - SPEEDS / LIGHT)),
        ({"CTYPE3": "VELO-HEL"}, REST / (1 + SPEEDS / LIGHT)),
        (
            {"CTYPE3": "FELO-HEL"},
            REST * LIGHT / (LIGHT + 3e6) * (1 - (SPEEDS - 3e6) / (LIGHT + 3e6)),
        ),
        ({"CTYPE3": "WAVE", "CUNIT3": "um"}, LIGHT / np.array([3e-3, 4e-3, 5e-3])),
        ({"CTYPE3": "FREQ", "CUNIT3": "MHZ", "CDELT3": -1e3}, [3e9, 2e9, 1e9]),
        ({"CTYPE3": "Frequency", "CUNIT3": None}, [3e3, 4e3, 5e3]),
        ({"CTYPE3": "VRAD", "RESTFREQ": None}, None),
    ],
)
def test_spectral_axes(make_fits, cards, expected):
    common = {"CRVAL3": 3e3, "CDELT3": 1e3, "CUNIT3": "KM/S", "RESTFREQ": REST}
    frequencies = open_cube(make_fits(**common | cards)).frequencies
    if expected is None:
        assert frequencies is None
    else:
        assert_allclose(frequencies, expected, rtol=1e-12)


def test_tabular_primary_axis(make_fits):
    path = make_fits(CTYPE3="FREQ-TAB", CRVAL3=1.0, CDELT3=1.0, PS3_0="WCS-TAB", PS3_1="F")
    with pytest.raises(InputError, match="table of frequencies"):
        open_cube(path)
    column = fits.Column("F", "3D", "Hz", dim="(1,3)", array=[[[1e9], [1.1e9], [3e9]]])
    with fits.open(path, mode="append") as hdus:
        hdus.append(fits.BinTableHDU.from_columns([column], name="WCS-TAB"))
    assert_array_equal(open_cube(path).frequencies, [1e9, 1.1e9, 3e9])


def test_scaled_integers_and_blanks(make_fits):
    stored = np.array([[1, -99], [300, -4]], "i2")
    path = make_fits(data=stored, axes="yx", BSCALE=0.5, BZERO=10.0, BLANK=-99)
    assert_array_equal(open_cube(path).read(), [[[10.5, np.nan], [160, 8]]])


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_image_in_an_extension(tmp_path, name):
    data = np.arange(24, dtype="u2").reshape(2, 3, 4) + 40000
    table = fits.BinTableHDU.from_columns([fits.Column("A", "D", array=np.arange(500))])
    fits.HDUList([fits.PrimaryHDU(), table, fits.ImageHDU(data)]).writeto(tmp_path / name)
    assert_array_equal(open_cube(tmp_path / name).read(), data)


def test_reading_needs_no_second_cube(make_fits):
    cube = open_cube(make_fits(shape=(1, 32, 128, 128)))
    tracemalloc.start()
    values = cube.read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * values.nbytes


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("fraction", [0.01, 0.1, 0.5, 0.9])
def test_truncated_files(make_fits, compress, fraction):
    path = make_fits(shape=(1, 3, 40, 40))
    whole = compress(path.read_bytes())
    path.write_bytes(whole[: int(len(whole) * fraction)])
    with pytest.raises(InputError, match=r"cube\.fits is truncated"):
        cube = open_cube(path)
        assert compress is gzip.compress, "a plain file must be refused on opening"
        cube.read(bands=slice(1))


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_absurd_size_is_refused_on_opening(make_fits, compress):
    path = make_fits()
    header = fits.getheader(path)
    header["NAXIS1"] = 10**15
    path.write_bytes(compress(header.tostring().encode()))
    with pytest.raises(InputError, match=r"truncated.*1000000000000000×6×3×1"):
        open_cube(path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": (9,), "axes": ""}, "one axis"),
        ({"shape": (3, 8), "axes": "fx"}, "two image axes"),
        ({"shape": (6, 6, 2, 2), "axes": ""}, "too long for Stokes"),
        ({"CTYPE3": "TIME"}, "'TIME', 3 long"),
        ({"CTYPE3": "TAYLOR"}, "Taylor terms"),
        ({"CDELT1": "wide"}, "CDELT1 is 'wide'"),
        ({"CDELT1": 0.0}, "cannot read"),
        ({"CTYPE1": "RA---XYZ"}, "XYZ"),
        ({"shape": (2, 3, 6, 8), "CRVAL4": 7.0}, "Stokes axis"),
    ],
)
def test_unusable_headers(make_fits, options, cause):
    with pytest.raises(InputError, match=cause):
        open_cube(make_fits(**options))


def test_files_that_are_no_images(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("hello")
    fits.PrimaryHDU().writeto(tmp_path / "bare")
    fits.CompImageHDU(np.ones((4, 4), "f4")).writeto(tmp_path / "packed")
    causes = {
        "empty": "is empty",
        "text": "not a FITS file",
        "bare": "holds no image",
        "packed": "funpack",
        "absent": "does not exist",
        ".": "not a CASA image",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            open_cube(tmp_path / name)


def test_damaged_headers_give_no_other_error(make_fits):
    path = make_fits(BUNIT="Jy/beam", BSCALE=2.0, RESTFRQ=1e9, EQUINOX=2000.0, PV2_1=0.0)
    whole = path.read_bytes()
    refused = 0
    for card in range(whole.index(b"END     ") // 80):
        for value in (b"'text'", b"-1", b"0", b"1E300", b"2.5", b"T", b"", b"x\xff'"):
            path.write_bytes(whole[: 80 * card + 10] + value.ljust(70) + whole[80 * card + 80 :])
            try:
                cube = open_cube(path)
                assert cube.read(0, "f8").shape == cube.shape
            except InputError as error:
                assert "cube.fits" in str(error)
                refused += 1
    assert refused > 50


def test_real_files_agree_with_astropy(shared_data):
    paths = [*shared_data.glob("odd_cubes/*.fits"), *shared_data.glob("imagers/*/*.fits")]
    assert len(paths) > 50
    for path in paths:
        cube = open_cube(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data, header = fits.getdata(path, header=True)
            wcs = WCS(header, translate_units="s")
        assert cube.stokes == ("I",)
        assert_array_equal(cube.read(), data.reshape(-1, *data.shape[-2:]))
        assert_allclose(
            cube.coordinates.sky.wcs_pix2world(2, 3, 0),
            wcs.celestial.wcs_pix2world(2, 3, 0),
            rtol=1e-13,
        )
        if data.ndim > 2:
            spectral = wcs.spectral
            spectral.wcs.sptr("FREQ-???")
            expected = spectral.wcs_pix2world(np.arange(cube.shape[0]), 0)[0]
            assert_allclose(cube.frequencies, expected, rtol=1e-13)


@pytest.mark.parametrize("name", ["casacore_test_image.fits", "example_cube.fits"])
def test_velocity_axes_agree_with_the_frequency_their_writer_noted(shared_data, name):
    header = fits.getheader(shared_data / "odd_cubes" / name)
    first, second = open_cube(shared_data / "odd_cubes" / name).frequencies[:2]
    noted = header["ALTRVAL"]
    if header["CTYPE3"] == "VRAD":
        # GILDAS notes the frequency in the frame of the source.
        noted *= 1 - header["VELO-LSR"] / LIGHT
    assert first + (second - first) * (header["ALTRPIX"] - 1) == pytest.approx(noted, rel=1e-9)
