"""Sources between pixels, whose dirty images come from exact Fourier sums."""

from unittest import mock

import numpy as np
import pytest

from muffin_task import Settings, deconvolve
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.share import Share
from muffin_task.sky.components import Components
from muffin_task.solver.detection.component_search import ComponentSearch
from muffin_task.solver.muffin import Muffin
from tests.simulated import (
    centre_part,
    convolve,
    galaxy,
    observe,
    observe_components,
    observe_sources,
    relative_frequencies,
    snr,
)

NOISE, FREQUENCIES = 1e-4, relative_frequencies(4).ravel()
CORE = (32.4, 30.3, 1, -0.7, 0)


def solve(data, **options):
    options = {"frequencies": FREQUENCIES, "tuning": "none", "threads": 1, **options}
    return deconvolve(data.dirty, data.psf, **options)


def peak(result):
    """In units of the noise of the band average."""
    return np.abs(result.residual.mean(axis=0)).max() / (NOISE / 2)


@pytest.fixture(scope="module")
def core_on_lobes():
    sky = 0.003 * galaxy(4)
    data = observe_sources([CORE], NOISE, sky)
    return data, sky, solve(data)


def test_positions_fluxes_and_indices_lie_within_their_errors():
    rng = np.random.default_rng(0)
    places = 10 + 19 * np.indices((5, 5)).reshape(2, -1).T + rng.uniform(-3, 3, (25, 2))
    truth = np.column_stack([places, np.geomspace(1, 0.01, 25), rng.normal(-0.7, 0.3, 25)])
    result = solve(observe_sources([(*row, 0) for row in truth], NOISE, size=96))
    found = result.components
    assert len(found) == 25
    assert not result.diffuse.any()
    assert (result.warnings, peak(result) < 5) == ([], True)
    truth = truth[[np.hypot(*(places - [c.y, c.x]).T).argmin() for c in found]]
    fluxes = truth[:, 2:3] * FREQUENCIES ** truth[:, 3:]
    for name, true in [
        ("y", truth[:, 0]),
        ("x", truth[:, 1]),
        ("flux", fluxes),
        ("alpha", truth[:, 3]),
    ]:
        assert 0.6 < np.sqrt(np.mean(((found[name] - true) / found[f"{name}_error"]) ** 2)) < 1.6


def test_a_search_among_many_ends_early_but_not_while_faint_peaks_wait(monkeypatch):
    places = 10 + 19 * np.indices((5, 5)).reshape(2, -1).T + 0.3
    fluxes = np.geomspace(1, 8 * NOISE, 25)
    sources = [(*place, flux, 0, 0) for place, flux in zip(places, fluxes, strict=True)]
    data = observe_sources(sources, NOISE, size=96)
    proposal = ComponentSearch._proposal

    def turns(few):
        monkeypatch.setattr("muffin_task.solver.detection.component_search._FEW", few)
        with mock.patch.object(ComponentSearch, "_proposal", autospec=True) as counted:
            counted.side_effect = proposal
            assert len(solve(data).components) == 25
        return counted.call_count

    assert turns(100) < turns(0)


def test_a_core_on_lobes_leaves_the_lobes_alone(core_on_lobes):
    data, sky, result = core_on_lobes
    (core,) = result.components
    assert (core.y, core.x) == pytest.approx(CORE[:2], abs=3e-3)
    np.testing.assert_allclose(core.flux, FREQUENCIES**-0.7, rtol=3e-3)
    assert result.diffuse.min() == 0 > result.model.min()
    assert result.diffuse.sum() == pytest.approx(sky.sum(), rel=0.02)
    assert snr(result.diffuse, sky, 1.5) > 25
    assert result.peak_sigma < 5
    # Whoever predicts from the model's pixels gets the same residual.
    expected = data.dirty - convolve(result.model, data.psf)
    np.testing.assert_allclose(result.residual, expected, atol=0.05 * NOISE)


def test_the_papers_model_has_no_negative_pixel_and_says_what_it_left(core_on_lobes):
    result = solve(core_on_lobes[0], components="none", niter=100)
    assert (len(result.components), result.model.min()) == (0, 0)
    assert result.peak_sigma > 10
    assert any("residual" in warning for warning in result.warnings)


def test_a_model_handed_back_is_neither_lost_nor_doubled(core_on_lobes):
    data, _, result = core_on_lobes
    small = centre_part(data.psf, (64, 64))
    for _ in range(2):
        residual = data.dirty - convolve(result.model, data.psf)
        result = solve(data._replace(dirty=residual, psf=small), current_model=result.model)
        (core,) = result.components
        np.testing.assert_allclose(core.flux, FREQUENCIES**-0.7, rtol=3e-3)
    assert np.std(data.dirty - convolve(result.model, data.psf)) < 1.05 * NOISE


@pytest.mark.parametrize("apart", [0.7, 1.5, 2.5])
def test_a_close_pair_is_two_components(apart):
    second = (30.4 + 0.6 * apart, 33.3 + 0.8 * apart, 0.7, 0, 0)
    result = solve(observe_sources([(30.4, 33.3, 1, -0.7, 0), second], NOISE))
    assert peak(result) < 5
    assert result.components.flux[:, 0] == pytest.approx([1, 0.7], rel=0.02)
    assert (result.components.y[1], result.components.x[1]) == pytest.approx(second[:2], abs=0.02)


@pytest.mark.parametrize(("sigma", "lobes"), [(0.2, 0), (0.5, 0), (1, 0), (3, 0), (0.4, 0.003)])
def test_a_resolved_source_is_one_gaussian(sigma, lobes):
    sky = lobes * galaxy(4)
    result = solve(observe_sources([(*CORE[:4], sigma)], NOISE, sky))
    assert peak(result) < 5
    (source,) = result.components
    assert (source.major, source.minor) == pytest.approx([2.3548 * sigma] * 2, abs=0.03)
    assert result.model.sum() == pytest.approx(np.sum(FREQUENCIES**-0.7) + sky.sum(), rel=5e-3)
    assert result.support.any() == bool(lobes)


