"""The ECSV table and WSClean's source list."""

import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from muffin_task import InputError, formats
from muffin_task.deconvolution.component_table import blank_table, fit_indices
from muffin_task.formats.coordinates import SpectralAxis
from muffin_task.formats.directions import located
from muffin_task.formats.new_cubes import Centre, blank_cube
from muffin_task.formats.wsclean.source_list import Pixels, check_source_list, write_source_list

FREQUENCIES = np.linspace(1e9, 2e9, 12)
RATIOS = FREQUENCIES / 1.5e9


def cube(ra=30.0, dec=-60.0, frame="J2000", frequencies=FREQUENCIES, unit="", **coordinates):
    """Of 2 arcsec pixels, centred on x = 20, y = 15."""
    made = blank_cube("c", (30, 40), 2.0, Centre(*np.radians([ra, dec]), frame), frequencies, 1)
    return replace(made, unit=unit, coordinates=replace(made.coordinates, **coordinates))


def components(fluxes, x=20.0, y=15.0, error=1e-5, frequencies=FREQUENCIES):
    table = blank_table(len(fluxes), len(frequencies))
    table.x, table.y, table.x_error, table.y_error = x, y, 0.1, 0.2
    table.flux, table.flux_error = np.reshape(fluxes, table.flux.shape), error
    fit_indices(table, frequencies)
    return table


def test_the_table_holds_units_places_and_every_polarisation(tmp_path):
    planes = [components([RATIOS**-0.7], x=10.5, y=18.25), components([]), components([-RATIOS])]
    formats.write_components(
        tmp_path / "a.ecsv", cube(unit="mJy/beam", stokes=tuple("IQU")), planes
    )
    table = Table.read(tmp_path / "a.ecsv")
    assert table["stokes"].tolist() == ["I", "U"]
    assert_array_equal(table["flux"].quantity.to_value("mJy"), [RATIOS**-0.7, -RATIOS])
    assert_allclose(table["alpha"], [-0.7, 1])
    # 19 arcsec east, where cos δ is a half, and 6.5 north.
    assert_allclose(table["ra"].quantity.to_value("arcsec") - 30 * 3600, [38, 0], atol=5e-3)
    assert_allclose(table["dec"].quantity.to_value("arcsec") + 60 * 3600, [6.5, 0], atol=5e-3)
    for name, arcseconds in (("ra_error", 0.2), ("dec_error", 0.4)):
        assert_allclose(table[name].quantity.to_value("arcsec"), arcseconds, rtol=1e-4)
    assert (table.meta["format"], table.meta["format_version"]) == ("muffin-components", 1)
    assert (table.meta["frame"], table.meta["equinox"]) == ("fk5", 2000)
    assert_array_equal(table.meta["frequencies"], FREQUENCIES)
    assert np.isnan(planes[0].ra).all()


@pytest.mark.parametrize("count", [0, 1])
@pytest.mark.parametrize("bands", [1, 12])
def test_a_table_needs_no_rows_or_coordinates(tmp_path, count, bands):
    like = cube(frequencies=FREQUENCIES[:bands], sky=None, spectral=SpectralAxis())
    formats.write_components(tmp_path / "a.ecsv", like, [blank_table(count, bands)])
    table = Table.read(tmp_path / "a.ecsv")
    assert table.colnames == list(blank_table(0, 1).dtype.names)
    assert table["flux"].size == count * bands
    assert table["flux"].unit == "Jy"
    assert table.meta["frequencies"] is table.meta["frame"] is None


def test_the_galactic_centre_gets_its_right_ascension():
    sky = cube(0, 0, "ICRS").coordinates.sky
    sky.wcs.ctype, sky.wcs.radesys = ["GLON-SIN", "GLAT-SIN"], ""
    sky.wcs.set()
    (row,) = located(components([RATIOS]), sky)
    assert_allclose([row.ra, row.dec], [266.4050, -28.9362], atol=1e-4)


