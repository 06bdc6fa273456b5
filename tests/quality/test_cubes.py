"""What the defaults must achieve on reference cubes, on other skies and on real observations."""

import numpy as np
import pytest
from scipy import ndimage

from muffin_task import deconvolve
from tests import scenarios
from tests.simulated import blob, snr

pytestmark = pytest.mark.quality


@pytest.mark.parametrize(
    ("name", "plain", "smoothed"),
    [("galaxy_paper", 21, 37), ("galaxy", 22.5, 37.5), ("halo", 14, 40.5)],
)
def test_reference_cubes(shared_data, name, plain, smoothed):
    data = scenarios.reference(shared_data, name)
    result = deconvolve(data.dirty, data.psf, **scenarios.reference_options(name))
    assert result.stop_reason == "converged"
    assert snr(result.model, data.sky) > plain
    assert snr(result.model, data.sky, 1.5) > smoothed
    assert np.median(result.noise) == pytest.approx(data.noise, rel=0.1)
    if name == "galaxy":
        near = ndimage.distance_transform_edt(data.sky[29] < 1.2 * data.sky[27] + 0.1) <= 3
        kept, true = (scenarios.line_excess(cube, 29, near) for cube in (result.model, data.sky))
        assert 0.8 < kept / true < 1.2


def test_four_starts_agree_and_come_near_the_best_weights(shared_data):
    """The benchmarks do this for every reference cube."""
    name = "galaxy_paper"
    data, options = scenarios.reference(shared_data, name), scenarios.reference_options(name)
    starts, best = scenarios.starts_and_best(data, options)
    assert np.ptp(starts) < 0.5
    assert min(starts) > best - 0.7


@pytest.mark.parametrize("name", scenarios.SKIES)
def test_defaults_match_multiscale_clean_on_other_skies(shared_data, name):
    pytest.importorskip("radler")
    from tests.multiscale_clean import best_clean

    data = scenarios.own_sky(shared_data, name)
    result = deconvolve(data.dirty, data.psf)
    assert result.stop_reason == "converged"
    # Points on a Gaussian halo are exactly what multiscale CLEAN's components describe.
    margin = -2 if name.startswith("points") else 0
    assert snr(result.model, data.sky, 1.5) > snr(best_clean(data), data.sky, 1.5) + margin
    if "absorption" in name:
        near = blob(scenarios.SHAPE, (66, 60), (8, 8)) > 0.1
        kept, true = (scenarios.line_excess(cube, 9, near) for cube in (result.model, data.sky))
        assert kept / true == pytest.approx(1, abs=0.2)


def test_fast_solver_converges_on_the_papers_problem(shared_data):
    data = scenarios.reference(shared_data, "galaxy_paper")
    options = {"mu": 0.006, "gamma": 0.8, **scenarios.data_term(white=True)}
    assert next(scenarios.distances_to_minimiser(data, options, [250])) < 0.01


@pytest.mark.parametrize("name", ["wide natural beam", "bright points, linear"])
def test_fast_solver_converges_on_points_and_wide_beams(name):
    """The benchmarks have harder problems too."""
    assert next(scenarios.distances_to_minimiser(*scenarios.hard_problem(name), [250])) < 0.01


def test_3c111_has_wscleans_fluxes_and_a_lower_residual(shared_data):
    result = deconvolve(*scenarios.observed(shared_data, "3C111_CXU"))
    np.testing.assert_allclose(result.model.sum(axis=(1, 2)), scenarios.WSCLEAN_3C111_FLUXES, 0.07)
    assert np.sqrt(np.mean(result.residual[:, 40:216, 40:216] ** 2)) < 5e-3


def test_hd142527_is_a_horseshoe_with_a_lower_residual_than_wscleans(shared_data):
    result = deconvolve(*scenarios.observed(shared_data, "hd142"))
    assert np.sqrt(np.mean(result.residual**2)) < 25.6e-3
    model, (y, x) = result.model.mean(axis=0), np.indices((256, 256)) - 128
    radius = np.hypot(x, y)
    ring = (radius > 12) & (radius < 42)
    assert model[ring].sum() > 0.95 * model.sum()
    assert model[ring & (y > 0)].sum() > 2 * model[ring & (y < 0)].sum()
