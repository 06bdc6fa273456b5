"""Finding sources and choosing their forms, on one look at an image."""

from dataclasses import replace

import numpy as np
import pytest

from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.sky.components import Components, ellipses, shapes_of
from muffin_task.solver.detection.compactness import is_compact, is_crowded
from muffin_task.solver.detection.forms import best_forms
from muffin_task.solver.detection.knots import flattened, is_knot
from muffin_task.solver.detection.peaks import faint_peaks, lowest_flux, sharp_peaks
from muffin_task.solver.detection.trial import Trial
from tests.simulated import blob, galaxy, observe_components
from tests.solver.observations import component_fit, view_of

NOISE, EVERYWHERE = 1e-3, np.ones((64, 64), bool)


def sources(*rows, bands=2):
    """Of y, x, flux, and perhaps the major and minor FWHM and the angle."""
    rows = np.array([[*row, 0, 0, 0][:6] for row in rows], float)
    return Components.at(rows[:, :2], np.tile(rows[:, 2], (bands, 1)), shapes_of(*rows[:, 3:].T))


def look(truth, diffuse=None, seed=0):
    fit = component_fit(observe_components(truth, NOISE, diffuse, seed))
    return fit, view_of(fit)


def judged(truth, diffuse=None, seed=0):
    """The best form of a source at the first one's pixel, and whether it is compact."""
    fit, view = look(truth, diffuse, seed)
    start = truth[np.arange(1)]
    start = Components.at(np.rint(start.positions), start.fluxes / view.observation.flux_unit)
    trial = Trial(fit, start, start.scaled(0), view, view)
    forms = best_forms(trial)
    return forms.parts.scaled(view.observation.flux_unit), is_compact(trial, forms)[0]


def test_peaks_come_in_order_and_leave_what_may_be_a_sidelobe():
    truth = sources((40.3, 20.6, 0.1), (15.5, 45.2, 0.06), (50.2, 50.4, -0.08))
    _, view = look(truth)
    for positive, order in ((True, [0, 1]), (False, [0, 2, 1])):
        lowest = lowest_flux(Components.none(2), view, positive)
        peaks = sharp_peaks(view, EVERYWHERE, lowest, sidelobes=0.3)
        np.testing.assert_allclose(peaks.positions, truth.positions[order], atol=0.2)
    assert len(sharp_peaks(view, EVERYWHERE, lowest, sidelobes=0.9)) == 1


def test_a_faint_wide_source_shows_only_in_the_plain_image():
    _, view = look(sources((30, 30, 0.022, 7, 7, 0)))
    lowest = lowest_flux(Components.none(2), view, True)
    assert not len(sharp_peaks(view, EVERYWHERE, lowest, 0))
    np.testing.assert_allclose(faint_peaks(view, EVERYWHERE, lowest).positions[0], 30, atol=2)


@pytest.mark.parametrize("seed", range(4))
def test_a_point_is_a_point(seed):
    parts, is_component = judged(sources((30.3, 33.6, 0.05)), seed=seed)
    assert (is_component, parts.is_gaussian.tolist()) == (True, [False])


@pytest.mark.parametrize("ellipse", [(3, 2, 30), (7, 3, -60)])
def test_a_gaussian_gets_its_axes_and_angle(ellipse):
    parts, is_component = judged(sources((30.3, 33.6, 1, *ellipse)))
    assert is_component
    np.testing.assert_allclose(np.ravel(ellipses(parts.shapes)), ellipse, rtol=0.05)


def test_a_pair_is_two_points():
    truth = sources((30.3, 33.6, 1), (33.3, 36.1, 0.6))
    parts, is_component = judged(truth)
    assert is_component
    np.testing.assert_allclose(np.sort(parts.positions, axis=0), truth.positions, atol=0.05)


def test_lines_at_two_places_are_parted_by_channel():
    truth = sources((30.3, 33.6, 1), (30.8, 34.3, 1), bands=6)
    lives = np.array([[0, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0]], bool).T
    fit, view = look(truth.scaled(lives))
    one = Components.at([[30.5, 34]], lives.sum(axis=1, keepdims=True) / view.observation.flux_unit)
    view = view_of(fit, view.observation.residual(fit.sky(one)))
    parts = best_forms(Trial(fit, one, one, view, view)).parts
    np.testing.assert_allclose(parts.positions, truth.positions, atol=0.02)
    assert parts.lives[:, 0].tolist() == [True] * 3 + [False] * 3


def test_a_wide_or_lumpy_source_is_diffuse_and_a_point_on_it_is_not():
    assert not judged(sources((30.3, 33.6, 3, 15, 13, 0)))[1]
    lumps = 0.02 * galaxy(2)
    y, x = np.unravel_index(lumps[0].argmax(), (64, 64))
    assert not judged(sources((y, x, 1e-3)), lumps)[1]
    assert judged(sources((y + 0.3, x, 2)), lumps)[1]


def test_a_component_must_outshine_more_the_wider_it_is():
    fit, _ = look(sources((30, 30, 1)))
    halo = Tiled(Tiling.whole((64, 64)), np.full((2, 64, 64), 1e-3))
    found = sources((30, 30, 0.02), (30, 30, 0.003), (30, 30, 0.02, 4, 4, 0), (30, 30, -0.003))
    assert is_knot(found, halo, fit.matched).tolist() == [False, True, True, False]
    peaked = replace(halo, atlas=halo.atlas + blob((64, 64), (30, 30), (0.8, 0.8)))
    np.testing.assert_allclose(flattened(peaked, found[np.arange(1)], 3.4).atlas, 1e-3, atol=1e-4)


def test_three_that_overlap_are_a_crowd_unless_all_are_narrow():
    fit, _ = look(sources((30, 30, 1)))
    chain = sources((30, 30, 1), (30, 33, 1, 4, 4, 0), (30, 36, 1), (50, 50, 1))
    assert is_crowded(chain, fit.matched).tolist() == [True, True, True, False]
    assert not is_crowded(chain[np.arange(1, 4)], fit.matched).any()
    assert not is_crowded(replace(chain, shapes=0 * chain.shapes), fit.matched).any()
