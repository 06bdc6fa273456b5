"""Frames of rest, and channels in frequency or velocity."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from muffin_task import InputError, image
from tests.line_sets import CHANNELS, write_sky
from tests.visibilities.sets import GRID, LIGHT, add_rows, edit, get, write_set

REST, STEP, SPEED = 1.4204e9, 5e3, 20e3  # Hz, Hz, and the line's m/s in LSRK
SITE = EarthLocation.from_geodetic(21.44, -30.71)
DIRTY = {**GRID, "weighting": "natural", "nmajor": 0}


def approach(days):
    """Of the telescope towards the source, in m/s and relative to LSRK, as Astropy has it."""
    source = SkyCoord(1.0, -0.5, unit="rad")
    sun = SkyCoord("18h", "30d", frame="fk4", equinox="B1900").icrs  # moves at 20 km/s
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        earth = source.radial_velocity_correction("barycentric", Time(days, format="mjd"), SITE)
    # That includes 4.65 m/s of gravitational shift and time dilation, which CASA leaves out.
    return earth.to_value("m/s") - 4.65 + 20e3 * np.cos(source.separation(sun).rad)


def observe(path, day):
    """A line of σ = 2 channels at the phase centre, for 10 hours."""
    middle = REST * (1 - SPEED / LIGHT) * (1 + approach(day) / LIGHT)
    channels = middle + STEP * (np.arange(24) - 11.3)
    write_set(path, [channels])
    add_rows(path / "ANTENNA", [{"POSITION": units.Quantity(SITE.geocentric).value}])
    days = day + np.linspace(0, 0.4, 6)
    moment = np.arange(len(get(path, "TIME"))) % 6
    lines = REST * (1 - SPEED / LIGHT) * (1 + approach(days) / LIGHT)
    with edit(path) as main, edit(path / "SPECTRAL_WINDOW") as windows:
        spectra = np.exp(-0.5 * ((channels - lines[moment, None]) / (2 * STEP)) ** 2)
        main.putcol("DATA", np.dstack([spectra, spectra]) + 0j)
        main.putcol("TIME", 86400 * days[moment])
        windows.putcell("CHAN_WIDTH", 0, np.full(24, STEP))
    return path


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    """Three months apart, which moves the line by 20 channels."""
    folder = tmp_path_factory.mktemp("line")
    return [observe(folder / f"{day}.ms", day) for day in (57000.0, 57090.0)]


def test_samples_that_channels_share_are_not_taken_for_outliers(tmp_path):
    """A small share of a sample has a small weight, but no more noise."""
    ms = write_sky(tmp_path / "a.ms", [(20, 30, 0, np.ones(len(CHANNELS)))])
    start = f"{CHANNELS[1] + 0.05 * (CHANNELS[1] - CHANNELS[0])}Hz"
    result = image(ms, **GRID, restfreq="1420.4MHz", start=start, nchan=12, tuning="none")
    assert result.outliers["samples"] < 3
    assert result.thermal_ratio == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    "options", [{}, {"start": "12km/s", "width": "2km/s", "nchan": 9}, {"start": 3, "width": 2}]
)
def test_a_line_keeps_its_velocity_width_and_flux_across_sets(sets, options):
    result = image(sets, restfreq="1420.4MHz", **DIRTY, **options)
    speeds, spectrum = (
        LIGHT * (1 - result.frequencies / REST),
        np.nan_to_num(result.dirty[:, 24, 24]),
    )
    channel = LIGHT * STEP / REST
    assert np.average(speeds, weights=spectrum) == pytest.approx(SPEED, abs=0.02 * channel)
    spread = np.average((speeds - SPEED) ** 2, weights=spectrum) ** 0.5
    assert spread == pytest.approx(2 * channel, rel=0.08)
    area = spectrum.sum() * abs(speeds[1] - speeds[0])
    assert area == pytest.approx(np.sqrt(2 * np.pi) * 2 * channel, rel=0.02)


def test_spectral_cube_shows_the_velocities_that_were_asked_for(sets, tmp_path):
    spectral_cube = pytest.importorskip("spectral_cube")
    image(sets, restfreq=REST, start="18km/s", width="1km/s", nchan=3, out=tmp_path / "o", **DIRTY)
    cube = spectral_cube.StokesSpectralCube.read(tmp_path / "o.model.fits").I
    assert cube.header["SPECSYS"] == "LSRK"
    speeds = cube.with_spectral_unit(units.km / units.s, "radio").spectral_axis.value
    assert speeds == pytest.approx([18, 19, 20], abs=1e-6)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.mpi)])
def test_the_saved_model_follows_the_line_through_time(sets, ranks):
    frequencies = image(sets, restfreq=REST, **DIRTY).frequencies
    model = np.zeros((len(frequencies), 48, 48))
    model[:, 24, 24] = np.exp(-0.5 * ((frequencies - REST * (1 - SPEED / LIGHT)) / (2 * STEP)) ** 2)
    image(sets, restfreq=REST, start_model=model, save_model=True, ranks=ranks, **DIRTY)
    for path in sets:
        # Linear interpolation between channels is good to 3% of this line's peak.
        assert np.abs(get(path, "DATA") - get(path, "MODEL_DATA"))[:, 2:-2].max() < 0.035


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "5km/s"}, "a velocity needs restfreq"),
        ({"start": "2GHz", "nchan": 3}, "but the data 1420"),
        ({"start": 30}, "the data have 24"),
        ({"width": "0Hz"}, "width must be"),
        ({"width": "1e-6Hz"}, "bands"),
        ({"restfreq": "21cm"}, "restfreq must be a frequency"),
    ],
)
def test_mistakes_are_named(sets, options, message):
    with pytest.raises(InputError, match=message):
        image(sets, **DIRTY, **options)
