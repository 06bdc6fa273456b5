"""Phase centres, primary beams and mosaics."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import special

from muffin_task import InputError, image
from muffin_task.visibilities.directions.dishes import choose_dish
from muffin_task.visibilities.directions.phase_centres import parse_direction
from tests.commands import succeed
from tests.scenarios import unpack
from tests.visibilities.sets import CELL, GRID, LIGHT, add_rows, edit, get, write_set

CHANNELS, DISH, CENTRE = np.linspace(1e9, 1.35e9, 8), 70.0, (1.0, -0.5)
SOURCES = [(30.3, 20.4, 1.0, -0.7), (13.6, 29.2, 0.5, 0.5)]  # x, y, flux at 1 GHz, index


def frame_at(ra, dec):
    forwards = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    east = np.cross([0, 0, 1], forwards) / np.cos(dec)
    return np.array([east, np.cross(forwards, east), forwards])


def observe(path, offsets):
    """Pointings so many pixels east of the centre, each with its own baselines and Airy beam."""
    centres = [(CENTRE[0] + n * CELL / np.cos(CENTRE[1]), CENTRE[1]) for n in offsets]
    write_set(path, [CHANNELS], centres=centres)
    add_rows(path / "ANTENNA", [{"DISH_DIAMETER": DISH}] * 20)
    waves, fields = get(path, "UVW")[:, None] * CHANNELS[:, None] / LIGHT, get(path, "FIELD_ID")
    data = np.random.default_rng(0).normal(0, 3e-3, (*waves.shape[:2], 4)).view(complex)
    for x, y, flux, index in SOURCES:
        east, north = (24 - x) * CELL, (y - 24) * CELL
        place = [east, north, np.sqrt(1 - east**2 - north**2)] @ frame_at(*CENTRE)
        for field, centre in enumerate(centres):
            seen = frame_at(*centre) @ place
            phase = np.pi * DISH * np.hypot(*seen[:2]) * CHANNELS / LIGHT
            spectrum = flux * (CHANNELS / 1e9) ** index * (2 * special.j1(phase) / phase) ** 2
            fringes = np.exp(2j * np.pi * waves[fields == field] @ (seen - [0, 0, 1]))
            data[fields == field] += (spectrum * fringes)[..., None]
    with edit(path) as main:
        main.putcol("DATA", data)
    return path


def assert_true_sky(table, frequencies):
    assert len(table) >= 2
    for x, y, flux, index in SOURCES:
        row = table[np.hypot(table["x"] - x, table["y"] - y).argmin()]
        assert (row["x"], row["y"], row["alpha"]) == pytest.approx((x, y, index), abs=0.02)
        assert row["flux"] == pytest.approx(flux * (frequencies / 1e9) ** index, rel=0.01)


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("mosaic") / "a.ms", [0, -12, 12])


def test_a_mosaic_gives_the_true_sky_and_saves_what_each_pointing_saw(mosaic, caplog):
    result = image(mosaic, **GRID, nchan=4, save_model=True, tuning="none", threads=1)
    assert "Airy pattern of a 70 m dish" in caplog.text
    assert_true_sky(result.components, result.frequencies)
    crossed = get(mosaic, "ANTENNA1") != get(mosaic, "ANTENNA2")
    left = (get(mosaic, "DATA") - get(mosaic, "MODEL_DATA"))[crossed]
    assert left.real.std() < 1.1 * 3e-3


def test_a_pointing_is_gridded_only_as_far_as_its_beam_reaches(mosaic):
    small, large = (
        image(mosaic, **GRID | {"imsize": n}, nmajor=0, nchan=1, weighting="natural")
        for n in (48, 200)
    )
    np.testing.assert_allclose(large.dirty[:, 76:124, 76:124], small.dirty, atol=1e-4)
    assert np.isnan(large.dirty[0, :40]).all()


def test_one_pointing_gives_true_indices_from_visibilities_and_from_cubes(tmp_path):
    path, flags = observe(tmp_path / "a.ms", [0]), ["--alpha", "--mfs", "--tuning", "none"]
    grid = ["--imsize", 48, "--cell", "20arcsec"]
    succeed("image", path, *grid, "--pb", "auto", *flags, "--out", tmp_path / "a")
    cubes = [tmp_path / f"a.{kind}.fits" for kind in ("dirty", "psf", "pb")]
    succeed("deconvolve", *cubes[:2], "--pb", cubes[2], *flags, "--out", tmp_path / "b")
    for prefix in (tmp_path / "a", tmp_path / "b"):
        table = Table.read(f"{prefix}.components.ecsv")
        assert_true_sky(table, CHANNELS)
        assert np.all(table["apparent_flux"][:2] < 0.95 * table["flux"][:2])
        alpha = fits.getdata(f"{prefix}.alpha.fits")
        assert [alpha[20, 30], alpha[29, 14]] == pytest.approx([-0.7, 0.5], abs=0.05)
        corrected, header = fits.getdata(f"{prefix}.mfs.pbcor.fits", header=True)
        assert corrected.shape == (1, 1, 48, 48)
        assert np.nanmax(corrected) == pytest.approx((header["CRVAL3"] / 1e9) ** -0.7, rel=0.1)


def test_phasecenter_moves_the_image_and_not_the_sky(tmp_path):
    path, options = (
        observe(tmp_path / "a.ms", [0, 7]),
        {"nmajor": 0, "weighting": "natural", "field": 0},
    )
    here, there = (image(path, **GRID, **options, phasecenter=n).dirty for n in (None, 1))
    # The two grids are turned against each other by 4e-4 rad.
    np.testing.assert_allclose(there[..., 7:], here[..., :-7], atol=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "J2000 19h59m28.5 -40d44m01.5",
        "ICRS 19:59:28.5 -40.44.01.5",
        "19 59 28.5, -40 44 01.5",
        "j2000 299.86875deg -0.71093805rad",
        "GALACTIC 359.427636deg -29.658300deg",
    ],
)
def test_tcleans_spellings_of_a_direction(text):
    assert np.degrees(parse_direction(text, "J2000")) == pytest.approx(
        (299.86875, -40.73375), abs=1e-4
    )


def test_fields_that_are_no_mosaic_are_refused(mosaic, tmp_path):
    for path, options, message in [
        (observe(tmp_path / "far.ms", [0, 500]), {}, "too far for a mosaic"),
        (mosaic, {"phasecenter": "J2000 1h 10deg"}, "outside every primary beam"),
        (mosaic, {"phasecenter": "9"}, "has 3 fields"),
        (mosaic, {"phasecenter": "north"}, "phasecenter must be"),
        (mosaic, {"pb": tmp_path / "pb.fits"}, "pb cannot be a file"),
    ]:
        with pytest.raises(InputError, match=message):
            image(path, **GRID, **options)


@pytest.mark.parametrize(
    ("telescope", "diameter", "frequency", "arcminutes"),
    [
        ("MeerKAT", 13.5, 1.5e9, 57.5),
        ("MeerKAT", 13.5, 0.8e9, 108),
        ("EVLA", 25, 6e9, 7),
        ("ALMA", 12, 1e11, 61.7 / 60),
        ("ALMA", 7, 1e11, 105 / 60),
    ],
)
def test_published_widths(telescope, diameter, frequency, arcminutes):
    dish = choose_dish(telescope, diameter, np.array([frequency]), "")
    assert dish.gain(np.radians(arcminutes / 120), frequency) == pytest.approx(0.5, abs=0.03)
    assert dish.gain(dish.reach(frequency) * 0.999, frequency) < 0.02


@pytest.mark.mpi
def test_ranks_give_the_same_mosaic(mosaic):
    pytest.importorskip("mpi4py")
    options = {**GRID, "nchan": 4, "tuning": "none", "threads": 1, "mfs": True}
    alone, shared = (image(mosaic, **options, ranks=n) for n in (1, 3))
    for name in ("image", "pb", "mfs"):
        np.testing.assert_allclose(getattr(shared, name), getattr(alone, name), atol=1e-5)


@pytest.mark.quality
def test_casas_mosaic(shared_data, tmp_path):
    truth = json.loads((shared_data / "pointings/truth.json").read_text())["mosaic"]
    sets = unpack(shared_data / "pointings", ["mosaic"], tmp_path)
    result = image(sets, imsize=192, cell=0.9, weighting="natural")
    theirs = fits.getdata(shared_data / "pointings/mosaic.pb.fits.gz").squeeze()
    assert np.nanmax(np.abs(result.pb - theirs)) < 0.01
    sky, (y, x) = result.model / np.maximum(result.pb, 0.01), np.indices((192, 192))
    for source in (source for source in truth["sources"] if source["name"] != "faint"):
        near = np.hypot(y - source["y"], x - source["x"]) < (
            9 if source["shape"] == "point" else 22
        )
        ratios = sky[:, near].sum(axis=1) / source["flux_jy"]["I"]
        assert ratios == pytest.approx(1, abs=0.03)
        assert abs(np.polyfit(np.log(result.frequencies), np.log(ratios), 1)[0]) < 0.05
