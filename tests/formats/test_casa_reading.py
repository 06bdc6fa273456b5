import shutil

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from casacore.images import image
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal

from muffin_task.errors import InputError
from muffin_task.formats import open_cube, write_model
from muffin_task.formats.casa_image.writer import convert_fits, write_like
from muffin_task.sky import Beam


@pytest.fixture
def make_casa(tmp_path):
    """Write a masked (band, Stokes, y, x) image; `edit` may change its coordinate record."""

    def make(edit=None, name="my é [1].image"):
        values = np.random.default_rng(0).normal(size=(4, 2, 5, 6)).astype("f4")
        path = tmp_path / name
        created = image(str(path), values=np.ma.masked_greater(values, 1))
        del created
        if edit:
            with table(str(path), readonly=False, ack=False) as stored:
                record = stored.getkeyword("coords")
                edit(record)
                stored.putkeyword("coords", record)
        return path, np.where(values > 1, np.nan, values)

    return make


def assert_agrees_with_casacore(path):
    cube, reference = open_cube(path), image(str(path))
    record = reference.coordinates().dict()
    spectral = next(value for key, value in record.items() if key.startswith("spectral"))
    band_axis = spectral["_image_axes"][0]
    values = np.moveaxis(reference.get().filled(np.nan), band_axis, 1)
    for index in range(len(cube.stokes)):
        assert_array_equal(cube.read(index), values[index])
    for band, frequency in enumerate(cube.frequencies):
        pixel = [0, 0, 1, 3]
        pixel[band_axis] = band
        world = reference.toworld(pixel)
        expected = units.Quantity(world[band_axis], spectral["unit"]).to_value("Hz")
        assert frequency == pytest.approx(expected, rel=1e-13)
    degrees = {"rad": 180 / np.pi, "'": 1 / 60}[record["direction0"]["units"][0]]
    offset = cube.coordinates.sky.wcs_pix2world([[3, 1]], 0)[0] - np.array(world[:1:-1]) * degrees
    assert_allclose((offset + 180) % 360, 180, rtol=0, atol=1e-10)


def rotate(record):
    record["direction0"].update(pc=np.array([[0.8, 0.6], [-0.6, 0.8]]), cdelt=np.array([-1.0, 2]))


def use_gigahertz(record):
    record["spectral2"].update(unit="GHz")
    record["spectral2"]["wcs"].update(crval=1.4, cdelt=-0.1, crpix=1.0)


def tabulate(record):
    del record["spectral2"]["wcs"]
    record["spectral2"]["unit"] = "MHz"
    record["spectral2"]["tabular"] = {
        **{key: np.array([v]) for key, v in {"crval": 1e9, "crpix": 0.0, "cdelt": 25e7}.items()},
        "pc": np.eye(1),
        "axes": ["Frequency"],
        "units": ["Hz"],
        "pixelvalues": np.array([0.0, 1, 2]),
        "worldvalues": np.array([1e9, 1.1e9, 1.5e9]),
    }


@pytest.mark.parametrize("edit", [None, rotate, use_gigahertz, tabulate])
def test_coordinates_agree_with_casacore(make_casa, edit):
    path, _ = make_casa(edit)
    assert open_cube(path).shape == (4, 5, 6)
    assert_agrees_with_casacore(path)


def test_the_vla_frame_keeps_its_equinox_and_name(make_casa, tmp_path):
    frame = {"system": "B1950_VLA", "conversionSystem": "B1950_VLA"}
    cube = open_cube(make_casa(lambda record: record["direction0"].update(frame))[0])
    write_model(tmp_path / "out.fits", cube, [cube.read(0), cube.read(1)])
    header = fits.getheader(tmp_path / "out.fits")
    assert [header[key] for key in ("RADESYS", "EQUINOX", "WCSNAME")] == ["FK4", 1950, "B1950_VLA"]
    convert_fits(tmp_path / "out.fits", tmp_path / "back")
    assert image(str(tmp_path / "back")).coordinates().dict()["direction0"]["system"] == "B1950_VLA"


