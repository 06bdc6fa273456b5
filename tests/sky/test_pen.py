"""Stamps, against the visibilities of true points and Gaussians and against plain sums."""

from dataclasses import replace

import numpy as np
import pytest

from muffin_task.sky.components import Components, as_matrices, ellipses, shapes_of
from muffin_task.sky.pen import FREQUENCIES, Pen
from muffin_task.sky.stamps import TERMS

SHAPE = (60, 57)
COVERAGE = np.tile(np.exp(-((FREQUENCIES / 0.15) ** 2)) * (FREQUENCIES < 0.32), (2, 1))
PEN = Pen(COVERAGE, np.ones(SHAPE, bool))


def source(position, precision, ellipse=(0, 0, 0)):
    shapes = shapes_of(*np.array(ellipse, float)[:, None])
    return Components.at([position], [[1.0]], shapes, precision)


def drawn(component, pen=PEN):
    return pen.stamps(component).draw(np.zeros(SHAPE), np.ones(1))


def visibility_error(component):
    uv = np.random.default_rng(0).normal(0, 0.1, (300, 2)).clip(-0.3, 0.3)
    offsets = np.indices(SHAPE).reshape(2, -1) - component.positions.T
    true = np.exp(-2 * np.pi**2 * np.sum(uv @ as_matrices(component.shapes[0]) * uv, axis=1))
    found = np.exp(2j * np.pi * uv @ offsets) @ drawn(component).ravel()
    return np.sqrt(np.mean(np.abs(found - true) ** 2))


@pytest.mark.parametrize("precision", [1e-2, 1e-3, 1e-4, 2e-5])
@pytest.mark.parametrize("ellipse", [(0, 0, 0), (0.4, 0.2, 20), (3, 0, 50), (10, 4, -70)])
def test_a_stamp_has_the_visibilities_of_its_component(precision, ellipse):
    for position in np.random.default_rng(1).uniform(25, 32, (3, 2)):
        component = source(position, precision, ellipse)
        assert visibility_error(component) < 2 * precision
        assert drawn(component).sum() == pytest.approx(1, abs=1e-6 if ellipse[0] else 1e-7)


def test_a_faint_point_takes_few_pixels_and_one_on_a_centre_only_that():
    assert np.count_nonzero(drawn(source((20.5, 20.5), 1e-2))) <= 36
    image = drawn(source((7, 30), 1e-5))
    assert image[7, 30] == 1
    assert np.count_nonzero(image) == 1


@pytest.mark.parametrize("position", [(0.6, 20.3), (58.7, 55.5), (2.5, 1.5)])
def test_a_point_at_the_edge_is_drawn_from_one_side(position):
    assert visibility_error(source(position, 1e-5)) < 5e-3


@pytest.mark.parametrize("position", [(20.4, 19.7), (20.4, 24.6), (23.3, 22.5)])
def test_stamps_and_shapes_stay_within_a_mask(position):
    allowed = np.hypot(*(np.indices(SHAPE) - 20)) < 6
    pen = Pen(COVERAGE, allowed)
    grown = pen.moved(source(position, 1e-5), np.array([[0, 0, 50, 50, 0.0]]), widest=99)
    assert grown.widths[0] < 4
    for component in (source(position, 1e-5), grown):
        image = drawn(component, pen)
        assert not image[~allowed].any()
        assert image.sum() == pytest.approx(1, abs=1e-6)


def test_derivatives_reading_and_the_matrix_agree_with_drawing():
    first = source((20.3, 18.6), 1e-3, (3, 2, 30))
    stamps = PEN.stamps(first + source((23.8, 15.1), 1e-2) + source((1.4, 33.2), 1e-4), TERMS)
    units = np.eye(3 * TERMS).reshape(-1, 3, TERMS)
    images = np.array([stamps.draw(np.zeros(SHAPE), amounts) for amounts in units])
    for term, step in enumerate(1e-5 * np.eye(5), start=1):
        moved = replace(first, positions=first.positions + step[:2], shapes=first.shapes + step[2:])
        np.testing.assert_allclose((drawn(moved) - images[0]) / 1e-5, images[term], atol=1e-4)
    image = np.random.default_rng(2).normal(size=SHAPE)
    np.testing.assert_allclose(stamps.read(image).ravel(), np.sum(images * image, axis=(1, 2)))
    gram = (stamps.matrix() @ stamps.matrix().T).toarray()
    np.testing.assert_allclose(gram, np.einsum("iyx,jyx->ij", images, images), atol=1e-10)


def test_an_angle_turns_from_north_to_east():
    north, east, north_east = shapes_of(np.full(3, 2.0), np.zeros(3), np.array([0, 90, 45.0]))
    assert north[0] > 0 == pytest.approx(north[1])
    assert east[1] > 0 == pytest.approx(east[0])
    assert north_east[2] < 0  # east is to the left
    given = np.array([[5, 3, 0], [2, 0, 0], [-60, 80, 0.0]])
    np.testing.assert_allclose(ellipses(shapes_of(*given)), given, atol=1e-9)
