"""Fitting components, apart from finding them: overlaps, groups and errors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from muffin_task.sky.components import Components, shapes_of
from muffin_task.sky.stamps import TERMS
from muffin_task.solver.components.errors import errors_of, noise_overlaps
from muffin_task.solver.components.groups import neighbours
from muffin_task.solver.components.last_fit import last_fit
from muffin_task.solver.state import SolverState
from tests.simulated import convolve, observe_components
from tests.solver.observations import component_fit, nothing_diffuse

NOISE = 1e-3
TRUTH = Components.at(
    [[30.3, 28.6], [33.1, 33.4], [12.7, 50.2]],
    [[1.0, 0.5, 0.3], [0.8, 0.6, 0.3]],
    shapes_of(*np.array([[5, 0, 2], [2, 0, 0], [30, 0, -50.0]])),
)


def fitted(seed, start=TRUTH):
    fit = component_fit(observe_components(TRUTH, NOISE, seed=seed))
    unit = fit.matched.observation.flux_unit
    noise = np.full(2, NOISE / unit)
    left = fit.start(start.scaled(1 / unit), nothing_diffuse(fit), with_sharp=False)
    return fit, fit.fit(left, noise, left.components), noise, unit


def test_overlaps_are_those_of_the_drawn_and_convolved_images():
    data = observe_components(TRUTH, 0)
    fit, pair = component_fit(data), TRUTH[np.arange(2)]
    stamps = fit.pen.stamps(pair, TERMS)
    units = np.eye(2 * TERMS).reshape(-1, 2, TERMS)
    images = np.array([stamps.draw(np.zeros((64, 64)), amounts) for amounts in units])
    seen = np.array([convolve(np.array([image] * 2), data.psf) for image in images])
    expected = np.einsum("iyx,jbyx->bij", images, seen).reshape(2, 2, TERMS, 2, TERMS)
    first, second = np.indices((2, 2)).reshape(2, -1)
    found = fit.matched.overlaps().between(pair[first], pair[second], (TERMS, TERMS), slice(None))
    np.testing.assert_allclose(found, expected.swapaxes(2, 3).reshape(found.shape), atol=4e-3)


def test_a_fit_from_afar_ends_at_the_least_squares():
    rough = replace(TRUTH, positions=TRUTH.positions + 0.7, shapes=0.3 * TRUTH.shapes)
    fit, left, noise, _ = fitted(0, rough.scaled(0.5))
    found, observation = left.components, fit.matched.observation

    def cost(step):
        """χ², up to a constant, after a step of the first one's place, shape and fluxes."""
        moved = replace(
            found,
            positions=found.positions + np.outer([1, 0, 0], step[:2]),
            shapes=found.shapes + np.outer([1, 0, 0], step[2:5]),
            fluxes=found.fluxes + np.outer(step[5:], [1, 0, 0]),
        )
        model = np.array([fit.sky(moved).plane(band) for band in range(2)])
        return -np.sum(model * (observation.data + observation.residual(model))) / noise[0] ** 2

    best = optimize.minimize(lambda step: cost(1e-3 * step), np.zeros(7), options={"eps": 1e-2})
    assert cost(np.zeros(7)) - best.fun < 2
    np.testing.assert_allclose(found.positions, TRUTH.positions, atol=0.03)
    np.testing.assert_allclose(found.shapes, TRUTH.shapes, atol=0.06)


def test_errors_are_the_scatter_between_observations():
    misses = []
    for seed in range(12):
        fit, left, noise, unit = fitted(seed)
        found = left.components
        scatter = noise_overlaps(fit, left.residual, np.ones((64, 64), bool))
        errors = errors_of(fit, found, left.residual, noise, scatter)
        places = (found.positions - TRUTH.positions) / errors.positions
        fluxes = (found.fluxes - TRUTH.fluxes / unit) / errors.fluxes
        shapes = (found.shapes - TRUTH.shapes)[0] / np.sqrt(np.diag(errors.shapes[0]))
        misses.append([np.mean(each**2) for each in (places, fluxes, shapes)])
    assert np.sqrt(np.mean(misses, axis=0)) == pytest.approx(1, abs=0.3)


def test_fluxes_that_the_data_cannot_separate_get_large_errors():
    fit, left, noise, _ = fitted(0)
    scatter = noise_overlaps(fit, left.residual, np.ones((64, 64), bool))
    pair = Components.at([[20, 20], [20.03, 20]], [[1, 0.5], [0.7, 0.6]])
    assert errors_of(fit, pair, left.residual, noise, scatter).fluxes.min() > 30 * noise[0]
    assert (
        errors_of(fit, pair[np.arange(1)], left.residual, noise, scatter).fluxes.max()
        < 1.3 * noise[0]
    )


def test_wide_components_have_neighbours_further_off():
    points = Components.at([[10, 10], [10, 22], [10, 28]], np.ones((1, 3)))
    assert neighbours(points, beam=3).tolist() == [0, 1, 1]
    assert neighbours(replace(points, shapes=np.tile([4.0, 4, 0], (3, 1))), 3).tolist() == [0] * 3


def left_by(truth, start):
    fit = component_fit(observe_components(truth, NOISE))
    unit = fit.matched.observation.flux_unit
    left = fit.start(start.scaled(1 / unit), nothing_diffuse(fit), with_sharp=False)
    return fit, left, np.full(2, NOISE / unit), unit


def test_what_no_source_can_explain_makes_no_twins():
    dipole = Components.at([[30.01, 30.3], [29.99, 30.3]], [[40, -40]] * 2)
    start = Components.at([[31, 30.3], [29, 30.3]], [[0.4, -0.4]] * 2)
    fit, left, noise, unit = left_by(dipole, start)
    found = fit.fit(left, noise, left.components).components
    assert np.abs(unit * found.fluxes).max() < 4


def test_blended_points_are_not_put_on_one_pixel():
    pair = Components.at([[30.3, 30.3], [30.35, 30.22]], [[0.8, 0.2]] * 2)
    fit, left, noise, _ = left_by(pair, pair)
    state = SolverState.blank(fit.matched.observation, white=False)
    state = replace(state, components=left.components, diffuse=left.diffuse, flux_noise=noise)
    assert np.abs(last_fit(fit, state)[0].residual).max() < 5 * noise[0]
