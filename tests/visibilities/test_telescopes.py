"""Where the dishes pointed, and which beam each baseline has."""

import shutil

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers
from scipy import special

from muffin_task import image
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.selection import Selection
from muffin_task.visibilities.directions.dishes import choose_dish
from tests.commands import fail, succeed
from tests.visibilities.sets import (
    CELL,
    GRID,
    LIGHT,
    VLA,
    add_rows,
    described,
    edit,
    get,
    put,
    write_set,
)
from tests.visibilities.test_pointings import CENTRE, frame_at

CHANNELS = np.array([1.0e9, 1.01e9])
DISH = 70.0  # its beam is 45 pixels wide
QUICKLY = {**GRID, "nchan": 1, "tuning": "none", "threads": 1}


def beside(east, north):
    """The direction so many pixels from the centre."""
    step = CELL * np.array([east, north])
    x, y, z = [*step, np.sqrt(1 - step @ step)] @ frame_at(*CENTRE)
    return np.array([np.arctan2(y, x), np.arcsin(z)])


SOURCE = beside(-6, 4)


def voltage(aim, diameter):
    """``(row, channel)``, of the source."""
    apart = np.linalg.norm([frame_at(*one)[2] for one in aim] - frame_at(*SOURCE)[2], axis=1)
    phase = np.pi * np.outer(diameter * apart, CHANNELS / LIGHT)
    return 2 * special.j1(phase) / phase


