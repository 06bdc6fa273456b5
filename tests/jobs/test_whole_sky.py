"""Gaussians and diffuse emission in the list, the model column and the source list."""

import csv
import re

import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.table import Table

from muffin_task import image
from tests.visibilities.sets import CELL, GRID, LIGHT, baselines, edit, fringe, get, write_set

FREQUENCIES = np.linspace(1e9, 1.3e9, 8)
ARCSEC = np.radians(1 / 3600)


def fading(uvw, major, minor, angle):
    """Of a Gaussian with full widths in arcseconds, and an angle east of north."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    along, across = uvw @ [sine, cosine, 0], uvw @ [cosine, -sine, 0]
    return np.exp(-((np.pi * ARCSEC) ** 2) * np.hypot(major * along, minor * across) ** 2 / 2.7726)


def wavelengths():
    return baselines()[2][:, None] * FREQUENCIES[:, None] / LIGHT


def add(path, values):
    with edit(path) as table:
        data = table.getcol("DATA")
        table.putcol("DATA", data + values[..., None])


def predicted(path):
    """From the source list, as its format defines it. The field lies at (1, −0.5) radians."""
    uvw, total = wavelengths(), 0
    for line in path.read_text().splitlines()[1:]:
        (row,) = csv.reader([re.sub(r"[\[\]]", '"', line)])
        ra, dec = Angle(row[2], "hourangle").rad, Angle(row[3].replace(".", ":", 2), "deg").rad
        east = np.cos(dec) * np.sin(ra - 1)
        north = np.sin(dec) * np.cos(0.5) + np.cos(dec) * np.sin(0.5) * np.cos(ra - 1)
        terms = [float(row[4]), *map(float, row[5].split(","))]
        flux = np.polyval(terms[::-1], FREQUENCIES / float(row[7]) - 1)
        shape = fading(uvw, *map(float, row[8:])) if row[1] == "GAUSSIAN" else 1
        total += flux * shape * fringe(uvw, 24 - east / CELL, 24 + north / CELL)
    return total


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.fixture
def ms(tmp_path):
    return write_set(tmp_path / "a.ms", windows=[FREQUENCIES])


def test_a_galaxy_is_one_row_and_its_visibilities_are_exact(ms, tmp_path):
    add(ms, 0.7 * fringe(wavelengths(), 30.3, 34.6) * fading(wavelengths(), 70, 30, 35))
    image(ms, out=tmp_path / "a", nchan=4, save_model=True, source_list=True, **GRID)
    table = Table.read(tmp_path / "a.components.ecsv")
    assert (len(table), table["major"].unit) == (3, "arcsec")
    (row,) = table[table["major"] > 0]
    for name, true in {"major": 70, "minor": 30, "angle": 35, "x": 30.3, "flux": 0.7}.items():
        assert np.all(np.abs(row[name] - true) < 4 * row[f"{name}_error"]), name
    assert row["major_error"] < 1
    is_cross = get(ms, "ANTENNA1") != get(ms, "ANTENNA2")
    model = get(ms, "MODEL_DATA")[is_cross, :, 0]
    assert rms(model - get(ms, "DATA")[is_cross, :, 0]) < 0.015
    assert rms(model - predicted(tmp_path / "a.sources.txt")[is_cross]) < 3e-3 * rms(model)


@pytest.mark.parametrize("bands", [2, 8])
def test_the_source_list_holds_the_diffuse_emission(ms, tmp_path, bands):
    spectrum = (FREQUENCIES / 1e9) ** -1.5
    add(ms, 3 * spectrum * fringe(wavelengths(), 20, 15) * fading(wavelengths(), 330, 120, 80))
    options = {"save_model": True, "source_list": True, "tuning": "none", **GRID}
    result = image(ms, out=tmp_path / "a", nchan=bands, **options)
    assert result.diffuse.sum() > 2 * bands
    is_cross = get(ms, "ANTENNA1") != get(ms, "ANTENNA2")
    model = get(ms, "MODEL_DATA")[is_cross, :, 0]
    assert rms(model - predicted(tmp_path / "a.sources.txt")[is_cross]) < 5e-3 * rms(model)


def test_the_model_column_is_right_where_the_pixels_are_too_coarse(ms):
    image(ms, imsize=24, cell="55arcsec", taper="200arcsec", nchan=4, save_model=True)
    is_cross = get(ms, "ANTENNA1") != get(ms, "ANTENNA2")
    assert np.abs(get(ms, "MODEL_DATA") - get(ms, "DATA"))[is_cross].max() < 0.1
