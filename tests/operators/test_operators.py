import numba
import numpy as np
import pytest
import pywt
from scipy import fft, ndimage, signal

from muffin_task.operators.convolution import Convolution, Psf, whole
from muffin_task.operators.dictionary import Dictionary
from muffin_task.operators.duals import DualStep
from muffin_task.operators.jit import kernel
from muffin_task.operators.padded_grid import PaddedGrid
from muffin_task.operators.spectral import MAX_MATRIX_BANDS, SpectralTransform
from muffin_task.runtime.team import Team

DAUBECHIES = [f"db{order}" for order in range(1, 9)]
SHAPES = [(64, 64), (10, 9), (1, 7), (37, 130), (131, 66), (128, 256)]
ROUNDING = {np.float32: 3e-6, np.float64: 1e-12}


def assert_close(actual, expected, dtype):
    scale = np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=ROUNDING[dtype] * scale)


def pywavelets(image, basis):
    parts = []
    for _ in range(pywt.dwt_max_level(min(image.shape), basis)):
        image = np.pad(image, [(0, side % 2) for side in image.shape])
        image, (horizontal, vertical, diagonal) = pywt.dwt2(image, basis, "periodization")
        parts.append(np.hstack([vertical, horizontal, diagonal]).ravel())
    return np.concatenate([*parts, image.ravel()])


@pytest.mark.parametrize("dtype", ROUNDING)
@pytest.mark.parametrize("shape", SHAPES)
def test_daubechies_bases_equal_pywavelets(shape, dtype):
    image = np.random.default_rng(0).normal(size=shape)
    expected = np.concatenate([pywavelets(image, basis) for basis in DAUBECHIES])
    assert_close(Dictionary(DAUBECHIES, shape, dtype).analyse(image), expected, dtype)


def test_daubechies_bases_are_isometries_at_any_size():
    rng = np.random.default_rng(1)
    for shape in rng.integers(1, 140, (60, 2)).tolist():
        dictionary = Dictionary([*DAUBECHIES, "dirac"], tuple(shape), np.float64)
        image = rng.normal(size=shape)
        restored = dictionary.synthesise(dictionary.analyse(image))
        np.testing.assert_allclose(restored, dictionary.norm_squared * image, atol=1e-9)


@pytest.mark.parametrize("dtype", ROUNDING)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("bases", [DAUBECHIES, ["iuwt"], ["db3", "iuwt", "dirac", "db8"]])
def test_dictionary_passes_the_dot_test(bases, shape, dtype):
    rng = np.random.default_rng(2)
    dictionary = Dictionary(bases, shape, dtype)
    image, coefficients = rng.normal(size=shape), rng.normal(size=dictionary.size)
    forward = dictionary.analyse(image) @ coefficients
    backward = np.sum(image * dictionary.synthesise(coefficients))
    assert forward == pytest.approx(backward, abs=10 * ROUNDING[dtype] * dictionary.size**0.5)


@pytest.mark.parametrize(("shape", "scales"), [((10, 9), 1), ((37, 130), 3), ((128, 256), 5)])
def test_iuwt_equals_the_a_trous_algorithm(shape, scales):
    smooth = image = np.random.default_rng(3).normal(size=shape)
    planes = []
    for scale in range(scales):
        taps = np.zeros(4 * 2**scale + 1)
        taps[:: 2**scale] = np.array([1, 4, 6, 4, 1]) / 16
        smoother = ndimage.convolve1d(smooth, taps, axis=0, mode="wrap")
        smoother = ndimage.convolve1d(smoother, taps, axis=1, mode="wrap")
        planes.append(smooth - smoother)
        smooth = smoother
    actual = Dictionary(["iuwt"], shape, np.float64).analyse(image)
    assert_close(actual, np.ravel([*planes, smooth]), np.float64)


@pytest.mark.parametrize("dtype", ROUNDING)
@pytest.mark.parametrize("bands", [1, 2, 7, 32, MAX_MATRIX_BANDS + 1])
def test_spectral_dual_step_equals_its_formula(bands, dtype):
    rng = np.random.default_rng(4)
    pixels = 2500
    spectra, duals = rng.normal(size=(2, 1, bands, pixels)).astype(dtype)
    weights = rng.random((2, pixels)).astype(dtype)
    coefficients = fft.dct(spectra[0].astype(float), axis=0, norm="ortho")
    bounds = np.array([0.5 * weights[0]] + [2 * weights[1]] * (bands - 1))
    change = np.clip(duals[0] + 0.7 * coefficients, -bounds, bounds) - duals[0]
    pushed = fft.idct(duals[0] + 1.5 * change, axis=0, norm="ortho")
    relaxed = duals[0] + 1.8 * change

    transform, out = SpectralTransform(bands, dtype), np.empty_like(spectra)
    rule = DualStep(step=0.7, bound=2.0, extrapolation=0.5, relaxation=1.8)
    moved = [
        transform.step_dual(spectra, duals, block, rule, out, weights, mean_bound=0.5)
        for block in transform.blocks(range(pixels))
    ]
    assert_close(out[0], pushed, dtype)
    assert_close(duals[0], relaxed, dtype)
    assert sum(moved) == pytest.approx(np.sum(change**2), rel=1e-4)


