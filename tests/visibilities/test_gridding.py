"""The gridder and the direct sum against the Fourier sum written out."""

import numpy as np
import pytest

from muffin_task.visibilities.fourier.direct_sum import direct_sum
from muffin_task.visibilities.fourier.gridding import Gridder

CELL, WHOLE = 2e-4, (50, 41)


def fringes(uvw, y, x):
    east, north = CELL * (WHOLE[1] // 2 - x), CELL * (y - WHOLE[0] // 2)
    return np.exp(2j * np.pi * uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1])


def baselines(depth):
    return np.random.default_rng(0).uniform(-1, 1, (400, 3)) * [2000, 2000, depth]


@pytest.mark.parametrize("depth", [0, 30, 3e3, 3e4, 2e5, 8e5, 2e6])  # from flat to w-gridding
@pytest.mark.parametrize(("dtype", "slack"), [("f4", 1), ("f4", 100), ("f8", 1)])
@pytest.mark.parametrize(
    ("shape", "origin"), [(WHOLE, (0, 0)), ((9, 20), (38, 2)), ((1, 1), (3, 4))]
)
def test_both_directions_keep_their_accuracy(depth, dtype, slack, shape, origin):
    rng, uvw = np.random.default_rng(1), baselines(depth)
    gridder = Gridder(shape, CELL, np.dtype(dtype), origin=origin, whole=WHOLE)
    matrix = fringes(uvw, *(np.indices(shape).reshape(2, -1) + np.reshape(origin, (2, 1))))
    image, values = rng.normal(size=shape), np.exp(2j * np.pi * rng.random(len(uvw)))
    allowed = 2 * slack * gridder.accuracy
    error = gridder.predict(uvw, image, slack) - matrix @ image.ravel()
    assert np.sqrt(np.mean(np.abs(error) ** 2)) < allowed * np.linalg.norm(image)
    error = gridder.image(uvw, values, slack).ravel() - (values @ matrix.conj()).real
    assert np.sqrt(np.mean(error**2)) < allowed * np.linalg.norm(values)


@pytest.mark.parametrize("seed", range(12))
def test_channels_and_odd_shapes_give_the_fourier_sum_in_every_pixel(seed):
    """The longest baselines have several turns in a pixel, and so wrap round the grid."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 100, 2).tolist())
    gridder = Gridder(shape, CELL, np.dtype("f4"), origin=(3, -20), whole=WHOLE)
    uvw = baselines(1e4)[:100] * [*10 ** rng.uniform(-2, 1, 2), 1]
    uvw[:3, :2] = [[0, 0], [-1e-20, 0.5 / CELL], [0.5 / CELL, -0.5 / CELL]]
    per_metre = np.array([0.8, 1.0, 1.3])
    y, x = np.indices(shape).reshape(2, -1) + np.reshape(gridder.origin, (2, 1))
    matrix = fringes((uvw[:, None] * per_metre[:, None]).reshape(-1, 3), y, x)
    image, values = rng.normal(size=shape), np.exp(2j * np.pi * rng.random((len(uvw), 3)))
    error = gridder.predict(uvw, image, 1, per_metre).ravel() - matrix @ image.ravel()
    assert np.abs(error).max() < 5 * gridder.accuracy * np.linalg.norm(image)
    found = gridder.image(uvw, values, 1, per_metre)
    error = found.ravel() - (values.ravel() @ matrix.conj()).real
    assert np.abs(error).max() < 5 * gridder.accuracy * np.linalg.norm(values)


@pytest.mark.parametrize("depth", [0, 2e6])
@pytest.mark.parametrize("slack", [100, 1e4])
def test_a_source_beyond_the_image_does_not_alias_into_it_however_rough_the_gridding(depth, slack):
    uvw, gridder = baselines(depth), Gridder(WHOLE, CELL, np.dtype("f4"))
    matrix = fringes(uvw, *np.indices(WHOLE).reshape(2, -1))
    for values in fringes(uvw, np.full(60, 30), np.arange(41, 101)).T / len(uvw):
        error = gridder.image(uvw, values, slack).ravel() - (values @ matrix.conj()).real
        assert np.abs(error).max() < 2e-4


@pytest.mark.parametrize("turns", [1e-3, 3e-2])
def test_a_million_samples_in_a_dense_core_lose_nothing_to_rounding(turns):
    uvw = np.random.default_rng(0).laplace(size=(1 << 20, 3)) * [turns / CELL, turns / CELL, 0]
    psf = Gridder((128, 128), CELL, np.dtype("f4")).image(uvw, np.full(len(uvw), 1 / len(uvw)))
    assert psf[64, 64] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_baseline_that_is_not_finite_is_refused(value):
    uvw = baselines(30)
    uvw[7, 0] = value
    with pytest.raises(ValueError, match="not finite"):
        Gridder(WHOLE, CELL, np.dtype("f4")).image(uvw, np.ones(len(uvw)))


def test_descending_channels_are_refused():
    gridder = Gridder(WHOLE, CELL, np.dtype("f4"))
    with pytest.raises(ValueError, match="ascending"):
        gridder.predict(baselines(30), np.ones(WHOLE), 1, np.array([2.0, 1.0]))


def test_the_direct_sum_is_good_to_single_precision():
    rng, uvw = np.random.default_rng(2), np.tile(40 * baselines(3e3), (3, 1))
    (y, x), (fluxes, slopes) = rng.uniform(0, 40, (2, 5)), rng.normal(size=(2, 5))
    offsets = rng.uniform(-0.1, 0.1, len(uvw))
    directions = np.column_stack(Gridder(WHOLE, CELL, np.dtype("f4")).directions(y, x))
    expected = np.sum(fringes(uvw, y, x) * (fluxes + offsets[:, None] * slopes), axis=1)
    found = direct_sum(uvw, offsets, directions, fluxes, slopes)
    np.testing.assert_allclose(found, expected, atol=3e-6)


def test_the_direct_sum_of_gaussians_is_good_to_single_precision():
    rng, uvw = np.random.default_rng(3), baselines(3e3)
    roots = rng.normal(size=(5, 3, 3)) * np.geomspace(1e-6, 1e-3, 5)[:, None, None]
    spreads = roots @ roots.swapaxes(1, 2)
    expected = np.exp(-2 * np.pi**2 * np.einsum("si,kij,sj->sk", uvw, spreads, uvw)).sum(axis=1)
    found = direct_sum(uvw, 0 * uvw[:, 0], np.zeros((5, 3)), np.ones(5), np.zeros(5), spreads)
    np.testing.assert_allclose(found, expected, atol=3e-6)