def source_list(path, like, table, pixels=None):
    """Places in degrees, and spectra, as the format defines them."""
    bands = len(like.frequencies)
    none = Pixels(np.empty(0), np.empty(0), np.empty((0, bands)), np.ones(bands))
    write_source_list(path, like, table, pixels or none)
    places, spectra = [], []
    for line in path.read_text().splitlines()[1:]:
        found = re.fullmatch(r"\w+,\w+,(.+?),(.+?),(.+?),\[(.+)\],false,(.+?),.*,.*,.*", line)
        ra, dec, flux, terms, reference = found.groups()
        places.append([Angle(ra, "hourangle").deg, Angle(dec.replace(".", ":", 2), "deg").deg])
        terms = [float(flux), *map(float, terms.split(","))]
        spectra.append(np.polyval(terms[::-1], like.frequencies / float(reference) - 1))
    return np.array(places), np.array(spectra)


def test_the_source_list_gives_back_the_fluxes_in_janskys(tmp_path, caplog):
    curved = RATIOS ** (-0.5 - np.log(RATIOS))
    fluxes = np.array([RATIOS**-0.7, -(RATIOS**-2), curved, RATIOS - 1.1, 0 * RATIOS])
    table = components(fluxes, error=1e-4)
    table.flux[:, 4], table.flux_error[:, 4] = 99, np.nan
    spectra = source_list(tmp_path / "a", cube(unit="mJy/beam"), table)[1]
    assert_allclose(1e3 * spectra, fluxes, atol=3e-4)
    assert not caplog.text
    source_list(tmp_path / "a", cube(), components([np.arange(12) == 5]))
    assert "miss the fluxes of 1 of its 1" in caplog.text


@pytest.mark.parametrize("place", [(359.9999, -0.25), (15 - 1e-13, 60 - 1e-13), (187.3, -45.5)])
def test_signs_and_carries_of_a_lone_band(tmp_path, place):
    like = cube(*place, frequencies=FREQUENCIES[:1])
    places, spectra = source_list(
        tmp_path / "a", like, components([2], frequencies=FREQUENCIES[:1])
    )
    assert_allclose(places, [place], rtol=0, atol=1e-9)
    assert_allclose(spectra, [[2]])


def test_b1950_becomes_j2000(tmp_path):
    old = SkyCoord("12h26m33.246s +02d19m43.29s")  # 3C273
    like = cube(old.ra.deg, old.dec.deg, "B1950")
    places = source_list(tmp_path / "a", like, components([RATIOS]))[0]
    assert_allclose(places, [[187.27792, 2.05239]], rtol=0, atol=2e-4)
    assert not source_list(tmp_path / "a", like, components([]))[0].size


@pytest.mark.parametrize(
    ("lack", "word"),
    [
        ({"sky": None}, "coordinates"),
        ({"spectral": SpectralAxis()}, "frequencies"),
        ({"stokes": ("XX", "YY")}, "Stokes I"),
    ],
)
def test_a_source_list_is_refused(lack, word):
    with pytest.raises(InputError, match=f"source_list needs .*{word}"):
        check_source_list(cube(**lack))


def test_a_shape_is_given_on_the_sky(tmp_path):
    table = components([RATIOS, RATIOS])
    table.major[0], table.minor[0], table.angle[0], table.major_error = 3, 1, -20, 0.1
    formats.write_components(tmp_path / "a.ecsv", cube(), [table])
    found = Table.read(tmp_path / "a.ecsv")
    expected = {"major": [6, 0], "minor": [2, 0], "angle": [-20, 0], "major_error": [0.2, 0.2]}
    for name, values in expected.items():
        assert_allclose(found[name], values, atol=1e-3)
    source_list(tmp_path / "a", cube(), table)
    gaussian, point = (line.split(",") for line in (tmp_path / "a").read_text().splitlines()[1:])
    assert (gaussian[1], point[1], len(gaussian)) == ("GAUSSIAN", "POINT", len(point))
    assert_allclose(np.array(gaussian[-3:], float), [6, 2, 160], atol=1e-3)


def test_narrow_bands_give_no_wild_terms(tmp_path, caplog):
    frequencies = 1.42e9 + 2e4 * np.arange(12)
    noisy = 1 + 0.01 * np.random.default_rng(0).normal(size=12)
    table = components([noisy, np.arange(12) == 5], error=0.003, frequencies=frequencies)
    source_list(tmp_path / "a", cube(frequencies=frequencies), table)
    terms = re.findall(r"\[(.*)\]", (tmp_path / "a").read_text())
    assert np.abs(np.array([row.split(",") for row in terms], float)).max() < 40
    assert "only smooth spectra" in caplog.text
