"""The iterations against the paper's equations, and the two solvers against each other."""

import numpy as np
import pytest
from scipy import optimize

from muffin_task import DivergenceError, deconvolve
from muffin_task.solver.data_terms.cut_off_psf import complete
from tests import plain_muffin
from tests.simulated import convolve, distance, galaxy, observe
from tests.solver.observations import observation_of

PLAIN = {"mask": "none", "precision": "float64", "tol": 0}


def test_paper_solver_reproduces_the_authors_iterates(shared_data):
    reference = np.load(shared_data / "reference/paper_iterates.npz")
    options = {name: float(reference[name]) for name in ("mu", "gamma")}
    for count in (1, 10, 100):
        result = deconvolve(
            reference["dirty"], reference["psf"], solver="paper", boundary="periodic",
            niter=count, **options, **PLAIN,
        )  # fmt: skip
        np.testing.assert_allclose(result.model, reference[f"x{count}"], rtol=0, atol=1e-9)


def data_gradient(dirty, psf, white, periodic):
    # An odd-sized PSF is reversed about its centre.
    adjoint = np.roll(psf[:, ::-1, ::-1], 1 - psf.shape[1] % 2, axis=(1, 2))

    def gradient(x):
        misfit = np.nan_to_num(convolve(x, psf, periodic) - dirty)
        return convolve(misfit, adjoint, periodic) if white else misfit

    return gradient


@pytest.mark.parametrize(
    ("noise_model", "boundary", "missing"),
    [
        ("white", "periodic", False),
        ("white", "periodic", True),
        ("white", "linear", True),
        ("interferometer", "linear", False),
    ],
)
def test_paper_solver_is_algorithm_1_with_bands_weighted_by_noise(noise_model, boundary, missing):
    white, periodic = noise_model == "white", boundary == "periodic"
    dirty, psf, sky, _ = observe(galaxy(3, (32, 32)), 0.1, periodic=periodic)
    psf = 3 * (psf if periodic else psf[:, 1:, 1:])
    if missing:
        dirty[1, 10:14, 12:20] = np.nan
    weights = np.array([4, 1, 0.25])[:, None, None]
    gradient = data_gradient(dirty, psf, white, periodic)
    steps = {"sigma": 2.0, "tau": 2e-5 if white else 1e-3}
    expected = plain_muffin.iterate(
        lambda x: weights * gradient(x), sky.shape, 0.5, 2, count=30, bases=["db1", "db3"], **steps
    )
    result = deconvolve(
        dirty, psf, solver="paper", boundary=boundary, noise_model=noise_model, mu=0.5, gamma=2,
        noise=[0.05, 0.1, 0.2], bases="db1,db3", niter=30, **steps, **PLAIN,
    )  # fmt: skip
    np.testing.assert_allclose(result.model, expected, rtol=0, atol=1e-9)


def test_paper_weights_are_the_inverse_norms_of_the_estimate():
    dirty, psf, sky, noise = observe(galaxy(3, (32, 32)), 0.1, periodic=True, white=True)
    epsilon = noise / np.median(np.linalg.norm(psf, axis=(1, 2))) * np.sqrt(3)
    alpha = 1 / (np.linalg.norm(sky, axis=0) + epsilon)
    beta = 1 / (np.sqrt(2) * np.linalg.norm(sky, axis=(1, 2), keepdims=True) + epsilon)
    steps = {"sigma": 2.0, "tau": 1e-4}
    expected = plain_muffin.iterate(
        data_gradient(dirty, psf, True, True), sky.shape, 3 * beta, 0.5 * alpha,
        count=30, bases=["db1", "db3"], start=sky, **steps,
    )  # fmt: skip
    result = deconvolve(
        dirty, psf, solver="paper", boundary="periodic", noise_model="white", mu=3, gamma=0.5,
        reweighting="paper", start_model=sky, noise=noise, bases="db1,db3", niter=30,
        **steps, **PLAIN,
    )  # fmt: skip
    np.testing.assert_allclose(result.model, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"boundary": "periodic", "noise_model": "white", "mu": 0.1, "gamma": 0.5},
        {"noise_model": "white", "mu": 0.2, "gamma": 0.5},
        {"noise_model": "interferometer", "mu": 0.3, "gamma": 0.1, "bases": "iuwt,dirac"},
        {"noise_model": "interferometer", "mu": 0.05, "gamma": 0.1, "positivity": False},
        {"noise_model": "interferometer", "mu": 0.05, "gamma": 0.1, "mask": np.tri(32, k=4)},
    ],
)
@pytest.mark.quality
def test_fast_and_paper_solvers_reach_the_same_minimiser(options):
    periodic = "boundary" in options
    dirty, psf, *_ = observe(galaxy(2, (32, 32)), 0.1, robust=-1, periodic=periodic)
    options = {**PLAIN, "noise": 0.1, "bases": "db1,db2", "threads": 1, **options}
    slow = deconvolve(dirty, psf, solver="paper", sigma=100, niter=5000, **options)
    fast = deconvolve(dirty, psf, niter=250, **options)
    assert distance(fast.model, slow.model) < 0.01


def test_a_truncated_psf_is_completed_to_a_semidefinite_one():
    dirty, psf, *_ = observe(galaxy(1, (32, 32)), 0, array="arms", small_psf=True)
    completion = complete(observation_of(dirty, psf))

    def lowest_eigenvalue(kernel):
        matrix = convolve(np.eye(1024).reshape(-1, 32, 32), kernel).reshape(1024, 1024)
        return np.linalg.eigvalsh(matrix + matrix.T)[0] / 2

    assert lowest_eigenvalue(psf) < -0.1
    assert lowest_eigenvalue(completion.planes) > -1e-9
    np.testing.assert_allclose(completion.planes[:, 16:47, 16:47], psf[:, 1:, 1:], atol=0.01)


def test_without_priors_the_result_is_non_negative_least_squares():
    rng = np.random.default_rng(0)
    psf = rng.random((1, 5, 7)) * 0.3
    psf[0, 2, 3] = 1
    dirty = rng.normal(1, 1, (1, 9, 10))
    columns = convolve(np.eye(90).reshape(90, 9, 10), psf).reshape(90, 90)
    expected, _ = optimize.nnls(columns.T, dirty.ravel())
    result = deconvolve(dirty, psf, mu=0, gamma=0, niter=300, **PLAIN)
    assert result.noise_model == "white"  # no interferometer has a lopsided PSF
    np.testing.assert_allclose(result.model.ravel(), expected, atol=1e-5)


@pytest.mark.parametrize("niter", [20, 21, 500])
def test_too_long_a_step_is_reported_as_divergence(niter):
    dirty, psf, *_ = observe(galaxy(2, (32, 32)), 0.1)
    with pytest.raises(DivergenceError, match="diverged"):
        deconvolve(dirty, psf, solver="paper", tau=1.0, mu=0.01, gamma=0.1, niter=niter)