def test_kernels_work_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert kernel(lambda value: value + 1)(2) == 3


def random_box(rng, shape):
    return tuple(slice(*sorted(rng.choice(side + 1, 2, replace=False).tolist())) for side in shape)


def test_linear_convolution_equals_the_direct_sum_for_any_psf_and_box():
    rng = np.random.default_rng(5)
    for _ in range(100):
        shape, psf_shape = rng.integers(1, 14, 2).tolist(), rng.integers(1, 33, 2).tolist()
        plane, centre = rng.normal(size=psf_shape), tuple(rng.integers(psf_shape).tolist())
        source = random_box(rng, shape)
        target = source if rng.random() < 0.5 else whole(shape)
        sky = np.zeros(shape)
        sky[source] = rng.normal(size=sky[source].shape)
        expected = signal.convolve2d(sky, plane / 2)[centre[0] :, centre[1] :][target]

        psf = Psf(plane[None], centre, np.array([2.0]))
        convolution = Convolution(psf, source, target, periodic=False, dtype=np.float64)
        response = convolution.response(0)
        dirty = convolution.forward(sky[source], response)
        np.testing.assert_allclose(dirty, expected, atol=1e-12)
        probe = rng.normal(size=dirty.shape)
        backward = np.sum(sky[source] * convolution.adjoint(probe, response))
        assert np.sum(dirty * probe) == pytest.approx(backward, abs=1e-10)


@pytest.mark.parametrize("psf_shape", [(5, 4), (10, 9), (20, 18)])
def test_periodic_convolution_uses_the_image_sized_part_of_the_psf(psf_shape):
    rng = np.random.default_rng(6)
    sky, plane = rng.normal(size=(10, 9)), rng.normal(size=psf_shape)
    centre = (psf_shape[0] // 2, psf_shape[1] // 2)
    expected = sum(
        value * np.roll(sky, (y - centre[0], x - centre[1]), axis=(0, 1))
        for (y, x), value in np.ndenumerate(plane)
        if -5 <= y - centre[0] < 5 and abs(x - centre[1]) <= 4
    )
    box = whole(sky.shape)
    convolution = Convolution(Psf(plane[None], centre, np.ones(1)), box, box, True, np.float64)
    assert_close(convolution.forward(sky, convolution.response(0)), expected, np.float64)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (17, 15), (75, 135), (375, 160), (540, 1024)])
def test_a_padded_grid_convolves_as_scipy_does_with_every_radix(shape, dtype):
    rng = np.random.default_rng(0)
    image = rng.normal(size=shape).astype(dtype)
    window = rng.normal(size=(2 * shape[0] - 1, 2 * shape[1] - 1)).astype(dtype)
    grid = PaddedGrid(window.shape, dtype)
    response = grid.response(window, (1 - shape[0], 1 - shape[1]))
    found = grid.filter(image, response, np.empty_like(image))
    assert_close(
        found, signal.fftconvolve(image.astype(float), window.astype(float), "same"), dtype
    )
    with Team(2):
        assert np.array_equal(grid.filter(image, response, np.empty_like(image)), found)
    even = (window.astype(float) + window[::-1, ::-1]) / 2
    found = grid.filter(image, response.real.copy(), np.empty_like(image))
    assert_close(found, signal.fftconvolve(image.astype(float), even, "same"), dtype)


def test_a_padded_grid_knows_the_frequencies_of_its_responses():
    image = np.random.default_rng(0).normal(size=(70, 45))
    grid = PaddedGrid((100, 75), np.dtype(float))
    response = np.exp(-2 * (3 * np.pi) ** 2 * grid.squared_frequencies())
    expected = ndimage.gaussian_filter(image, 3, mode="constant", truncate=9)
    assert_close(grid.filter(image, response, np.empty_like(image)), expected, np.float64)
