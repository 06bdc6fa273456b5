from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from muffin_task.formats import open_cube
from muffin_task.sky import fit_beams

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", range(20))
def test_gaussians_on_rotated_flipped_and_oblong_pixels(gaussian, seed):
    rng = np.random.default_rng(seed)
    turn, scale = rng.uniform(0, 2 * np.pi), 10 ** rng.uniform(-4, 2)
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    matrix = scale * rotation * rng.choice([-1, 1], 2) * rng.uniform(0.5, 1, 2)
    minor = scale * rng.uniform(2, 20)
    truth = (minor * rng.uniform(1.1, 3), minor, rng.uniform(-89, 89))
    psf = gaussian(*truth, rng.integers(100, 150, 2), matrix) * 10 ** rng.uniform(-6, 6)
    assert_allclose(astuple(fit_beams(psf[None], matrix)[0]), truth, rtol=1e-5)


def test_position_angle_runs_from_north_to_east():
    y, x = np.mgrid[-20:21, -20:21]
    towards_upper_left = np.exp(-((y - x) ** 2) / 100 - (y + x) ** 2 / 20)
    assert fit_beams(towards_upper_left[None], np.diag([-1, 1]))[0].angle == pytest.approx(45)
    assert fit_beams(towards_upper_left[None], np.diag([1, 1]))[0].angle == pytest.approx(-45)


@pytest.mark.parametrize("truth", [(1.6, 1.2, 25), (1.1, 0.9, -60), (12, 1.3, 37)])
def test_barely_sampled_beams(gaussian, truth):
    assert_allclose(astuple(fit_beams(gaussian(*truth)[None])[0]), truth, rtol=1e-3)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 8), (1, 1, 9)])
def test_single_pixel_psf_is_at_most_about_a_pixel_wide(shape):
    psf = np.zeros(shape)
    psf[0, shape[1] // 2, shape[2] // 2] = 1
    (beam,) = fit_beams(psf)
    assert 0.49 < beam.minor <= beam.major < 1.2


def test_shoulders_and_sidelobes_stay_out(gaussian):
    shoulders = 0.6 * gaussian(5, 5, 0) + 0.4 * gaussian(50, 50, 0)
    sidelobe = gaussian(5, 5, 0) + 0.9 * gaussian(5, 5, 0, centre=(32, 44))
    wide, narrow = fit_beams(np.array([shoulders, sidelobe]))
    half_power_width = 5 * np.sqrt(np.log2(0.6 / (0.5 - 0.4 * 0.983)))
    assert wide.major == pytest.approx(half_power_width, rel=0.1)
    assert narrow.major == pytest.approx(5, rel=1e-3)


def test_flagged_bands_have_no_beam(gaussian):
    psf = gaussian(5, 4, 0) * np.array([0, np.nan, 1])[:, None, None]
    psf[2, 0, 0] = psf[2, 31, 32] = np.nan
    zero, missing, good = fit_beams(psf)
    assert zero is None and missing is None
    assert good.major == pytest.approx(5)


def test_agrees_with_casa(shared_data):
    path = shared_data / "imagers" / "casa_fits" / "cube.psf.fits"
    cube = open_cube(path)
    fitted = np.array([astuple(beam) for beam in fit_beams(cube.read(), cube.pixel_matrix)])
    recorded = fits.getdata(path, "BEAMS")
    assert_allclose(fitted[:, :2].T, [recorded["BMAJ"], recorded["BMIN"]], rtol=0.03)
    # The beams are nearly round, so their angles are loosely defined.
    assert_allclose(fitted[:, 2], recorded["BPA"], atol=5)


def test_agrees_with_wsclean_on_elongated_beams(shared_data):
    cube = open_cube(shared_data / "observed" / "3C111_CXU" / "*-psf.fits")
    for beam, path in zip(fit_beams(cube.read(), cube.pixel_matrix), cube.paths, strict=True):
        header = fits.getheader(path)
        recorded = 3600 * np.array([header["BMAJ"], header["BMIN"]])
        assert_allclose([beam.major, beam.minor], recorded, rtol=0.07)
        assert beam.angle % 180 == pytest.approx(header["BPA"], abs=4)


def test_beam_follows_the_main_lobe_of_a_real_psf(gaussian):
    cube = open_cube(Path(__file__).parents[1] / "data" / "wsclean" / "sim-*-psf.fits")
    psf = cube.read()
    for plane, beam in zip(psf, fit_beams(psf, cube.pixel_matrix), strict=True):
        drawn = gaussian(*astuple(beam), plane.shape, cube.pixel_matrix)
        assert np.abs(drawn - plane)[plane > 0.5].max() < 0.04
