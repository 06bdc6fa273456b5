"""Bad calibration and sparse coverage, through the defaults and the bare command."""

import numpy as np
import pytest

from muffin_task import image
from tests.commands import succeed
from tests.random_observations import draw_observation
from tests.scenarios import unpack

pytestmark = pytest.mark.quality


def test_errors_of_calibration_raise_no_pedestal(tools):
    fields = tools[0]
    result = image("raw.ms", out="m", **fields.make("raw", 7))
    log = succeed("deconvolve", "m.dirty.fits", "m.psf.fits", "--out", "alone")
    for prefix, tolerance, said in (("m", 0.07, str(result.warnings)), ("alone", 0.1, log)):
        score = fields.score("raw", prefix)
        assert score["diffuse_flux"] == pytest.approx(1, abs=tolerance)
        assert score["model_snr"] > 11
        assert "calibration" in said
        assert "negative emission" not in said


def test_a_source_in_a_deep_bowl_is_not_taken_for_errors(tools):
    fields = tools[0]
    result = image("cloud.ms", out="m", **fields.make("cloud", 7))
    assert fields.score("cloud", "m")["model_snr"] > 14.1
    (warning,) = result.warnings
    assert "total flux" in warning


@pytest.mark.parametrize(("name", "flux"), [("3C111_C", 2.91), ("3C111_X", 3.83)])
def test_sparse_vlbi_with_no_option(shared_data, tmp_path, name, flux):
    result = image(unpack(shared_data / "observed", [name], tmp_path))
    assert result.model.sum(axis=(1, 2)) == pytest.approx(flux, rel=0.03)
    assert result.thermal_ratio < 3
    assert result.support.mean() < 0.05


@pytest.mark.parametrize("seed", [1, 4, 14, 18, 131, 143, 190])
def test_a_random_observation_is_right_or_warns_and_never_runs_away(seed, tmp_path):
    drawn = draw_observation(tmp_path / "a.ms", seed)
    name, value = drawn.options
    result = image(tmp_path / "a.ms", **{name.removeprefix("--"): value})
    error = np.mean(result.model.sum(axis=(1, 2))) / drawn.flux - 1
    assert abs(error) < 0.1 or result.warnings
    assert error < 1
    is_spoilt = drawn.phase_error > 3 or drawn.gain_noise > 3
    assert ("calibration of about" in str(result.warnings)) == is_spoilt


def test_a_halo_is_found_after_a_shallow_cycle_of_only_components(tmp_path):
    draw_observation(tmp_path / "a.ms", 305)  # faultless, with a faint halo around a point
    plain = image(tmp_path / "a.ms", weighting="uniform")
    held_back = image(tmp_path / "a.ms", weighting="uniform", selfcal=True)
    # The array sees a fifth of the halo, and a run that misses it has a quarter of the flux.
    assert held_back.model.sum() == pytest.approx(plain.model.sum(), rel=0.25)
    assert "total flux" in str(held_back.warnings)


def test_a_point_is_not_hidden_by_its_own_sidelobes(tmp_path):
    drawn = draw_observation(tmp_path / "a.ms", 148)  # five points, seven antennas and no faults
    result = image(tmp_path / "a.ms", robust=0.9)
    assert result.components.flux.mean(axis=1).sum() == pytest.approx(drawn.flux, rel=0.01)
    assert result.warnings == []
