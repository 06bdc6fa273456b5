from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from muffin_task.errors import InputError
from muffin_task.sky import Beam, restore, warn_of_narrow_beams
from muffin_task.sky.components import Components, shapes_of

pytestmark = pytest.mark.filterwarnings("error")

UNIT_PSF = np.ones((1, 1, 1))


@pytest.mark.parametrize("beam", [Beam(9, 5, 30), Beam(1.2, 0.8, -70), Beam(200, 30, 80)])
@pytest.mark.parametrize("shape", [(31, 44), (40, 9)])
def test_corner_source_becomes_the_beam_without_wrapping(gaussian, beam, shape):
    matrix = np.array([[-0.8, 1.2], [0.6, 1.6]])
    model = np.zeros((1, *shape))
    model[0, 1, -1] = 2.5
    image = restore(model, 0 * model, UNIT_PSF, fitted=[beam], beams=[beam], pixel_matrix=matrix)
    expected = 2.5 * gaussian(*astuple(beam), shape, matrix, centre=(1, shape[1] - 1))
    assert_allclose(image[0], expected, atol=1e-12)


@pytest.mark.parametrize("target", [Beam(6, 4, 20), Beam(9, 7, -50), Beam(6.05, 4, 20)])
def test_image_is_the_same_however_deep_the_model(gaussian, target, caplog):
    psf = 3 * gaussian(6, 4, 20)[None]
    for modelled in (0.0, 0.7):
        model = np.zeros_like(psf)
        model[0, 32, 32] = modelled
        image = restore(model, (1 - modelled) * psf, psf, fitted=[Beam(6, 4, 20)], beams=[target])
        assert_allclose(image[0], gaussian(*astuple(target)), atol=1e-6)
    warn_of_narrow_beams([Beam(6, 4, 20)], [target], None)
    assert not caplog.text


def test_narrower_beam_keeps_the_integrated_flux(gaussian, caplog):
    psf = gaussian(6, 4, 20)[None]
    image = restore(0 * psf, psf, psf, fitted=[Beam(6, 4, 20)], beams=[Beam(5, 2, 80)])
    assert image.sum() / gaussian(5, 2, 80).sum() == pytest.approx(1, rel=1e-4)
    warn_of_narrow_beams([Beam(6, 4, 20)], [Beam(5, 2, 80)], None)
    assert "narrower than the PSF in 1 of 1 bands" in caplog.text


def test_missing_pixels_stay_missing_and_inputs_unchanged():
    model, residual = np.random.default_rng(0).normal(size=(2, 2, 12, 13)).astype("f4")
    residual[0, :3, 4] = residual[1] = np.nan
    model.flags.writeable = residual.flags.writeable = False
    psf = np.array([1.0, 0]).reshape(2, 1, 1)
    image = restore(model, residual, psf, fitted=[Beam(2, 2), None], beams=[Beam(3, 3), None])
    assert image.dtype == np.float32
    assert_array_equal(np.isnan(image), np.isnan(residual))


def test_mismatched_arrays():
    with pytest.raises(InputError, match="cannot restore"):
        restore(np.ones((1, 4, 4)), np.ones((1, 4, 5)), UNIT_PSF, fitted=[None], beams=[None])


@pytest.mark.parametrize("beam", [Beam(5, 3, 30), Beam(1.2, 0.8, -70), Beam(200, 30, 80)])
def test_points_become_beams_at_their_exact_places(gaussian, beam):
    shape, matrix = (51, 64), np.array([[-0.8, 1.2], [0.6, 1.6]])
    x, y = np.array([[20.3, 25.5], [21.1, 24.8], [-0.4, 50.2], [63.4, 0.1], [70.0, -3.0]]).T
    flux, empty = np.random.default_rng(0).normal(size=(5, 2)), np.zeros((2, *shape))
    beams = {"fitted": [beam] * 2, "beams": [beam] * 2, "pixel_matrix": matrix}
    image = restore(
        empty,
        empty,
        np.ones((2, 1, 1)),
        components=Components.at(np.column_stack([y, x]), flux.T),
        **beams,
    )
    shapes = [gaussian(*astuple(beam), shape, matrix, at) for at in zip(y, x, strict=True)]
    assert_allclose(image, np.tensordot(flux.T, shapes, 1), atol=1e-12)


def test_point_on_a_pixel_centre_is_restored_as_that_pixel():
    model, residual = np.zeros((1, 30, 40)), np.random.default_rng(0).normal(size=(1, 30, 40))
    residual[0, 7, 31] = np.nan
    beams = {"fitted": [Beam(4, 3, 10)], "beams": [Beam(6, 4, 50)]}
    points = Components.at([[7, 30]], [[2.5]])
    image = restore(model, residual, UNIT_PSF, components=points, **beams)
    model[0, 7, 30] = 2.5
    assert_allclose(image, restore(model, residual, UNIT_PSF, **beams), atol=1e-12)


def test_a_gaussian_is_restored_as_its_pixels_are(gaussian):
    pixels = gaussian(7, 4, 25, (60, 70), np.diag([-1.0, 1]), (28.3, 36.6))[None]
    shapes = shapes_of(*np.array([[7.0], [4], [25]]))
    listed = Components.at([[28.3, 36.6]], [[pixels.sum()]], shapes)
    beams = {"fitted": [Beam(4, 3, 10)], "beams": [Beam(6, 4, 50)]}
    image = restore(0 * pixels, 0 * pixels, UNIT_PSF, components=listed, **beams)
    assert_allclose(image, restore(pixels, 0 * pixels, UNIT_PSF, **beams), atol=1e-8)