def observe(path, aims=(CENTRE,), diameters=DISH, telescope="other", phases=(CENTRE,)):
    """1 Jy. The aims and the phase centres take turns over six times, a minute apart."""
    described(write_set(path, [CHANNELS]), telescope, diameters)
    uvw = get(path, "UVW")
    steps = np.arange(len(uvw)) * 6 // len(uvw)
    aim, phase = (np.array(each)[steps * len(each) // 6] for each in (aims, phases))
    offsets = [frame_at(*one) @ frame_at(*SOURCE)[2] - [0, 0, 1] for one in phase]
    sky = np.exp(2j * np.pi * np.outer(np.sum(uvw * offsets, axis=1), CHANNELS / LIGHT))
    for end in ("ANTENNA1", "ANTENNA2"):
        sky *= voltage(aim, get(path / "ANTENNA", "DISH_DIAMETER")[get(path, end)])
    noise = np.random.default_rng(0).normal(0, 0.01, (*sky.shape, 4)).view(complex)
    put(path, "DATA", sky[..., None] + noise)
    put(path, "TIME", 5e9 + 60.0 * steps)
    put(path, "INTERVAL", np.full(len(steps), 60.0))
    with edit(path / "POINTING") as table:
        table.removerows(0)
    return path


def point(path, aims, frame="J2000"):
    times = 5e9 + 60.0 * np.arange(6)
    aims = np.array(aims)[np.arange(6) * len(aims) // 6]
    if frame == "AZELGEO":
        moments = Time(times / 86400, format="mjd")
        horizon = AltAz(obstime=moments, location=EarthLocation(*VLA * units.m))
        with (
            iers.conf.set_temp("auto_download", False),
            iers.earth_orientation_table.set(iers.IERS_B.open(iers.IERS_B_FILE)),
        ):
            seen = SkyCoord(*aims.T, unit="rad").transform_to(horizon)
        aims = np.column_stack([seen.az.rad, seen.alt.rad])
    rows = zip(times, aims[:, None], strict=True)
    add_rows(path / "POINTING", [{"TIME": t, "INTERVAL": 60.0, "DIRECTION": d} for t, d in rows])
    with edit(path / "POINTING") as table:
        table.putcolkeyword("DIRECTION", "MEASINFO", {"type": "direction", "Ref": frame})


def assert_found(table, tolerance=0.01):
    assert np.mean(table["flux"][0]) == pytest.approx(1, abs=tolerance)
    assert np.radians([table["ra"][0], table["dec"][0]]) == pytest.approx(SOURCE, abs=0.05 * CELL)


def test_pointings_that_share_a_phase_centre_are_a_mosaic(tmp_path):
    sets = []
    for east in (-15, 12):
        sets.append(observe(tmp_path / f"{east}.ms", [beside(east, 0)]))
        put(sets[-1] / "FIELD", "DELAY_DIR", beside(east, 0)[None, None])
    assert_found(image(sets, **QUICKLY, out=tmp_path / "a").components)
    cubes = tmp_path / "a.dirty.fits", tmp_path / "a.psf.fits"
    assert "several pointings" in fail(
        "deconvolve", *cubes, "--pb", "auto", "--out", tmp_path / "b"
    )


@pytest.mark.parametrize("frame", ["J2000", "AZELGEO"])
@pytest.mark.parametrize("easts", [[12], [-15, 12]])
def test_aims_that_only_the_pointing_table_holds(tmp_path, caplog, easts, frame):
    aims = [beside(east, 0) for east in easts]
    point(path := observe(tmp_path / "a.ms", aims), aims, frame)
    # UT1 is 0.45 s from UTC on that day, which moves the aim by 0.3 pixel.
    assert_found(image(path, **QUICKLY, pb="auto").components, 0.01 if frame == "J2000" else 0.02)
    assert "aimed where POINTING says" in caplog.text


@pytest.mark.parametrize("frame", ["J2000", "AZELGEO"])
def test_a_slew_and_the_errors_of_pointing_move_no_beam(tmp_path, caplog, frame):
    point(path := observe(tmp_path / "a.ms"), [beside(30, 0), *[beside(1, 0)] * 5], frame)
    assert {setup.field.aim for setup in MeasurementSet(path, Selection()).setups.values()} == {
        CENTRE
    }
    assert image(path, **QUICKLY, nmajor=0).pb is None
    assert "POINTING" not in caplog.text


def test_our_dirty_cube_keeps_the_aim_and_the_dish(tmp_path):
    path = observe(tmp_path / "a.ms", [beside(12, 0)])
    put(path / "FIELD", "DELAY_DIR", beside(12, 0)[None, None])
    image(path, **QUICKLY, nmajor=0, out=tmp_path / "a")
    cubes = tmp_path / "a.dirty.fits", tmp_path / "a.psf.fits"
    succeed("deconvolve", *cubes, "--pb", "auto", "--tuning", "none", "--out", tmp_path / "b")
    assert_found(Table.read(tmp_path / "b.components.ecsv"))

    for cube in cubes:
        fits.delval(cube, "DISH")
        fits.setval(cube, "TELESCOP", value="ALMA")
    log = succeed("deconvolve", *cubes, "--pb", "auto", "--niter", 3, "--out", tmp_path / "c")
    assert "that of ALMA 12 m" in log and "DISH = 'ALMA 7 m'" in log


def test_each_baseline_has_the_beams_of_its_two_dishes(tmp_path):
    path = observe(tmp_path / "a.ms", diameters=[120.0, 50.0])
    result = image(path, **QUICKLY, save_model=True)
    assert_found(result.components)
    crossed = get(path, "ANTENNA1") != get(path, "ANTENNA2")
    assert (get(path, "DATA") - get(path, "MODEL_DATA"))[crossed].real.std() < 0.012


def test_each_observation_has_its_own_telescope(tmp_path):
    path = observe(tmp_path / "a.ms", telescope="EVLA", diameters=13.5)
    with edit(path / "OBSERVATION") as table:
        table.addrows(1)
        table.putcell("TELESCOPE_NAME", 1, "MeerKAT")
    put(path, "OBSERVATION_ID", (get(path, "TIME") > 5e9 + 150).astype(int))
    gains = [
        image(path, **QUICKLY, nmajor=0, pb="auto", timerange=times).pb[0, 24, 0]
        for times in ("<08:55:50", ">08:55:50", None)
    ]
    dishes = (choose_dish(name, 0, CHANNELS, "") for name in ("EVLA", "MeerKAT"))
    assert gains[:2] == pytest.approx([d.gain(24 * CELL, CHANNELS.mean()) for d in dishes], 1e-4)
    assert gains[0] < gains[2] < gains[1]


@pytest.mark.parametrize("state", ["raw", "offsets zeroed", "old field kept", "pointing kept"])
def test_an_askap_beam_is_moved_once(tmp_path, state):
    west, north = np.radians([0.7, -1.2])
    path = observe(tmp_path / "a.ms", telescope="ASKAP", diameters=12.0)
    # The middle from which those offsets lead to the beam.
    declination = np.arcsin(np.sin(CENTRE[1]) / np.cos(west))
    middle = CENTRE[0] + np.arctan(np.tan(west) / np.cos(declination)), declination - north
    put(path / "FEED", "BEAM_OFFSET", np.tile([west, north], (1, 2, 1)) * ("zeroed" not in state))
    if state == "old field kept":
        shutil.copytree(path / "FIELD", path / "FIELD_OLD")
    if state in ("raw", "old field kept"):
        put(path / ("FIELD" if state == "raw" else "FIELD_OLD"), "PHASE_DIR", np.array([[middle]]))
    if state in ("raw", "pointing kept"):
        point(path, [middle])
    assert_found(image(path, **QUICKLY, pb="auto").components)


def test_a_polynomial_phase_centre_is_followed(tmp_path):
    rate = np.array([0, 2 * CELL / 60])
    path = observe(tmp_path / "a.ms", diameters=1.0, phases=CENTRE + 60 * np.outer(range(6), rate))
    with edit(path / "FIELD") as table:
        table.putcell("NUM_POLY", 0, 1)
        table.putcell("TIME", 0, 5e9 - 600)
        table.putcell("PHASE_DIR", 0, np.array([CENTRE - 600 * rate, rate]))
    assert_found(image(path, **QUICKLY, save_model=True).components)
    crossed = get(path, "ANTENNA1") != get(path, "ANTENNA2")
    assert (get(path, "DATA") - get(path, "MODEL_DATA"))[crossed].real.std() < 0.012


def test_stations_with_phase_centres_a_little_apart_need_no_beam(tmp_path):
    sets = []
    for east in (0, 0.1):
        path = tmp_path / f"{east}.ms"
        sets.append(observe(path, diameters=3.0, telescope="LOFAR", phases=[beside(east, 0)]))
        put(path / "FIELD", "PHASE_DIR", beside(east, 0)[None, None])
    assert_found(image(sets, **QUICKLY).components)


@pytest.mark.parametrize(
    ("telescope", "extent", "width", "frequency", "arcminutes", "gain"),
    [
        ("EVLA", (1e9, 1e9), 0, 1e9, 32.4, 0.135),  # as tclean has it
        ("MeerKAT", (544e6, 1088e6), 0, 901e6, 72, 0.184),  # katbeam's UHF
        ("MeerKAT", (880e6, 920e6), 544e6 / 4096, 901e6, 72, 0.184),
        ("MeerKAT", (880e6, 920e6), 856e6 / 4096, 901e6, 72, 0.209),  # and its L
        ("MeerKAT", (1.75e9, 2.6e9), 0, 2e9, 48.6 / 2, 0.5),  # SARAO's holography
        ("MeerKAT", (2.6e9, 3.5e9), 0, 3e9, 32.2 / 2, 0.5),
    ],
)
def test_a_receiver_has_its_own_beam(telescope, extent, width, frequency, arcminutes, gain):
    dish = choose_dish(telescope, 0, np.array(extent), "", width)
    assert dish.gain(np.radians(arcminutes / 60), frequency) == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize(
    ("extent", "frequency", "arcminutes"),
    [((3e8, 5e8), 4e8, 75), ((5.5e8, 9.5e8), 7e8, 38), ((1.05e9, 1.45e9), 1.35e9, 23)],
)
def test_the_gmrts_beams_fall_to_half_and_end(extent, frequency, arcminutes):
    dish = choose_dish("GMRT", 45, np.array(extent), "")
    assert dish.name.startswith("uGMRT")
    assert dish.gain(np.radians(arcminutes / 120), frequency) == pytest.approx(0.5, abs=0.06)
    assert dish.gain(dish.reach(frequency) * 0.999, frequency) < 0.07
