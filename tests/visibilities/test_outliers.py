"""What the flagger missed loses its weight, and the sky keeps its own."""

import json
import logging

import numpy as np
import pytest

from tests.commands import succeed
from tests.visibilities.sets import edit
from tests.visibilities.tracks import NOISE, Track, contents, flux_near, imaged


def with_bursts(track, data, share=0.01):
    is_hit = track.random.random(data.shape[:2]) < share
    bursts = 100 * NOISE * np.exp(2j * np.pi * track.random.random(is_hit.shape))
    return data + (is_hit * bursts)[..., None], is_hit


def test_bursts_count_as_if_they_were_flagged_and_the_set_is_untouched(tmp_path):
    track = Track()
    data, is_hit = with_bursts(track, track.noisy(track.sky()))
    path = track.write(tmp_path / "a.ms", data)
    before = contents(path)
    mended, left = (imaged(path, weighting="natural", outlier_rejection=on) for on in (True, False))
    assert contents(path) == before
    assert mended.outliers["samples"] == pytest.approx(is_hit.sum(), abs=1)
    assert not left.outliers
    assert left.residual.std() > 5 * mended.residual.std()
    with edit(path) as main:
        main.putcol("FLAG", np.repeat(is_hit[..., None], 2, axis=2))
    flagged = imaged(path, weighting="natural", outlier_rejection=False)
    np.testing.assert_allclose(mended.psf, flagged.psf, atol=2e-4)
    np.testing.assert_allclose(mended.dirty, flagged.dirty, atol=2e-4)
    assert (mended.image - flagged.image).std() < 0.3 * flagged.residual.std()


def test_good_data_give_the_same_image(tmp_path):
    track = Track()
    path = track.write(tmp_path / "a.ms", track.noisy(track.sky()))
    on, off = (imaged(path, outlier_rejection=on) for on in (True, False))
    assert on.outliers["samples"] == 0
    np.testing.assert_array_equal(on.image, off.image)


def test_an_antenna_a_time_and_a_channel_that_are_lost_are_named(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    track = Track()
    data = track.noisy(track.sky() * ~track.of_antenna(5)[:, None])
    is_then = track.step == 7
    data[is_then] += 3 * np.exp(2j * np.pi * track.random.random((is_then.sum(), 1, 1)))
    data[:, 3] += 3 * np.exp(2j * np.pi * track.random.random((len(data), 1)))
    path = track.write(tmp_path / "a.ms", data)
    grid = "--imsize", 48, "--cell", "20arcsec", "--nchan", 2
    log = succeed("image", path, *grid, "--out", tmp_path / "m")
    summary = json.loads((tmp_path / "m.summary.json").read_text())
    lost = summary["outliers"]
    assert lost["antennas"] == ["a5"]
    assert lost["times"] == ["2017-04-27T09:00:20.000"]
    assert lost["channels"] == [1.03e9]
    assert lost["share"] == pytest.approx(1 - (14 / 16) * (29 / 30) * (15 / 16), abs=0.002)
    assert "most of the antenna a5" in log + caplog.text
    assert summary["flux"] == pytest.approx([1.4, 1.4], rel=0.005)
    assert summary["thermal_ratio"] < 1.2


def a_line(track):
    return track.source(20, 12, 30.0) * (np.arange(track.channels) == 4)


def a_flare(track):
    return track.source(20, 12, 30.0) * (track.step == 11)[:, None]


def a_halo_larger_than_the_image(track):
    return track.source(24, 24, 30.0, width=60)


@pytest.mark.parametrize("extra", [a_line, a_flare, a_halo_larger_than_the_image])
def test_sky_that_the_model_cannot_hold_keeps_its_weight(tmp_path, extra):
    track = Track()
    path = track.write(tmp_path / "a.ms", track.noisy(track.sky() + extra(track)))
    assert imaged(path, nmajor=3).outliers["share"] < 1e-4


def test_an_antenna_that_is_out_of_phase_is_not_dead(tmp_path):
    track = Track()
    values = 0.03 * track.sky()
    values[track.second == track.antennas - 1] *= 1j
    result = imaged(track.write(tmp_path / "a.ms", track.noisy(values)), nmajor=3)
    assert result.outliers["antennas"] == []


def test_a_dead_antenna_is_found_where_no_sample_shows_it(tmp_path):
    track = Track()
    values = 0.03 * track.sky() * ~track.of_antenna(15)[:, None]
    result = imaged(track.write(tmp_path / "a.ms", track.noisy(values)))
    assert result.outliers["antennas"] == ["a15"]
    assert flux_near(result, 30, 20) == pytest.approx([0.03, 0.03], rel=0.03)
