"""The noise that the survey finds is the data's own, whatever its fit takes up."""

import numpy as np
import pytest
from scipy import ndimage

from muffin_task import deconvolve
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.sky.components import Components
from muffin_task.solver.components.matched_filter import MatchedFilter
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.detection.coarse_fit import CoarseFit
from muffin_task.solver.detection.noise import Noise
from muffin_task.solver.detection.scales import Scales
from muffin_task.solver.detection.support import with_whole_islands
from muffin_task.solver.detection.uptake import UptakeProbe
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps
from muffin_task.solver.state import empty_sky
from tests.simulated import galaxy, observe, observe_sources
from tests.solver.observations import component_fit, observation_of, view_of

QUICK = {"tuning": "none", "threads": 1}
NOISE = 1e-3


@pytest.mark.parametrize("seed", range(2))
def test_noise_beneath_emission_that_fills_the_field(seed):
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(64, 64)), 3)
    sky = 0.003 * np.exp(0.7 * texture / texture.std()) * np.ones((2, 1, 1))
    result = deconvolve(*observe(sky, NOISE, seed=seed)[:2], **QUICK)
    assert result.support.mean() > 0.9
    assert result.residual.std() < 0.95 * NOISE
    assert result.noise == pytest.approx(NOISE, rel=0.15)


def test_a_maser_leaves_the_other_bands_their_depth():
    data = observe_sources([(12.2, 15.5, 0.03, 0, 0)], NOISE, bands=6)
    data.dirty[2] += observe_sources([(40.3, 44.6, 3000, 0, 0)], 0, bands=6).dirty[2]
    result = deconvolve(data.dirty, data.psf, **QUICK)
    others = np.arange(6) != 2
    assert result.noise[others] == pytest.approx(NOISE, rel=0.15)
    assert result.model[others, :24, :26].sum(axis=(1, 2)) == pytest.approx(0.03, rel=0.15)


def test_a_source_beside_one_that_is_40000_times_as_bright():
    data = observe_sources([(40, 44, 100, 0, 0), (12.2, 15.5, 2.5e-3, 0, 0)], 2e-4)
    result = deconvolve(data.dirty, data.psf, **QUICK)
    assert result.model[:, :24, :26].sum(axis=(1, 2)).mean() == pytest.approx(2.5e-3, rel=0.2)


@pytest.mark.parametrize(("precision", "is_limited"), [("float32", True), ("float64", False)])
def test_the_run_says_when_the_arithmetic_is_the_limit(precision, is_limited, caplog):
    data = observe_sources([(40, 44, 1, 0, 0)], 1e-7, bands=2)
    with caplog.at_level("INFO", "muffin_task"):
        result = deconvolve(data.dirty, data.psf, precision=precision, **QUICK)
    assert ("limited by the arithmetic" in caplog.text) == is_limited
    assert (result.noise.max() < 1.3e-7) != is_limited


def test_blank_pixels_are_not_counted_as_quiet_ones():
    data = observe(0.01 * galaxy(3), NOISE)
    data.dirty[2, np.hypot(*(np.indices((64, 64)) - 32)) > 24] = np.nan
    result = deconvolve(data.dirty, data.psf, **QUICK)
    assert result.noise == pytest.approx(NOISE, rel=0.2)
    assert result.model.sum(axis=(1, 2)) == pytest.approx(data.sky.sum(axis=(1, 2)), rel=0.05)


def test_a_continuum_takes_only_the_islands_that_it_mostly_covers():
    sky = np.array([[1, 1, 1, 0, 1, 1, 1, 0, 1]], bool)
    part = np.array([[1, 1, 0, 0, 1, 0, 0, 0, 0]], bool)
    assert with_whole_islands(part, sky).tolist() == [[1, 1, 1, 0, 1, 0, 0, 0, 0]]


@pytest.mark.parametrize(("fringes", "is_seen"), [(0.1, True), (0.6, False), (1.2, False)])
def test_a_baseline_with_a_fringe_across_the_image_is_no_zero_spacing(fringes, is_seen):
    y, x = np.indices((128, 128)) - 64
    longer = np.random.default_rng(0).uniform(0.05, 0.2, (30, 2))
    waves = [(fringes / 64, 0), *longer]
    psf = np.mean([np.cos(2 * np.pi * (u * x + v * y)) for u, v in waves], axis=0)[None]
    observation = observation_of(psf[:, 32:96, 32:96], psf, False)
    assert Scales(MatchedFilter(observation, False), True).sees_total_flux == is_seen


def test_the_coarse_fit_starts_again_on_another_atlas():
    data = observe_sources([(32, 32, 1, 0, 2)], NOISE, bands=2)
    fit = component_fit(data)
    observation = fit.matched.observation
    probe = UptakeProbe(observation, Scales(fit.matched, True), False, 0)
    coarse = CoarseFit(DataTerms.of(observation, None), fit, True, probe, AdaptiveSteps())
    noise = Noise.even(np.full(2, NOISE / observation.flux_unit), observation.shape)
    for radius in (20, 9):
        outline = np.hypot(*(np.indices((64, 64)) - 32)) < radius
        empty = empty_sky(observation, Tiling.around(outline))
        left = fit.start(Components.none(2), empty, with_sharp=True)
        coarse.start_again()
        support = Tiled.of(outline[None], empty.tiling)
        model = coarse.run(empty, left, support, noise, False, lambda _: None).model
        assert model.plane(0).sum() * observation.flux_unit == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("bands", "shared", "is_uneven"), [(256, 0.3, False), (256, 1, True), (8, 1.5, True)]
)
def test_what_the_priors_leave_in_many_bands_is_not_taken_for_errors(bands, shared, is_uneven):
    """``shared`` is the part of a band's noise that all bands have in one place."""
    rng = np.random.default_rng(0)
    data = observe(galaxy(1, (96, 96)), 0.0)
    data = data._replace(dirty=rng.normal(size=(bands, 96, 96)), psf=data.psf.repeat(bands, 0))
    data.dirty[:, 10:45, 10:45] += shared * rng.normal(size=(35, 35))
    unevenness = view_of(component_fit(data)).unevenness()
    assert (unevenness.samples.max() > 1) == is_uneven
