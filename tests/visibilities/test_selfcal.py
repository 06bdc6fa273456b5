"""Self-calibration finds the gains, and neither invents nor removes sky."""

import json
import logging
import shutil

import numpy as np
import pytest
from astropy.table import Table
from casacore import tables

from muffin_task import InputError
from muffin_task.casa import muffin as casa_task
from muffin_task.options.imaging import Imaging
from muffin_task.visibilities.selfcal import saving, sums
from tests.commands import fail, succeed
from tests.visibilities import test_pointings
from tests.visibilities.sets import edit, get
from tests.visibilities.tracks import (
    NOISE,
    START,
    STEP,
    Track,
    contents,
    flux_near,
    imaged,
    stopped_in_cycle,
)

GRID = "--imsize", 48, "--cell", "20arcsec", "--nchan", 2


def terms_of(result, number=0):
    return {(t["kind"], t["by_part"]): t["seconds"] for t in result.selfcal[number]["terms"]}


@pytest.fixture(scope="module")
def spoilt(tmp_path_factory):
    track = Track()
    gains = track.gains()
    data = track.noisy(track.sky() * track.through(gains))
    return track, gains, track.write(tmp_path_factory.mktemp("spoilt") / "a.ms", data)


@pytest.fixture
def own_copy(spoilt, tmp_path):
    return shutil.copytree(spoilt[2], tmp_path / "own.ms")


def test_the_gains_and_the_sky_are_found_and_the_set_is_untouched(spoilt, tmp_path):
    track, gains, path = spoilt
    before = contents(path)
    result = imaged(path, selfcal=True, out=tmp_path / "m", report=True)
    assert contents(path) == before
    assert (result.thermal_ratio < 1.1, result.warnings) == (True, [])
    bright, faint = result.components
    assert (bright.x, bright.y) == pytest.approx((30.3, 20.4), abs=0.02)
    assert [*bright.flux, *faint.flux] == pytest.approx([1, 1, 0.4, 0.4], rel=0.003)
    table = Table.read(tmp_path / "m.gains.ecsv")
    assert (table.meta["format"], table.meta["format_version"]) == ("muffin-gains", 1)
    assert list(table["name"][:2]) == ["a0", "a1"]
    assert list(np.unique(table["start"])) == list(START + STEP * np.arange(track.steps))
    assert table["amplitude"].mean() == pytest.approx(1, abs=1e-3)
    found = table["amplitude"].value * np.exp(1j * np.radians(table["phase"].value))
    misses = track.through(found.reshape(gains.shape)) / track.through(gains) - 1
    assert np.abs(misses).std() < 0.02
    assert 'alt="Self-calibration"' in (tmp_path / "m.report.html").read_text()
    summary = json.loads((tmp_path / "m.summary.json").read_text())
    assert summary["selfcal"][0]["terms"][0]["rms"] == pytest.approx(15, rel=0.1)


def test_the_warning_about_calibration_names_the_option(spoilt):
    assert any("--selfcal" in warning for warning in imaged(spoilt[2], nmajor=2).warnings)


@pytest.mark.parametrize("flux", [1.0, 0.002, 0.0])
def test_good_or_faint_data_are_left_alone(tmp_path, caplog, flux):
    caplog.set_level(logging.INFO)
    track = Track()
    errors = 1 if flux == 1 else track.through(track.gains(10, 0.03))
    path = track.write(tmp_path / "a.ms", track.noisy(flux * track.sky() * errors))
    on, off = imaged(path, selfcal=True, out=tmp_path / "m"), imaged(path)
    assert len(on.antenna_gains) == len(Table.read(tmp_path / "m.gains.ecsv")) == 0
    assert "left alone" in caplog.text
    assert (on.image - off.image).std() < 0.05 * off.residual.std()


def test_data_without_any_calibration_are_not_bent_into_sources(tmp_path):
    track = Track()
    phases = np.exp(2j * np.pi * track.random.random((track.antennas, track.antennas)))
    values = 0.05 * phases[track.first, track.second, None] * np.ones(track.channels)
    result = imaged(track.write(tmp_path / "a.ms", track.noisy(values)), selfcal=True, nmajor=2)
    assert len(result.antenna_gains) == 0


