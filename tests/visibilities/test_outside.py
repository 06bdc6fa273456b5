"""Bright sources beyond the image are subtracted, listed and saved."""

import logging

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from muffin_task import InputError
from muffin_task.casa.outlier_file import read_places
from tests.commands import fail, succeed
from tests.visibilities import test_pointings
from tests.visibilities.sets import get
from tests.visibilities.tracks import NOISE, Track, imaged, stopped_in_cycle

GRID = "--imsize", 48, "--cell", "20arcsec", "--nchan", 2
PLACE = 95.3, -30.6  # x and y


def with_stray(path, width=0.0, place=PLACE):
    track = Track()
    spectrum = 2 * (track.frequencies / 1e9) ** -1
    return track.write(path, track.noisy(track.sky() + spectrum * track.source(*place, 1, width)))


def outside_rows(result):
    return result.components[result.components["outside"]]


@pytest.mark.parametrize("width", [0, 2])
def test_a_source_is_fitted_and_the_image_reaches_the_noise(tmp_path, width):
    path = with_stray(tmp_path / "a.ms", width)
    result = imaged(path)
    (row,) = outside_rows(result)
    assert (row["x"], row["y"]) == pytest.approx(PLACE, abs=0.01)
    assert row["major"] == pytest.approx(20 * width, abs=0.5)
    assert row["flux"] == pytest.approx(2e9 / result.frequencies, rel=0.003)
    assert (result.thermal_ratio < 1.15, result.warnings) == (True, [])
    left = imaged(path, outside_sources=False, nmajor=2)
    assert not len(outside_rows(left))
    assert left.residual.std() > 5 * result.residual.std()


def test_it_is_in_the_log_the_lists_and_the_model_column(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    path = with_stray(tmp_path / "a.ms")
    log = succeed("image", path, *GRID, "--save-model", "--source-list", "--out", tmp_path / "m")
    assert "outside the image" in log + caplog.text
    table = Table.read(tmp_path / "m.components.ecsv")
    assert list(table["outside"]) == [False, False, True]
    assert (get(path, "DATA") - get(path, "MODEL_DATA")).real.std() < 1.02 * NOISE
    (listed,) = tmp_path.glob("m.*sources*")
    fluxes = [float(line.split(",")[4]) for line in listed.read_text().splitlines()[1:]]
    assert max(fluxes) == pytest.approx(2 / 1.075, rel=0.01)


def test_a_place_that_is_given_is_searched_however_far_it_is(tmp_path):
    place = 400.2, 300.7
    path = with_stray(tmp_path / "a.ms", place=place)
    assert not len(outside_rows(imaged(path, nmajor=2, out=tmp_path / "m")))
    sky = WCS(fits.getheader(tmp_path / "m.image.fits"), fix=False).celestial
    ra, dec = sky.wcs_pix2world(402, 299, 0)
    result = imaged(path, outside_sources=False, outside_at=f"J2000 {ra}deg {dec}deg")
    (row,) = outside_rows(result)
    assert (row["x"], row["y"]) == pytest.approx(place, abs=0.02)
    assert "nowhere" in fail("image", path, *GRID, "--outside-at", "nowhere", "--dry-run")


def test_its_polarised_flux_is_subtracted_too(tmp_path):
    track = Track()
    stray = track.source(*PLACE, 2.0)
    hands = np.stack([track.sky() + 1.2 * stray, track.sky() + 0.8 * stray], axis=-1)
    result = imaged(track.write(tmp_path / "a.ms", track.noisy(hands)), stokes="IQ")
    polarised = result.other_planes["Q"]
    assert outside_rows(polarised)["flux"][0] == pytest.approx([0.4, 0.4], rel=0.01)
    assert polarised.residual.std() < 1.2 * result.residual.std()


def test_each_pointing_of_a_mosaic_sees_it_with_its_own_gain(tmp_path, monkeypatch):
    sources = [*test_pointings.SOURCES, (-14.4, 22.2, 3.0, 0.0)]
    monkeypatch.setattr(test_pointings, "SOURCES", sources)
    path = test_pointings.observe(tmp_path / "a.ms", [0, 12])
    mended, left = (imaged(path, nchan=4, outside_sources=on, nmajor=4) for on in (True, False))
    row = outside_rows(mended)[0]
    assert (row["x"], row["y"]) == pytest.approx((-14.4 + 6, 22.2), abs=0.1)
    assert np.nanstd(mended.residual) < 0.2 * np.nanstd(left.residual)


def test_a_resumed_run_finds_its_sources_and_outliers_again(tmp_path):
    track = Track()
    data = track.noisy(track.sky() + track.source(*PLACE, 2.0))
    data[::97, 5] += 20
    path = track.write(tmp_path / "a.ms", data)
    whole = imaged(path)
    with stopped_in_cycle(2):
        imaged(path, checkpoint=tmp_path / "kept")
    resumed = imaged(path, checkpoint=tmp_path / "kept", resume=True)
    assert resumed.outliers["samples"] == whole.outliers["samples"] == len(data[::97])
    assert len(outside_rows(resumed)) == 1
    assert (resumed.image - whole.image).std() < 0.3 * whole.residual.std()


def test_an_outlier_file_as_people_write_it(tmp_path):
    path = tmp_path / "outliers.txt"
    path.write_bytes(
        b"\xef\xbb\xbf# two fields\r\nimagename=one\r\nimsize=[80,80]\r\n"
        b"phasecenter = 'J2000 19:58:40.895 +40.55.58.543'  # bright\r\n\r\n"
        b"imagename=two\r\nphasecenter=J2000 1rad -0.5rad\r\n"
    )
    assert read_places(str(path)) == ["J2000 19:58:40.895 +40.55.58.543", "J2000 1rad -0.5rad"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [(None, "cannot read"), ("imagename=one\n", "one .* no phasecenter"), ("a b", "line 1")],
)
def test_a_bad_outlier_file_is_refused(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "outliers.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_places(str(tmp_path / "outliers.txt"))
