"""Kernels between pixels, against the visibilities of a true point and against plain sums."""

import numpy as np
import pytest
from scipy import signal

from muffin_task.sky.components import FREQUENCIES, Pen

SHAPE = (40, 37)
COVERAGE = np.tile(np.exp(-((FREQUENCIES / 0.15) ** 2)) * (FREQUENCIES < 0.32), (2, 1))


def drawn(pen, position, precision):
    return pen.stamps(np.array([position], float), precision).draw(np.zeros(SHAPE), np.ones(1))


def visibility_error(image, position):
    uv = np.random.default_rng(0).normal(0, 0.1, (300, 2)).clip(-0.3, 0.3)
    offsets = np.indices(SHAPE).reshape(2, -1) - np.array(position)[:, None]
    return np.sqrt(np.mean(np.abs(np.exp(2j * np.pi * uv @ offsets) @ image.ravel() - 1) ** 2))


@pytest.mark.parametrize("precision", [1e-2, 1e-3, 1e-4, 2e-5])
def test_a_kernel_has_the_visibilities_of_its_point(precision):
    pen = Pen(COVERAGE, np.ones(SHAPE, bool))
    for position in np.random.default_rng(1).uniform(12, 24, (5, 2)):
        image = drawn(pen, position, precision)
        assert visibility_error(image, position) < 2 * precision
        assert image.sum() == pytest.approx(1, abs=1e-7)
    assert np.count_nonzero(drawn(pen, (20.5, 20.5), 1e-2)) <= 36


def test_a_point_on_a_pixel_centre_is_that_pixel():
    image = drawn(Pen(COVERAGE, np.ones(SHAPE, bool)), (7, 30), 1e-5)
    assert image[7, 30] == 1
    assert np.count_nonzero(image) == 1


@pytest.mark.parametrize("position", [(0.6, 20.3), (38.7, 35.5), (2.5, 1.5)])
def test_a_point_at_the_edge_is_drawn_from_one_side(position):
    image = drawn(Pen(COVERAGE, np.ones(SHAPE, bool)), position, 1e-5)
    assert visibility_error(image, position) < 5e-3


def test_kernels_stay_within_a_mask():
    allowed = np.hypot(*(np.indices(SHAPE) - 20)) < 6
    for position in [(20.4, 19.7), (20.4, 24.6), (23.3, 22.5)]:
        image = drawn(Pen(COVERAGE, allowed), position, 1e-5)
        assert not image[~allowed].any()
        assert image.sum() == pytest.approx(1, abs=1e-6)


def test_slopes_reading_and_overlaps_agree_with_drawing():
    rng, pen = np.random.default_rng(2), Pen(COVERAGE, np.ones(SHAPE, bool))
    positions = np.array([[20.3, 18.6], [23.8, 15.1], [1.4, 33.2]])
    stamps, kernel = pen.stamps(positions, 1e-3), rng.normal(size=(1, 41, 41))
    images = np.array([stamps.draw(np.zeros(SHAPE), a) for a in np.eye(9).reshape(9, 3, 3)])
    moved = drawn(pen, positions[0] + [0, 1e-6], 1e-3)
    np.testing.assert_allclose((moved - images[0]) / 1e-6, images[2], atol=1e-4)
    image = rng.normal(size=SHAPE)
    np.testing.assert_allclose(stamps.read(image).ravel(), np.sum(images * image, axis=(1, 2)))
    convolved = np.array([signal.convolve2d(i, kernel[0], "same") for i in images])
    expected = np.einsum("iyx,jyx->ij", images, convolved).reshape(3, 3, 3, 3).swapaxes(1, 2)
    first, second = (ends.ravel() for ends in np.indices((3, 3)))
    found = stamps.overlaps(first, second, kernel)[0]
    np.testing.assert_allclose(found, expected.reshape(9, 3, 3), atol=1e-9)