def test_a_maser_that_drifts_is_right_in_each_channel():
    places = 30 + np.outer(np.arange(5), [0.1, 0.15])
    lit = np.eye(8)[:, 2:7]
    result = solve(observe_components(Components.at(places, lit), NOISE), frequencies=None)
    found = result.components[np.argsort(result.components.x)]
    np.testing.assert_allclose(found.flux, lit.T, atol=5 * NOISE)
    np.testing.assert_allclose(np.column_stack([found.y, found.x]), places, atol=2e-3)


def test_other_polarisations_take_the_shape_of_stokes_i():
    total = solve(observe_sources([(*CORE[:4], 1.5)], NOISE))
    data = observe_sources([(*CORE[:2], -0.01, 0, 1.5)], NOISE, seed=1)
    settings = Settings(positivity=False, tuning="none")
    task = Task(settings, Share(4), ignore_progress, pinned=total.components)
    (found,) = Muffin(task).run(Cycle(data.dirty, data.psf), lambda _: None).components
    assert found.major == pytest.approx(total.components.major[0])
    np.testing.assert_allclose(found.flux, -0.01, atol=4 * found.flux_error.max())


def test_sources_at_the_edge_are_found():
    sources = [(0.6, 33.3, 0.03, 0, 0), (40.3, 62.4, 0.02, 0, 0), (61.5, 2.5, 0.01, 0, 0)]
    result = solve(observe_sources(sources, NOISE))
    assert peak(result) < 5
    assert result.components.flux.mean(axis=1) == pytest.approx([0.03, 0.02, 0.01], rel=0.02)


def test_a_source_on_a_pixel_centre_is_one_pixel():
    result = solve(observe_sources([(20, 41, 1, 0, 0)], NOISE))
    assert np.argwhere(result.model[0]).tolist() == [[20, 41]]


def test_white_noise_and_a_flagged_band_do_not_hide_a_component():
    data = observe_sources([CORE], 0)
    dirty = data.dirty + np.random.default_rng(0).normal(0, 1e-3, data.dirty.shape)
    dirty[2] = np.nan
    result = solve(data._replace(dirty=dirty))
    assert (result.noise_model, len(result.components)) == ("white", 1)
    np.testing.assert_allclose(result.components.flux[0], FREQUENCIES**-0.7, rtol=0.01)
    assert np.isnan(result.components.flux_error[0]).tolist() == [False, False, True, False]


def test_negative_emission_is_named_under_positivity_and_fitted_without():
    data = observe_sources([CORE, (12.5, 50.2, -0.05, 0, 0), (46, 17, -0.1, 0, 5)], NOISE)
    assert any("--no-positivity" in warning for warning in solve(data).warnings)
    result = solve(data, positivity=False)
    assert (result.warnings, peak(result) < 6) == ([], True)
    assert result.components.flux[:, 0] == pytest.approx([1, -0.05], rel=0.01)
    assert result.diffuse.sum(axis=(1, 2)) == pytest.approx(-0.1, rel=0.05)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.quality
def test_line_free_channels_stay_empty(sign):
    sky = np.zeros((16, 64, 64))
    sky[6:9] = sign * 3e-4 * galaxy(3)
    data = observe(sky, NOISE, robust=0.5)
    result = deconvolve(data.dirty, data.psf, positivity=sign > 0, tuning="none", threads=1)
    fluxes = result.model.sum(axis=(1, 2)) / sky[7].sum()
    assert np.abs(fluxes[sky.sum(axis=(1, 2)) == 0]).mean() < 0.01
    assert fluxes.sum() == pytest.approx(sky.sum() / sky[7].sum(), rel=0.1)


@pytest.mark.parametrize(
    ("array", "peak", "is_lost"),
    [("core", 0.02, False), ("core", 0.003, True), ("arms", 0.003, True)],
)
@pytest.mark.quality
def test_flux_that_the_array_hardly_sees_is_named(array, peak, is_lost):
    data = observe(peak * galaxy(4), 3e-3, array=array)
    result = solve(data)
    assert (result.model.sum() < 0.95 * data.sky.sum()) == is_lost
    assert any("total flux" in warning for warning in result.warnings) == is_lost


def test_a_blank_rim_that_closes_in_with_frequency_makes_no_components():
    """As under tclean's pblimit. The second source lies beyond it in the last two bands."""
    data = observe_sources([CORE, (32.5, 55.3, 0.05, 0, 0)], NOISE, 0.003 * galaxy(4))
    radii = np.hypot(*(np.indices((64, 64)) - 32))
    blank = radii > np.array([36, 32, 24, 22])[:, None, None]
    result = solve(data._replace(dirty=np.where(blank, np.nan, data.dirty)))
    outer = result.components[result.components.x > 50]
    assert result.components.flux[0] == pytest.approx(FREQUENCIES**-0.7, rel=0.01)
    assert outer.flux[0] == pytest.approx([0.05, 0.05, 0, 0], abs=2e-3)
    assert np.isnan(outer.flux_error[0]).tolist() == [False, False, True, True]
    assert len(result.components) <= 3


def test_scattered_blanks_change_no_component():
    data = observe_sources([CORE, (50.5, 14.1, 0.3, 0, 1.2)], NOISE)
    is_blank = np.random.default_rng(1).random(data.dirty.shape) < 0.1
    found = solve(data._replace(dirty=np.where(is_blank, np.nan, data.dirty))).components
    np.testing.assert_allclose(found.flux, solve(data).components.flux, atol=3 * NOISE)