def test_the_interval_follows_the_data_unless_it_is_given(tmp_path):
    track = Track(steps=32)
    values = 0.05 * track.sky() * track.through(track.gains(20, 0, hold=8))
    path = track.write(tmp_path / "a.ms", track.noisy(values))
    (seconds,) = terms_of(imaged(path, selfcal=True)).values()
    assert 4 * STEP <= seconds <= 8 * STEP
    given = imaged(path, selfcal=True, selfcal_interval="2min")
    assert terms_of(given) == {("phase", False): 2 * STEP}


def test_a_long_observation_has_a_least_interval(spoilt, monkeypatch):
    monkeypatch.setattr(sums, "_MOST_CELLS", 120 * 3 * 20)
    result = imaged(spoilt[2], selfcal=True, nmajor=2)
    assert terms_of(result)["phase", False] == 2 * STEP


def test_parts_of_the_band_have_their_own_gains_if_the_data_call_for_it(tmp_path):
    track = Track(width=2e7)
    low, high = (track.through(track.gains(10, 0, hold=30)) for _ in range(2))
    errors = track.through(track.gains(10, 0)) * np.where(np.arange(16) < 6, low, high)
    result = imaged(track.write(tmp_path / "a.ms", track.noisy(track.sky() * errors)), selfcal=True)
    assert set(terms_of(result)) == {("phase", False), ("phase", True)}
    assert result.thermal_ratio < 1.1


def test_a_band_that_interference_has_ruined_does_not_steer_the_gains(tmp_path):
    track = Track(width=2e6)
    sky = 0.05 * track.sky()
    data = track.noisy(sky * track.through(track.gains(5, 0)))
    data[:, :4] += track.noisy(0 * sky, 50 * NOISE)[:, :4]
    result = imaged(track.write(tmp_path / "a.ms", data), nchan=4, selfcal=True)
    assert result.selfcal[0]["terms"][0]["rms"] == pytest.approx(5, rel=0.3)
    assert result.model[1:].sum(axis=(1, 2)) == pytest.approx(0.07, rel=0.02)


def test_a_part_of_the_band_that_only_its_gains_have_ruined_is_mended(tmp_path):
    track = Track(width=2e7)
    errors = np.where(np.arange(16) < 6, track.through(track.gains(20, 0)), 1)
    path = track.write(tmp_path / "a.ms", track.noisy(track.sky() * errors))
    result = imaged(path, nchan=8, selfcal=True)
    assert (result.thermal_ratio < 1.1, result.warnings) == (True, [])


