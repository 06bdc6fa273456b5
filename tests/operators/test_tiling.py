"""The atlas and the blur, against the plain way of doing the same."""

import numpy as np
import pytest
from scipy import ndimage

from muffin_task.operators.smoothing import blur, lowest_near
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.runtime.records import as_state, from_state


def islands(seed):
    rng = np.random.default_rng(seed)
    mask = np.zeros(rng.integers(30, 300, 2), bool)
    for y, x in rng.integers(0, mask.shape, (rng.integers(0, 7), 2)):
        mask[y : y + rng.integers(1, 25), x : x + rng.integers(1, 25)] = True
    return mask, rng


@pytest.mark.parametrize("seed", range(12))
def test_an_atlas_keeps_all_of_the_islands_and_scatters_as_its_adjoint(seed):
    mask, rng = islands(seed)
    tiling, cube = Tiling.around(mask), rng.normal(size=(2, *mask.shape))
    assert tiling.holds(mask)
    assert from_state(Tiling, as_state(tiling)) == tiling
    tiled = Tiled.of(cube * mask, tiling)
    np.testing.assert_array_equal(tiled.cube(), cube * mask)
    np.testing.assert_array_equal(tiled.on(Tiling.around(mask, apart=False)).cube(), cube * mask)
    atlas = rng.normal(size=tiled.atlas.shape)
    assert np.vdot(tiling.gather(cube), atlas) == pytest.approx(
        np.vdot(cube, tiling.scatter(atlas))
    )


def test_an_atlas_follows_the_emission_and_not_the_image():
    mask = np.zeros((1000, 1000), bool)
    mask[10:30, 900:940] = mask[700:740, 20:50] = True
    assert np.prod(Tiling.around(mask).shape) < 6 * mask.sum()


@pytest.mark.parametrize("sigma", [0, 0.4, 2.5, 30])
@pytest.mark.parametrize("width", [1, 31, 32, 50])
def test_the_blur_is_scipys(sigma, width):
    cube = np.random.default_rng(0).normal(size=(2, 37, width))
    expected = ndimage.gaussian_filter(cube, (0, sigma, sigma), mode="constant")
    np.testing.assert_allclose(blur(cube, sigma), expected, atol=2e-6)


@pytest.mark.parametrize("reach", [0, 1, 7, 60])
@pytest.mark.parametrize("fraction", [0.02, 0.5, 1])
def test_the_minimum_filter_is_scipys(reach, fraction):
    rng = np.random.default_rng(0)
    image = rng.normal(size=(37, 50)).astype(np.float32)
    expected = ndimage.minimum_filter(image, 2 * reach + 1)
    y, x = np.nonzero(rng.random(image.shape) < fraction)
    for order in (slice(None), rng.permutation(len(y))):
        found = lowest_near(image, reach, y[order], x[order])
        np.testing.assert_array_equal(found, expected[y[order], x[order]])