def test_linear_image_axes_are_kept(make_fits, tmp_path):
    axes = {"CTYPE1": "OFFSETX", "CTYPE2": "OFFSETY", "CUNIT1": "m", "CUNIT2": "m", "PC1_2": 0.5}
    source = make_fits(**axes)
    image(str(source)).saveas(str(tmp_path / "linear"))
    cube = open_cube(tmp_path / "linear")
    write_model(tmp_path / "out.fits", cube, [cube.read()])
    before, after = (WCS(fits.getheader(path)) for path in (source, tmp_path / "out.fits"))
    assert list(after.wcs.ctype) == list(before.wcs.ctype)
    assert_allclose(after.wcs_pix2world(5, 4, 1, 0, 0), before.wcs_pix2world(5, 4, 1, 0, 0))


@pytest.mark.parametrize("latitude", [90.0, -90.0])
def test_the_pole_survives_conversion(make_fits, tmp_path, latitude):
    source = make_fits(CRVAL2=latitude, LONPOLE=180.0)
    convert_fits(source, tmp_path / "pole")
    before, after = (open_cube(path).coordinates.sky for path in (source, tmp_path / "pole"))
    assert_allclose(after.wcs_pix2world(5, 4, 0), before.wcs_pix2world(5, 4, 0), atol=1e-8)


@pytest.mark.parametrize(("stored", "written"), [(0.0, 1.45e9), (1420.0, 1.42e9)])
def test_an_image_with_beams_has_a_rest_frequency(make_casa, tmp_path, stored, written):
    def edit(record):
        tabulate(record)
        record["spectral2"].update(restfreq=stored, restfreqs=np.array([stored]))

    template, _ = make_casa(edit)
    beams = [[Beam(9 + band, 8) for band in range(4)]] * 2
    write_like(tmp_path / "out", template, np.ones((2, 4, 5, 6)), "Jy/beam", beams)
    frame = open_cube(tmp_path / "out").coordinates.spectral.frame_cards
    assert frame["RESTFRQ"] == pytest.approx(written, rel=1e-5)


def test_masks_bands_and_trailing_slash(make_casa):
    path, values = make_casa()
    assert_array_equal(open_cube(f"{path}/").read(1, "f8", slice(1, 3)), values[1:3, 1])


def test_image_is_released_and_unchanged(make_casa):
    path, _ = make_casa()

    def contents():
        return {p: p.read_bytes() for p in path.rglob("*") if p.is_file() and p.suffix != ".lock"}

    before = contents()
    cube = open_cube(path)
    cube.read()
    assert contents() == before
    # casacore refuses to replace a table that this process still holds.
    image(str(path), values=np.ones((4, 2, 5, 6), "f4"))
    assert_array_equal(cube.read(), 1)


def test_truncated_image(make_casa):
    path, _ = make_casa()
    (path / "table.f0_TSM0").write_bytes(bytes(100))
    with pytest.raises(InputError, match="truncated"):
        open_cube(path)


def test_broken_table(make_casa):
    path, _ = make_casa()
    (path / "table.dat").write_bytes(b"broken")
    with pytest.raises(InputError, match="as a CASA image"):
        open_cube(path)


def test_complex_image(tmp_path):
    image(str(tmp_path / "a"), values=np.ones((3, 3), "c8"))
    with pytest.raises(InputError, match="not real numbers"):
        open_cube(tmp_path / "a")


def test_dollar_in_the_path(make_casa, tmp_path):
    shutil.move(make_casa()[0], tmp_path / "a$b")
    with pytest.raises(InputError, match="variable"):
        open_cube(tmp_path / "a$b")


def test_real_images_agree_with_casacore(casa_folder):
    paths = list(casa_folder.iterdir())
    assert len(paths) > 20
    for path in paths:
        assert_agrees_with_casacore(path)


@pytest.mark.parametrize("name", ["cube.psf", "flagged.residual", "masked.residual"])
def test_real_images_equal_their_fits_exports(shared_data, casa_folder, name):
    cube = open_cube(casa_folder / name)
    export = open_cube(shared_data / "imagers" / "casa_fits" / f"{name}.fits")
    assert_array_equal(cube.read(), export.read())
    assert_allclose(cube.frequencies, export.frequencies, rtol=1e-12)
    assert cube.coordinates.spectral.frame_cards["SPECSYS"] == "LSRK"
    ours, theirs = (dict(each.coordinates.observation) for each in (cube, export))
    assert ours.pop("DATE-OBS")[:23] == theirs.pop("DATE-OBS")[:23]
    assert ours == pytest.approx(theirs)