@pytest.mark.parametrize("antennas", [16, 6])
def test_faint_emission_that_the_errors_hid_keeps_its_flux(tmp_path, antennas):
    track = Track(antennas, steps=1200 // antennas)
    sigma = NOISE / np.sqrt(2 * track.waves[..., 0].size)
    line = track.source(36, 36, 100 * sigma) * (np.arange(16) // 4 == 1)
    faint = track.source(10, 10, 40 * sigma) + track.source(12, 36, 120 * sigma, width=6) + line
    noise = track.noisy(0 * line)
    sky = track.source(30.3, 20.4, 1.0) + faint
    good = imaged(track.write(tmp_path / "a.ms", sky[..., None] + noise), nchan=4)
    path = track.write(tmp_path / "b.ms", (sky * track.through(track.gains()))[..., None] + noise)
    assert not flux_near(imaged(path, nchan=4, nmajor=1), 10, 10).any()
    result = imaged(path, nchan=4, selfcal=True)
    for part in (np.s_[:, 10, 10], np.s_[:, 30:43, 6:19], np.s_[1, 36, 36]):
        assert result.image[part].sum() == pytest.approx(good.image[part].sum(), rel=0.06)


def test_extended_emission_does_not_go_into_the_amplitudes(tmp_path):
    track = Track(antennas=10, steps=96)
    sky = track.source(25.2, 22.7, 0.04) + track.source(20, 27, 0.06, 7)
    sky += track.source(29, 19, 0.04, 5)
    path = track.write(tmp_path / "a.ms", track.noisy(sky * track.through(track.gains(45, 0.1))))
    result = imaged(path, selfcal=True)
    good = imaged(track.write(tmp_path / "good.ms", track.noisy(sky)))
    assert result.model.sum(axis=(1, 2)) == pytest.approx(good.model.sum(axis=(1, 2)), rel=0.02)
    cut_short = imaged(path, selfcal=True, nmajor=2)
    assert any("had not settled" in warning for warning in cut_short.warnings)


def test_outliers_a_dead_antenna_and_a_source_outside_do_not_disturb_it(tmp_path):
    track = Track()
    gains = track.gains()
    gains[:, 5] = 0
    gains[10:13, 9] *= -1
    data = track.noisy((track.sky() + track.source(95.3, -30.6, 0.5)) * track.through(gains))
    data[::97, 5:9] += 20
    result = imaged(track.write(tmp_path / "a.ms", data), selfcal=True)
    assert (result.thermal_ratio < 1.15, result.warnings) == (True, [])
    assert result.outliers["antennas"] == ["a5"]
    assert result.outliers["share"] == pytest.approx(2 / 16 + 1 / 97 / 4, abs=0.001)
    assert 5 not in result.antenna_gains.antenna
    assert result.components.flux.mean(axis=1) == pytest.approx([1, 0.4, 0.5], rel=0.005)


def test_two_sets_have_their_own_gains_and_q_has_those_of_i(tmp_path):
    paths = []
    for seed, degrees in enumerate((15, 0)):
        track = Track(antennas=12 + seed, seed=seed)
        values = track.sky() * track.through(track.gains(degrees, 0))
        hands = values[..., None] * [1.1, 0.9]
        paths.append(track.write(tmp_path / f"{seed}.ms", track.noisy(hands)))
    result = imaged(paths, selfcal=True, stokes="Q")
    assert (terms_of(result, 0), terms_of(result, 1)) == ({("phase", False): STEP}, {})
    assert result.thermal_ratio < 1.15
    assert result.components.flux.mean(axis=1) == pytest.approx([0.1, 0.04], rel=0.01)


def test_a_mosaic(tmp_path):
    path = test_pointings.observe(tmp_path / "a.ms", [0, -12, 12])
    first, second, fields = (get(path, name) for name in ("ANTENNA1", "ANTENNA2", "FIELD_ID"))
    gains = np.exp(0.2j * np.random.default_rng(0).normal(size=(3, first.max() + 1)))
    errors = gains[fields, first] * gains[fields, second].conj()
    with edit(path) as main:
        main.putcol("TIME", START + STEP * fields)
        main.putcol("DATA", main.getcol("DATA") * errors[:, None, None])
    result = imaged(path, nchan=4, selfcal=True, tuning="none")
    assert result.thermal_ratio < 1.3
    assert result.components.flux[0] == pytest.approx((result.frequencies / 1e9) ** -0.7, rel=0.01)


@pytest.mark.parametrize("cycle", [2, 3])
def test_a_resumed_run_finds_its_gains_again(spoilt, tmp_path, cycle):
    options = {"selfcal": True, "checkpoint": tmp_path / "kept"}
    whole = imaged(spoilt[2], **options)
    with stopped_in_cycle(cycle):
        imaged(spoilt[2], **options)
    with pytest.raises(InputError, match="selfcal was True"):
        imaged(spoilt[2], checkpoint=tmp_path / "kept", resume=True)
    resumed = imaged(spoilt[2], **options, resume=True)
    np.testing.assert_allclose(resumed.antenna_gains.phase, whole.antenna_gains.phase, atol=0.05)
    assert (resumed.image - whole.image).std() < whole.residual.std()


@pytest.mark.mpi
def test_ranks_mend_the_data_as_one_process_does(tmp_path):
    track = Track()
    data = track.noisy(
        (track.sky() + track.source(95.3, -30.6, 0.5)) * track.through(track.gains())
    )
    data[::97, 5:9] += 20
    path = track.write(tmp_path / "a.ms", data)
    one, two = (imaged(path, selfcal=True, ranks=n, save_corrected=f"ON{n}") for n in (1, 2))
    assert one.outliers == two.outliers
    assert (one.image - two.image).std() < 0.3 * one.residual.std()
    np.testing.assert_allclose(get(path, "ON1"), get(path, "ON2"), rtol=1e-3, atol=1e-3)


def test_the_corrected_column_gives_the_same_image_and_the_data_stay(own_copy, tmp_path):
    data = get(own_copy, "DATA")
    options = {"selfcal": True, "save_corrected": "CORRECTED_DATA", "save_model": True}
    result = imaged(own_copy, **options, spw="0:2~15")
    np.testing.assert_array_equal(get(own_copy, "DATA"), data)
    corrected = get(own_copy, "CORRECTED_DATA")
    np.testing.assert_array_equal(corrected[:, :2], data[:, :2])
    assert (corrected - get(own_copy, "MODEL_DATA"))[:, 2:].real.std() < 1.02 * NOISE
    np.testing.assert_allclose(imaged(own_copy, spw="0:2~15").dirty, result.dirty, atol=2e-5)


def test_a_column_is_replaced_only_if_that_is_allowed(own_copy, tmp_path):
    command = "image", own_copy, *GRID, "--selfcal", "--out", tmp_path / "m", "--save-corrected"
    imaged(own_copy, selfcal=True, nmajor=2, save_corrected="MINE")
    before = contents(own_copy)
    assert "has already" in fail(*command, "MINE")
    for name, cause in (("DATA", "another name"), ("UVW", "no visibilities"), ("a b;", "letters")):
        assert cause in fail(*command, name, "--overwrite")
    assert contents(own_copy) == before
    old = get(own_copy, "MINE")
    succeed(*command, "MINE", "--overwrite", "--spw", "0:0~7")
    new = get(own_copy, "MINE")
    assert not np.array_equal(new[:, :8], old[:, :8])
    np.testing.assert_array_equal(new[:, 8:], old[:, 8:])


def test_a_save_that_is_stopped_leaves_no_column(own_copy, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(saving, "_corrected", stop)
    with tables.table(str(own_copy), ack=False) as main:
        before = main.colnames()
    with pytest.raises(KeyboardInterrupt):
        imaged(own_copy, selfcal=True, nmajor=2, save_corrected="MINE")
    with tables.table(str(own_copy), ack=False) as main:
        assert main.colnames() == before


def test_gains_that_settle_in_the_last_cycle_draw_no_warning(spoilt):
    result = imaged(spoilt[2], selfcal=True, nmajor=3)
    assert (result.stop_reason, result.warnings) == ("nmajor", [])
    assert result.thermal_ratio < 1.1


def test_ms_mfs_can_use_it_too(spoilt):
    on, off = (imaged(spoilt[2], deconvolver="msmfs", selfcal=on, nmajor=5) for on in (True, False))
    assert on.residual.std() < 0.2 * off.residual.std()


def test_the_casa_task(own_copy, tmp_path):
    options = {"vis": str(own_copy), "imsize": 48, "cell": "20arcsec", "nchan": 2, "selfcal": True}
    summary = casa_task(imagename=str(tmp_path / "c"), **options, selfcal_interval="int")
    assert summary["thermal_ratio"] < 1.1
    assert len(Table.read(tmp_path / "c.gains.ecsv")) == 16 * 30
    with pytest.raises(InputError, match="selfcal needs the builtin"):
        casa_task(imagename=str(tmp_path / "d"), **options, gridder="awproject")
    with pytest.raises(InputError, match="selfcal has no effect"):
        casa_task(imagename=str(tmp_path / "c"), selfcal=True)


@pytest.mark.parametrize(
    ("text", "seconds"), [("30s", 30), (" 1.5 min", 90), ("1H", 3600), (45, 45), ("INT", 0)]
)
def test_intervals_as_people_write_them(text, seconds):
    assert Imaging(selfcal=True, selfcal_interval=text).selfcal_interval == seconds


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"selfcal_interval": 30}, "without selfcal"),
        ({"save_corrected": "A"}, "without selfcal"),
        ({"selfcal": True, "nmajor": 1}, "at least 2"),
        ({"selfcal": True, "selfcal_interval": "-3s"}, "a time such as"),
        ({"selfcal": True, "selfcal_interval": "3Hz"}, "a time such as"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Imaging(**options)
