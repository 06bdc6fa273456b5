"""Sets as other telescopes and programs write them."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from casacore import images, tables

from muffin_task import InputError, image
from muffin_task.casa import muffin
from tests.visibilities.sets import (
    GRID,
    LIGHT,
    VLA,
    add_column,
    described,
    edit,
    get,
    put,
    write_set,
)

DIRTY = {**GRID, "weighting": "natural", "nmajor": 0, "threads": 1}
CHANNELS = np.array([1.0e9, 1.1e9, 1.2e9])


@pytest.fixture
def ms(tmp_path):
    return write_set(tmp_path / "a.ms")


def line_set(path, windows, widths, spectra, **how):
    """Of a source at the phase centre, with LSRK frequencies."""
    described(write_set(path, windows, **how))
    with edit(path / "SPECTRAL_WINDOW") as table:
        for number, (window, width) in enumerate(zip(windows, widths, strict=True)):
            table.putcell("CHAN_WIDTH", number, np.full(len(window), width))
            table.putcell("MEAS_FREQ_REF", number, 1)
    put(path, "DATA", np.array(spectra)[get(path, "DATA_DESC_ID")][..., None] * [1, 1] + 1e-6j)
    return path


@pytest.mark.parametrize(
    ("mark", "janskys"),
    [("sum", 2), ("mJy", 1e-3), ("K str", 2 * 1380.649 * (CHANNELS[:, None] / LIGHT) ** 2)],
)
def test_other_scales_are_converted_both_ways(ms, mark, janskys):
    plain = image(ms, **DIRTY).dirty
    put(ms, "DATA", get(ms, "DATA") / janskys)
    with edit(ms) as main:
        if mark == "sum":
            main.putkeyword("pyuvdata_polconv", mark)
        else:
            main.putcolkeyword("DATA", "QuantumUnits", [mark])
    result = image(ms, **DIRTY | {"nmajor": 2}, tuning="none", save_model=True)
    np.testing.assert_allclose(result.dirty, plain, atol=1e-4)
    crossed = get(ms, "ANTENNA1") != get(ms, "ANTENNA2")
    assert ((get(ms, "DATA") - get(ms, "MODEL_DATA")) * janskys)[crossed].real.std() < 0.012


def test_an_unknown_unit_is_named(ms, caplog):
    with edit(ms) as main:
        main.putcolkeyword("DATA", "QuantumUnits", "UNCALIB")
    image(ms, **DIRTY)
    assert "'UNCALIB', so what the images call Jy is not" in caplog.text


@pytest.mark.parametrize("lost", [np.s_[-100:], np.s_[:100, 1], np.s_[::3, :, 0]])
def test_zeros_count_as_flags(ms, caplog, lost):
    data, flags = get(ms, "DATA"), get(ms, "FLAG")
    data[lost], flags[lost] = 0, True
    add_column(ms, "CORRECTED_DATA", data)
    ours = image(ms, **DIRTY).dirty
    assert "exactly zero" in caplog.text
    put(ms, "FLAG", flags)
    np.testing.assert_array_equal(ours, image(ms, **DIRTY, data_column="DATA").dirty)


@pytest.mark.parametrize("column", ["FLAG", "DATA", "WEIGHT"])
def test_a_lone_hand_is_imaged(ms, caplog, column):
    both = image(ms, **DIRTY).dirty
    values = get(ms, column)
    values[..., 1] = column == "FLAG"
    put(ms, column, values)
    np.testing.assert_allclose(image(ms, **DIRTY).dirty, both, atol=2e-3)
    assert "one hand has no data in spw 0" in caplog.text
    with pytest.raises(InputError, match="Stokes Q"):
        image(ms, **DIRTY, stokes="Q")


@pytest.mark.parametrize("options", [{"start": "1419.992MHz", "width": "1kHz"}, {}])
def test_wide_channels_do_not_flatten_a_line(tmp_path, caplog, options):
    steps = np.arange(-8, 8)
    line = np.exp(-0.5 * (steps / 2) ** 2)
    windows = [1.42e9 + 1e3 * steps, 1.42e9 + 1e6 * steps]
    path = line_set(tmp_path / "a.ms", windows, [1e3, 1e6], [line, (steps == 0) * line.sum() / 1e3])
    result = image(path, **DIRTY, nchan=16 if options else 31, **options)
    is_fine = np.abs(result.frequencies - 1.42e9) < 1e4
    assert result.dirty[is_fine, 24, 24] == pytest.approx(line, abs=1e-3)
    assert "spw 1 of" in caplog.text


@pytest.mark.parametrize("apart", [3e3, 4e7])
def test_the_channels_of_two_days_share_their_bands(tmp_path, apart):
    sets = [write_set(tmp_path / f"{shift}.ms", [CHANNELS + shift]) for shift in (0, apart)]
    assert image(sets, **DIRTY).frequencies == pytest.approx(CHANNELS + apart / 2)


def test_each_field_has_its_own_doppler_shift(tmp_path):
    """So where the image is centred changes nothing. 0.5° is up to 1.2 kHz."""
    window = 1.42e9 + 200 * np.arange(32)
    line = np.exp(-0.5 * ((np.arange(32) - 16) / 2) ** 2)
    path = line_set(tmp_path / "a.ms", [window], [200], [line])
    put(path / "SPECTRAL_WINDOW", "MEAS_FREQ_REF", [5])
    put(path, "UVW", get(path, "UVW") / 10)
    centres = []
    for x, y, centre in [(24, 24, None), (24, 12, f"1rad {-0.5 + np.radians(12 / 30)}rad")]:
        result = image(path, **DIRTY | {"cell": "2arcmin"}, width=1, phasecenter=centre)
        centres.append(np.average(result.frequencies, weights=result.dirty[:, y, x]))
    assert centres[1] == pytest.approx(centres[0], abs=1)


def test_antennas_about_the_arrays_centre_take_the_site_from_its_name(tmp_path, caplog):
    path = described(write_set(tmp_path / "a.ms", [1.42e9 + 500 * np.arange(4)]))
    put(path / "SPECTRAL_WINDOW", "CHAN_WIDTH", np.full((1, 4), 500.0))
    whole = image(path, **DIRTY, width=1).frequencies
    put(path / "ANTENNA", "POSITION", get(path / "ANTENNA", "POSITION") - VLA)
    assert image(path, **DIRTY, width=1).frequencies == pytest.approx(whole, abs=2)
    put(path / "OBSERVATION", "TELESCOPE_NAME", ["other"])
    assert abs(image(path, **DIRTY, width=1).frequencies[0] - whole[0]) > 100
    assert "no place on the Earth" in caplog.text


# In kHz, as tclean of CASA 6.7 gives them.
@pytest.mark.parametrize(
    ("options", "kilohertz"),
    [
        ({"spw": "0"}, [62, 60, 58]),
        ({"spw": "0", "width": 2}, [61, 57, 53]),
        ({"spw": "0", "start": 6, "width": -2}, [51, 55, 59]),
        ({"spw": "0", "width": "4kHz"}, [33, 37, 41]),
        ({}, [0, 2, 4]),
        ({"start": 6, "width": 2}, [13, 17, 21]),
    ],
)
def test_the_tasks_channels_have_tcleans_order(tmp_path, options, kilohertz):
    windows = np.split(1.42e9 + 2e3 * np.arange(32)[::-1], 2)
    path = line_set(tmp_path / "a.ms", windows, [-2e3] * 2, np.ones((2, 16)))
    name = str(tmp_path / "t")
    muffin(vis=str(path), imagename=name, specmode="cube", nchan=3, niter=0, **GRID, **options)
    cube = images.image(f"{name}.residual")
    hertz = np.array([cube.toworld([n, 0, 0, 0])[0] for n in range(3)])
    assert (hertz - 1.42e9) / 1e3 == pytest.approx(kilohertz, abs=0.01)


def test_a_call_for_tclean_is_centred_on_its_first_field(tmp_path):
    path = described(write_set(tmp_path / "a.ms", centres=[(1.0, -0.5), (1.0, -0.499)]))
    muffin(vis=str(path), imagename=str(tmp_path / "t"), specmode="mfs", niter=0, **GRID)
    centre = images.image(str(tmp_path / "t.residual")).toworld([0, 0, 24, 24])
    assert centre[2:] == pytest.approx([-0.5, 1.0], abs=1e-9)


@pytest.mark.parametrize("grid", [{}, {"imsize": 96, "cell": "1.25deg"}])
def test_an_all_sky_image_finds_a_source_far_from_the_zenith(tmp_path, grid):
    path = write_set(tmp_path / "a.ms", [(5e7, 5.01e7)])
    uvw = get(path, "UVW") * [0.1, 0.1, 0.01]
    put(path, "UVW", uvw)
    place = np.array([0.3, -0.2, np.sqrt(1 - 0.13) - 1])
    sky = np.exp(2j * np.pi * np.outer(uvw @ place, [5e7, 5.01e7]) / LIGHT)
    noise = np.random.default_rng(0).normal(0, 0.05, (*sky.shape, 4)).view(complex)
    put(path, "DATA", sky[..., None] + noise)
    result = image(path, **grid, threads=1, out=tmp_path / "o", report=True, mfs=True)
    assert np.isnan(result.image[:, 0, 0]).all()
    assert np.nansum(result.model, axis=(1, 2)) == pytest.approx(1, abs=0.03)
    middle, cell = result.image.shape[1] // 2, np.radians(result.cell / 3600)
    brightest = result.components[0]
    found = (middle - brightest.x) * cell, (brightest.y - middle) * cell
    assert found == pytest.approx(place[:2], abs=0.1 * cell)


def test_other_formats_are_named_with_the_way_to_convert_them(tmp_path):
    groups = fits.GroupData(np.zeros((2, 1, 1, 1, 1, 3)), parnames=["UU"], pardata=[[0.0, 1.0]])
    fits.GroupsHDU(groups).writeto(tmp_path / "a.fits")
    fits.writeto(tmp_path / "image.fits", np.zeros((2, 2)))
    for member in ("a.ps.zarr/part_0/.zgroup", "uid/ASDM.xml", "a.mir/visdata"):
        (tmp_path / member).parent.mkdir(parents=True)
        (tmp_path / member).touch()
    for name, advice in {
        "a.fits": "UVFITS; convert it with CASA's importuvfits",
        "image.fits": "muffin deconvolve",
        "a.ps.zarr": "MSv4",
        "uid": "importasdm",
        "a.mir": "importmiriad",
    }.items():
        with pytest.raises(InputError, match=advice):
            image(tmp_path / name)


@pytest.mark.parametrize("mode", ["auto", "user", "usernoread", "autonoread", "permanent"])
@pytest.mark.parametrize("readonly", [True, False])
def test_a_table_that_the_caller_has_open_keeps_its_lock_mode(ms, mode, readonly):
    with tables.table(str(ms), readonly=readonly, lockoptions=mode, ack=False) as table:
        before = table.lockoptions()
        image(ms, **DIRTY | {"nmajor": 1}, tuning="none", niter=5, save_model=True)
        assert table.lockoptions() == before
        assert "MODEL_DATA" in table.colnames()
        assert mode == "permanent" or not table.haslock(write=True)
        if mode == "auto" and not readonly:
            table.putcol("FLAG", table.getcol("FLAG"))


def test_a_table_header_without_room_is_an_error_and_no_abort(ms):
    script = (
        "import resource, signal, sys; from muffin_task.cli import main\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); main()"
    )
    arguments = "image", ms, "--imsize", "48", "--cell", "20arcsec", "--nchan", "1", "--save-model"
    command = [sys.executable, "-c", script, *arguments, "--out", ms.with_name("o")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "cannot save the model" in done.stderr
